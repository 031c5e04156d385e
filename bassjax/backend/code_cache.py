"""Compiled code on disk, for later processes.

An entry is a pickle of machine code, so it is read only from a store that nobody else could have
written. Its name holds a digest of all that the code depends on, and its content a checksum that
covers the name. Whatever goes wrong here costs a compilation and nothing else.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import sqlite3
import sys
from collections.abc import Callable
from functools import cache, lru_cache
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from bassjax.support.arrays import Device, Tree

LARGEST_SIZE = 512 << 20
# All entries lie in one file, whose owner is checked. Its journal also works on a network's disk.
_STORE = {
    "eviction_policy": "least-recently-used",
    "cull_limit": 2,
    "disk_min_file_size": 1 << 31,
    "sqlite_journal_mode": "delete",
}
_HAS_OWNERS = os.name != "nt"
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "blackjax", "optax")
_SOURCE = Path(__file__).parents[1]


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _source_digest() -> str | None:
    try:
        files = [path.read_bytes() for path in sorted(_SOURCE.rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(files)).hexdigest() if files else None


_IMPORTED_SOURCE = _source_digest()


def _processor() -> list[str]:
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        # Nothing lists the instructions here, so the code stays with this machine.
        return [platform.machine(), platform.processor(), platform.node()]
    return [line for line in first if line.startswith(("model name", "flags", "Features", "CPU"))]


@cache
def _installation() -> str:
    # The first lines hold the version. Parsing all the metadata would take 0.1 s.
    installed = (x for name in _LIBRARIES for x in distributions(name=name))
    libraries = [(x.read_text("METADATA") or x.version)[:300] for x in installed]
    return digest(_IMPORTED_SOURCE, sys.version, libraries, platform.machine(), _processor())


@lru_cache(maxsize=16)
def _environment(
    installation: str,
    flags: tuple[tuple[str, object], ...],
    xla_flags: str | None,
    devices: tuple[Device, ...],
) -> str:
    unrelated = ("cache", "log", "enable_x64", "default_device", "matmul_precision")
    related = [x for x in sorted(flags) if not any(y in x[0] for y in unrelated)]
    hardware = [(x.id, x.device_kind, x.client.platform_version) for x in devices]
    return digest(installation, related, xla_flags, hardware)


def environment(devices: tuple[Device, ...]) -> str:
    """All that compiled code depends on, besides what was compiled."""
    flags = tuple(jax.config.values.items())
    settings = _installation(), flags, os.environ.get("XLA_FLAGS"), devices
    try:
        return _environment(*settings)
    except TypeError:  # a flag's value cannot be hashed
        return _environment.__wrapped__(*settings)


def _user_cache() -> Path:
    import platformdirs  # It is not needed where BASSJAX_CACHE names the folder.

    return platformdirs.user_cache_path("bassjax")


def _is_private(folder: Path) -> bool:
    if _HAS_OWNERS:
        found = (path.stat() for path in (folder, *folder.glob("cache.db*")))
        return all(x.st_uid == os.getuid() and not x.st_mode & 0o022 for x in found)
    # Windows has access lists in place of modes. Those of the user's own folders are private.
    return any(folder.resolve().is_relative_to(x.resolve()) for x in (Path.home(), _user_cache()))


def _in_store(use: Callable[[Any], Tree]) -> Tree | None:
    """What `use` returns for the store, or None if there is no sound one."""
    chosen = os.environ.get("BASSJAX_CACHE")
    if _IMPORTED_SOURCE is None or (chosen is not None and chosen.lower() in ("", "0", "off")):
        return None
    with contextlib.suppress(Exception):
        from diskcache import Cache

        folder = Path(chosen or _user_cache()).expanduser() / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder):
            try:
                with Cache(folder, timeout=5, size_limit=LARGEST_SIZE, **_STORE) as store:
                    return use(store)
            except sqlite3.DatabaseError as error:
                if type(error) is sqlite3.DatabaseError:  # It is damaged, and not merely busy.
                    (folder / "cache.db").unlink()
    return None


def names(start: str) -> list[str]:
    return _in_store(lambda store: [name for name in store if name.startswith(start)]) or []


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Code that is loaded before
    then would call a null pointer."""
    with jax.default_device(jax.devices("cpu")[0]):
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def load(name: str, devices: tuple[Device, ...]) -> Any:
    stored = _in_store(lambda store: store.get(name))
    if not isinstance(stored, bytes) or stored[:32] != _checksum(name, stored[32:]):
        return None
    with contextlib.suppress(Exception):
        is_machine_code, entry = pickle.loads(stored[32:])
        if not is_machine_code:
            return entry
        if b"lapack_" in entry[0]:
            _load_lapack()
        code, takes, gives = entry
        return serialize_executable.deserialize_and_load(
            code, takes, gives, devices[0].client, devices
        )
    return None


def keep(name: str, entry: object) -> None:
    """Compiled code, or anything that can be pickled."""

    def write(store: Any) -> None:
        plain = serialize_executable.serialize(entry) if isinstance(entry, Compiled) else entry
        content = pickle.dumps((plain is not entry, plain))
        store.set(name, _checksum(name, content) + content)

    # Code that came from JAX's own cache is written out incomplete, and would fail when called.
    flags = jax.config.values
    jax_caches = flags["jax_compilation_cache_dir"] and flags["jax_enable_compilation_cache"]
    # Source that changed since the import may or may not be what was compiled.
    if not (jax_caches and isinstance(entry, Compiled)) and _source_digest() == _IMPORTED_SOURCE:
        _in_store(write)

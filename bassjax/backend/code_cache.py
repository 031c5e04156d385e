"""Compiled code on disk, for later processes.

An entry is a pickle of machine code, so it is read only from a file that nobody else could have
written. Its name holds a digest of all that the code depends on, and its content a checksum that
covers the name. Whatever goes wrong here costs a compilation and nothing else.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import sys
import tempfile
from functools import cache, lru_cache
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from bassjax.support.arrays import Device

LARGEST_SIZE = 512 << 20
_ENDING = ".code"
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


def _is_private(path: Path, status: os.stat_result) -> bool:
    if _HAS_OWNERS:
        return status.st_uid == os.getuid() and not status.st_mode & 0o022
    # Windows has access lists in place of modes. Those of the user's own folders are private.
    return any(path.resolve().is_relative_to(x.resolve()) for x in (Path.home(), _user_cache()))


def _folder() -> Path | None:
    chosen = os.environ.get("BASSJAX_CACHE")
    if _IMPORTED_SOURCE is None or (chosen is not None and chosen.lower() in ("", "0", "off")):
        return None
    try:
        folder = Path(chosen or _user_cache()).expanduser() / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder, folder.stat()) else None
    except (OSError, RuntimeError, ImportError):
        return None


def names(start: str) -> list[str]:
    folder = _folder()
    with contextlib.suppress(OSError):
        return [path.stem for path in folder.glob(f"{start}*{_ENDING}")] if folder else []
    return []


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Code that is loaded before
    then would call a null pointer."""
    with jax.default_device(jax.devices("cpu")[0]):
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def load(name: str, devices: tuple[Device, ...]) -> Any:
    if (folder := _folder()) is None:
        return None
    path = folder / (name + _ENDING)
    try:
        with path.open("rb") as file:
            private, checksum, content = (
                _is_private(path, os.fstat(file.fileno())),
                file.read(32),
                file.read(),
            )
        if not private or checksum != _checksum(name, content):
            return None
        with contextlib.suppress(OSError):
            path.touch()  # the least recently used go first
        is_machine_code, entry = pickle.loads(content)
        if not is_machine_code:
            return entry
        code, takes, gives = entry
        if b"lapack_" in code:
            _load_lapack()
        return serialize_executable.deserialize_and_load(
            code, takes, gives, devices[0].client, devices
        )
    except Exception:
        return None


def _make_room(folder: Path) -> None:
    entries = sorted((path.stat().st_mtime, path.stat().st_size, path) for path in folder.iterdir())
    excess = sum(size for _, size, _ in entries) - LARGEST_SIZE
    for _, size, path in entries:
        if excess > 0 and path.suffix in (_ENDING, ".draft"):
            path.unlink(missing_ok=True)
            excess -= size


def keep(name: str, entry: object) -> None:
    """Compiled code, or anything that can be pickled."""
    is_machine_code = isinstance(entry, Compiled)
    # Code that came from JAX's own cache is written out incomplete, and would fail when called.
    flags = jax.config.values
    if (
        is_machine_code
        and flags["jax_compilation_cache_dir"]
        and flags["jax_enable_compilation_cache"]
    ):
        return
    # Source that changed since the import may or may not be what was compiled.
    if (folder := _folder()) is None or _source_digest() != _IMPORTED_SOURCE:
        return
    with contextlib.suppress(Exception):
        plain = serialize_executable.serialize(entry) if isinstance(entry, Compiled) else entry
        content = pickle.dumps((is_machine_code, plain))
        handle, draft = tempfile.mkstemp(".draft", dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(draft, folder / (name + _ENDING))
        finally:
            Path(draft).unlink(missing_ok=True)
        _make_room(folder)

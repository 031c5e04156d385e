"""Files that appear whole or not at all."""

import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def _inherit_access(draft: Path, old: Path, mode: int) -> None:
    if sys.platform != "win32":
        try:
            os.chown(draft, -1, old.stat().st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # those rights were meant for another group
    with suppress(OSError):  # not every file system has modes
        draft.chmod(mode)


def replace_folder(path: Path, draft: Path) -> None:
    """The draft must lie on the same file system. The old folder goes once it is in place."""
    path, old = path.resolve(), draft.with_name("replaced")
    if path.exists():
        _inherit_access(draft, path, stat.S_IMODE(path.stat().st_mode))
        shutil.rmtree(old, ignore_errors=True)
        path.rename(old)
    draft.rename(path)
    shutil.rmtree(old, ignore_errors=True)


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yields a name to write under, which takes `path`'s place once the block has ended well.

    The name is fixed, so a later run replaces what a killed one left.
    """
    if path.exists() and not path.is_file():
        yield path  # a device or a pipe must not be replaced
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.writing")
    try:
        draft.unlink(missing_ok=True)
        # From the start, the draft is no more open to others than the file that it replaces.
        mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
        draft.touch(0o666 if mode is None else 0o600, exist_ok=False)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if mode is not None:
            _inherit_access(draft, path, mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

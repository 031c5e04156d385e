"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def whole_file(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yields a name to write under, which takes `path`'s place once the block has ended well.

    The name is fixed, so a later run replaces what a killed one left.
    """
    if path.exists() and not path.is_file():
        yield path  # a device or a pipe must not be replaced
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.writing")
    try:
        yield draft
        if durable:
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

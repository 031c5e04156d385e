"""The commands' inputs as files."""

import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

from bassjax.reading.chunks import Input


def spool(given: str, scratch: Path, number: int) -> Input:
    """Readers go over a file more than once, which a pipe does not allow."""
    path = Path(given)
    if given != "-" and (path.is_file() or path.is_dir()):
        return Input(given, path)
    copy = scratch / f"input-{number}"
    with ExitStack() as stack:
        source = sys.stdin.buffer if given == "-" else stack.enter_context(path.open("rb"))
        shutil.copyfileobj(source, stack.enter_context(copy.open("wb")))
    return Input("stdin" if given == "-" else given, copy)

"""A progress bar for long work at a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2.0


@contextmanager
def progress_bar(total: int | None, show: bool | None) -> Iterator[Callable[[int], object]]:
    """Yields a function that takes the number of curves just finished."""
    if not (show or (show is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda count: None
        return
    from tqdm import tqdm

    delay = 0 if show else _QUIET_SECONDS
    with tqdm(total=total, unit=" curves", delay=delay, leave=bool(show)) as bar:
        yield bar.update

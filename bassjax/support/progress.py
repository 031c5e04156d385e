"""A progress bar for long work at a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2.0


Advance = Callable[[int], object]


class Furthest:
    """Passes on progress only beyond where an earlier try had got to."""

    def __init__(self, advance: Advance | None) -> None:
        self._advance, self._now, self._furthest = advance, 0, 0

    def from_the_start(self) -> Advance:
        self._now = 0
        return self._step

    def _step(self, count: int) -> None:
        self._now += count
        if self._advance and self._now > self._furthest:
            self._advance(self._now - self._furthest)
            self._furthest = self._now


@contextmanager
def progress_bar(total: int | None, show: bool | None) -> Iterator[Advance]:
    """Yields a function that takes the number of curves just finished."""
    if not (show or (show is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda count: None
        return
    from tqdm import tqdm

    delay = 0 if show else _QUIET_SECONDS
    with tqdm(total=total, unit=" curves", delay=delay, leave=bool(show)) as bar:
        yield bar.update

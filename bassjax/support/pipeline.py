"""Stages of a job that run side by side."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import repeat, takewhile
from typing import TypeVar

Item = TypeVar("Item")
Done = TypeVar("Done")


def side_by_side(
    work: Callable[[Item], Done], items: Iterable[Item], threads: int, waiting: int
) -> Iterator[Done]:
    """`map` in a pool of threads, which is at most `waiting` items ahead of the result in use."""
    pool, coming = ThreadPoolExecutor(threads), deque[Future[Done]]()
    try:
        for item in items:
            coming.append(pool.submit(work, item))
            if len(coming) > waiting:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def ahead(items: Iterable[Item]) -> Iterator[Item]:
    """The same items. Each is made in another thread, while the one before is in use."""
    source, context = ([item] for item in items), copy_context()
    taken = side_by_side(lambda _: context.run(lambda: next(source, [])), repeat(None), 1, 1)
    return (one.pop() for one in takewhile(bool, taken))

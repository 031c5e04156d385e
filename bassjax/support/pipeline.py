"""Stages of a job that run side by side."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from queue import Queue
from typing import TypeVar

Item = TypeVar("Item")
Done = TypeVar("Done")


def ahead(items: Iterable[Item]) -> Iterator[Item]:
    """The same items. Each is made in another thread, while the one before is in use."""
    pool, source = ThreadPoolExecutor(1), ([item] for item in items)
    context = copy_context()

    def take() -> list[Item]:
        return context.run(lambda: next(source, []))

    try:
        coming = pool.submit(take)
        while taken := coming.result():
            coming = pool.submit(take)
            yield taken.pop()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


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


@contextmanager
def feeding(consume: Callable[[Iterator[Item]], object]) -> Iterator[Callable[[Item], None]]:
    """Yields a function that hands items to `consume`, which runs in another thread."""
    queue, failures = Queue[Item | None](1), list[BaseException]()

    def received() -> Iterator[Item]:
        while (item := queue.get()) is not None:
            yield item

    items = received()

    def work() -> None:
        try:
            consume(item for item in items)
        except BaseException as error:
            failures.append(error)
        for _ in items:  # so that the giver is never left waiting
            pass

    def give(item: Item) -> None:
        if failures:
            raise failures[0]
        queue.put(item)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(work)
        try:
            yield give
        finally:
            queue.put(None)
    if failures:
        raise failures[0]

"""Stages of a job that run side by side, each one item ahead of the next."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from queue import Queue
from typing import TypeVar

Item = TypeVar("Item")


def ahead(items: Iterable[Item]) -> Iterator[Item]:
    """The same items. Each is made in another thread, while the one before is in use."""
    pool, source = ThreadPoolExecutor(1), ([item] for item in items)
    context = copy_context()

    def take() -> list[Item]:
        return context.run(lambda: next(source, []))

    try:
        coming = pool.submit(take)
        while found := coming.result():
            coming = pool.submit(take)
            yield found.pop()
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

"""Run tasks on the workers of a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from bassjax.support.extras import import_extra
from bassjax.support.limits import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS, _SENDINGS = 15, 4
Item = TypeVar("Item")
Done = TypeVar("Done")


class Cluster:
    """Dask runs a lost worker's tasks again by itself."""

    def __init__(self, client: "Client") -> None:
        self._client = client

    def on_every_worker(self, test: Callable[[], bool]) -> bool:
        """Those that are there now. Others may join later."""
        answers = self._client.run(test, on_error="ignore")
        return all(answers.values())

    def map(self, work: Callable[[Item], Done], items: Iterable[Item]) -> Iterator[Done]:
        """In order, for items and results that are small. All are handed out at once."""
        futures = deque(self._client.submit(work, item, pure=False) for item in items)
        while futures:
            yield futures.popleft().result()

    def map_sent(self, work: Callable[[Item], Done], items: Iterable[Item]) -> Iterator[Done]:
        """In order, for large items. They go to the workers as data, a few at a time, and so are
        sent again if the worker that held one is lost."""
        from distributed.client import FutureCancelledError

        def start(item: Item) -> "Future":
            return self._client.submit(work, *self._client.scatter([item], hash=False), pure=False)

        def finish(item: Item, future: "Future") -> Done:
            for _ in range(_SENDINGS - 1):
                try:
                    return future.result()
                except FutureCancelledError:
                    future = start(item)
            return future.result()

        waiting: deque[tuple[Item, Future]] = deque()
        for item in items:
            self._client.wait_for_workers(1)
            waiting.append((item, start(item)))
            while len(waiting) > 2 * max(len(self._client.nthreads()), 1):
                yield finish(*waiting.popleft())
        while waiting:
            yield finish(*waiting.popleft())


@contextmanager
def connected(address: str) -> Iterator[Cluster]:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}).") from None
    with client:
        try:
            yield Cluster(client)
        except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
            raise OSError(f"the Dask cluster lost a chunk: {error}") from None

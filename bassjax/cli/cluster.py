"""Send chunks to the workers of a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, TypeVar

from bassjax.support.extras import import_extra
from bassjax.support.limits import InputError

if TYPE_CHECKING:
    from distributed import Future

_CONNECT_SECONDS = 15
Item = TypeVar("Item")
Done = TypeVar("Done")


def map_on_cluster(
    address: str, work: Callable[[Item], Done], items: Iterable[Item]
) -> Iterator[Done]:
    """In order, and each exactly once: Dask runs a lost worker's tasks again, and only this
    process writes. The workers need bassjax, but not the files."""
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}).") from None
    with client:
        waiting: deque[Future] = deque()
        try:
            for item in items:
                waiting.append(client.submit(work, item, pure=False))
                while len(waiting) > 2 * max(len(client.nthreads()), 1):
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
            raise OSError(f"the Dask cluster lost a chunk: {error}") from None

"""Work on a Dask cluster, whose workers may read, fit and write a folder of Parquet by themselves.

For those, the command decides how the table is read. Workers read it twice: first to check it, list
its curves and sample them, and only then, if no curve spans two tasks, to fit it.
"""

import os
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from bassjax.cli.chunk_work import (
    Checkpoint,
    Work,
    fingerprint,
    keep,
    process,
    sample_of_dataset,
    with_data,
)
from bassjax.cli.messages import Messages
from bassjax.cli.request import Request
from bassjax.data.labels import Cells, stacked
from bassjax.data.times import UtcOffsets
from bassjax.fitting.sample import NoiseSample, merged
from bassjax.fitting.setup import Setup
from bassjax.reading.account import Account, tell
from bassjax.reading.chunks import Dataset, Input, NoRows, doubt_short_curves, labels_for
from bassjax.reading.files.file_formats import open_table, parquet_files
from bassjax.reading.instructions import ReadFlags
from bassjax.reading.reader import Reader
from bassjax.support.extras import import_extra
from bassjax.support.limits import InputError
from bassjax.support.progress import progress_bar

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
        """Whether the test passes on all present workers, once there is one. More may join."""
        self._client.wait_for_workers(1)
        answers = self._client.run(test, on_error="return")
        return bool(answers) and all(x is True for x in answers.values())

    def map(self, work: Callable[[Item], Done], items: Iterable[Item]) -> Iterator[Done]:
        """Map over small items, in order. All are handed out at once."""
        futures = deque(self._client.submit(work, item, pure=False) for item in items)
        while futures:
            yield futures.popleft().result()

    def map_sent(self, work: Callable[[Item], Done], items: Iterable[Item]) -> Iterator[Done]:
        """Map over large items, in order. They go to the workers as data, a few at a time, and so
        are sent again if the worker that held one is lost."""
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


# Small files are gathered into tasks of about a chunk, unless that would leave few tasks.
_BYTES_PER_TASK, _FEWEST_TASKS = 8 << 20, 64


class _Task(NamedTuple):
    files: list[Path]
    source: Input  # with a reader of those files alone


class _Survey(NamedTuple):
    """What a worker found in one task's files."""

    names: list[str]
    lengths: np.ndarray
    labels: dict[str, Cells]
    chunks: int
    account: Account
    types: object  # on which all tasks must agree, for their outputs to be one table
    utc_offsets: UtcOffsets
    fingerprint: str


class _Declined(Exception):
    """The workers cannot read and write the files themselves. The text says why."""


@contextmanager
def _opened(task: _Task) -> Iterator[Dataset]:
    reader = task.source.reader
    assert reader is not None
    with tempfile.TemporaryDirectory(prefix="bassjax-") as scratch:
        yield Dataset([task.source], reader.flags, Path(scratch), lambda _: None)


def _survey(setup: Setup, task: _Task) -> tuple[_Survey, NoiseSample | None] | None:
    try:
        with _opened(task) as data:
            setup = with_data(setup, data.times, data.covariates, data.levels, data.utc_offsets)
            sample = sample_of_dataset(setup, data) if setup.candidates else None
            account, digest = data.accounts[0][1], fingerprint(task.files)
            found = data.names, data.lengths, data.label_cells, len(data), account, data.types
            return _Survey(*found, data.utc_offsets(), digest), sample
    except NoRows:
        return None
    except InputError as error:  # as a plain one, which can be sent
        raise InputError(str(error)) from None


def _fit(work: Work, checkpoint: Checkpoint, placed: tuple[_Task, int, range]) -> None:
    task, first_curve, numbers = placed
    if all(map(checkpoint.is_done, numbers)):
        return
    with _opened(task) as data:
        for number, chunk in zip(numbers, data.use_up(range(len(data))), strict=True):
            if not checkpoint.is_done(number):
                done = process(work, chunk._replace(first=first_curve + chunk.first))
                with checkpoint.for_worker(number):
                    keep(work, checkpoint, number, done)


def _tasks(given: Input, reader: Reader) -> Iterator[_Task]:
    files = parquet_files(given.path.resolve())
    sizes = np.array([path.stat().st_size for path in files])
    each = max(min(_BYTES_PER_TASK, sizes.sum() // _FEWEST_TASKS), 1)
    starts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // each)) + 1
    for places in np.split(np.arange(len(files)), starts):
        own = slice(places[0], places[-1] + 1)
        name = str(Path(given.name) / files[own][0].relative_to(given.path.resolve()))
        yield _Task(files[own], Input(name, files[own][0], reader.of_partitions(own)))


def _reaches(folder: Path, scratch: Path) -> bool:
    return folder.is_dir() and os.access(scratch, os.W_OK)


def _refuse_split_curves(names: list[str]) -> None:
    if len(set(names)) < len(names):
        seen = set[str]()
        for name in names:
            if name in seen:
                raise _Declined(f"the curve {name!r} spans several partitions")
            seen.add(name)


class Partitions:
    """All that the command itself needs to know of the curves. It stands in for a `Dataset`."""

    def __init__(
        self, cluster: Cluster, given: Input, flags: ReadFlags, setup: Setup, say: Messages
    ) -> None:
        reader = Reader(open_table(given.path.resolve(), flags), flags)
        if reader.plan.categories:
            raise _Declined("a covariate's levels are those of all the curves")
        tasks = list(_tasks(given, reader))
        self._cluster, self._found = cluster, list[tuple[_Task, _Survey]]()
        self.sample: NoiseSample | None = None  # if the noise is to be chosen
        for task, found in zip(tasks, cluster.map(partial(_survey, setup), tasks), strict=True):
            if found is not None:
                survey, sample = found
                self._found.append((task, survey))
                if sample:
                    self.sample = merged(self.sample, sample) if self.sample else sample
        surveys = [survey for _, survey in self._found]
        if not surveys:
            raise NoRows
        self.names = list(chain.from_iterable(x.names for x in surveys))
        _refuse_split_curves(self.names)
        kinds = [(x.types, x.utc_offsets) for x in surveys]
        if kinds.count(kinds[0]) < len(kinds):
            raise _Declined("the partitions differ in their types or their time zones")
        tell([(task.source.name, x.account) for task, x in self._found], say)
        doubt_short_curves(np.concatenate([x.lengths for x in surveys]), say)
        # A column is a label only if it is constant within every curve.
        cells = stacked((len(x.names), x.labels) for x in surveys)
        cells = {name: x for name, x in cells.items() if all(name in y.labels for y in surveys)}
        self.labels = labels_for(self.names, cells, reader, say)
        self.inputs = [given]
        self.times = reader.times
        self.covariates = reader.plan.covariate_names
        self.levels = ()
        self.axis_labels = surveys[0].account.t_name, surveys[0].account.y_name
        self.fingerprint = [[task.source.name, x.fingerprint] for task, x in self._found]

    def __len__(self) -> int:
        """The number of chunks."""
        return sum(survey.chunks for _, survey in self._found)

    def utc_offsets(self) -> UtcOffsets:
        return self._found[0][1].utc_offsets

    def fit(self, work: Work, checkpoint: Checkpoint, quiet: bool) -> None:
        """Every chunk that is not yet in the checkpoint."""
        work.setup.options["progress"] = False
        curves = accumulate((len(x.names) for _, x in self._found), initial=0)
        chunks = accumulate((x.chunks for _, x in self._found), initial=0)
        placed = [
            (task, curve, range(chunk, chunk + survey.chunks))
            for (task, survey), curve, chunk in zip(self._found, curves, chunks, strict=False)
        ]
        done = self._cluster.map(partial(_fit, work, checkpoint), placed)
        with progress_bar(len(self.names), False if quiet else None) as advance:
            for (_, survey), _ in zip(self._found, done, strict=True):
                advance(len(survey.names))


def surveyed(
    cluster: Cluster,
    inputs: Sequence[Input],
    flags: ReadFlags,
    setup: Setup,
    request: Request,
    checkpoint: Checkpoint,
    say: Messages,
) -> Partitions | None:
    """If the workers can take the input by themselves."""
    (given, *others), scratch = inputs, checkpoint.scratch
    if others or not given.path.is_dir() or not parquet_files(given.path):
        return None
    try:
        if not request.to_folder:
            raise _Declined("-o is not a folder, such as fitted/")
        if setup.learns:
            raise _Declined("--share learns from all the curves, where --share-from would not")
        if flags.blank is not None:
            raise _Declined("--blank needs all the curves")
        if not cluster.on_every_worker(partial(_reaches, given.path.resolve(), scratch)):
            raise _Declined("the workers cannot reach the input or the output")
        return Partitions(cluster, given, flags, setup, say)
    except _Declined as reason:
        say(f"this process reads and writes everything, which limits the speed, since {reason}")
    except InputError:
        pass  # reading the whole table gives the error its row, and flags that mend it
    return None

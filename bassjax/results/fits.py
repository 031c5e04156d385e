"""What a `Result` holds, open to the rest of the package: the data and each curve's fit."""

import fnmatch
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import EllipsisType
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np

from bassjax.backend.devices import Home
from bassjax.data.labels import Labels, of_some
from bassjax.data.ragged import Ragged
from bassjax.data.standardise import Rows
from bassjax.data.time_axis import TimeAxis
from bassjax.model.spec import Spec
from bassjax.options.declared import MethodName
from bassjax.options.settings import Compute
from bassjax.posterior.fit import Fitted
from bassjax.status import WITH_RESULTS
from bassjax.support.arrays import AnyArray, Tree, is_traced, namespace, on_host, to_jax
from bassjax.support.deferred import fetched
from bassjax.support.limits import InputError

PerPoint: TypeAlias = AnyArray | list[AnyArray]  # a list where the curves are ragged
_AxisIndex: TypeAlias = int | np.integer | slice | EllipsisType | Sequence[int] | AnyArray | None
Index: TypeAlias = _AxisIndex | tuple[_AxisIndex, ...]


class Group(NamedTuple):
    """Curves of one padded length. Every leaf starts with the batch's shape."""

    rows: Rows
    fitted: Fitted
    number: AnyArray  # each curve's place in its batch, which seeds its draws

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.number.shape)

    def select(self, index: Index) -> "Group":
        axes, rank = index if isinstance(index, tuple) else (index,), len(self.batch)

        def pick(x: jax.Array) -> jax.Array:
            x = namespace(axes).asarray(x) if is_traced(axes) else x
            return x[(*axes, *(slice(None),) * (x.ndim - rank))]

        return jax.tree.map(pick, self)

    def with_weights(self) -> "Group":
        """The group with a weight of 1 for each observation, if it has no robust weights."""
        points = self.fitted.points
        if points.weight is None:
            mean, y = on_host((points.mean, self.rows.y))
            with np.errstate(invalid="ignore"):
                points = points._replace(weight=1 + 0 * mean * y.astype(mean.dtype))
        return self._replace(fitted=self.fitted._replace(points=points))

    def without_outliers(self, spec: Spec) -> "Group":
        """The group with the data that was fitted, which has NaN for any y that was left out."""
        if (weight := self.fitted.points.weight) is None or spec.noise_model.robust:
            return self
        y = namespace(weight, self.rows).where(weight == 0, np.nan, self.rows.y)
        return self._replace(rows=self.rows._replace(y=y))


@dataclass(frozen=True)
class Context:
    """What all curves of a result have in common."""

    spec: Spec
    method: MethodName
    chains: int | None
    axis: TimeAxis
    compute: Compute
    in_groups: bool = False  # the batch was ragged, so that its parts should share compiled code
    axis_labels: tuple[str, str] = ("t", "y")
    home: Home | None = None  # where JAX results belong, if not on the default device
    reading: tuple[str, ...] = ()  # what the reader said of the input, its warnings too
    asked: tuple[str, ...] = ("auto", "auto")  # `errors` and `noise`, as they were given


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["groups"],
    meta_fields=["context", "ragged", "names", "labels"],
    drop_fields=["tested"],
)
@dataclass(frozen=True, repr=False, eq=False)
class Fits:
    groups: tuple[Group, ...]
    context: Context
    ragged: Ragged | None
    names: tuple[str, ...] | None = None
    labels: Labels = ()
    # What the tests behind the warnings found, if they ran with the fit. It is flat, and not saved.
    tested: dict[str, np.ndarray] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.ragged.lengths),) if self.ragged else self.groups[0].batch

    def _to_jax(self, values: Tree) -> Tree:
        return to_jax(values, self.context.home and self.context.home.device)

    def _like_input(self, values: Tree) -> Tree:
        return (
            self._to_jax(values)
            if isinstance(self.groups[0].fitted.edf, jax.Array)
            else fetched(values)
        )

    def per_curve(self, trees: Sequence[Tree]) -> Tree:
        """Each group's values, of one shape for every curve, as the caller's curves were."""
        if (ragged := self.ragged) is None:
            return self._like_input(trees[0])
        return self._like_input(jax.tree.map(lambda *x: ragged.to_array(x), *on_host(trees)))

    def per_point(self, values: Sequence[AnyArray]) -> PerPoint:
        """The same for values at each curve's own points."""
        if self.ragged is None:
            return self._like_input(values[0])
        return self._like_input(self.ragged.to_list(on_host(values)))

    def only_group(self, query: str) -> Group:
        if self.ragged:
            raise ValueError(
                f"These curves differ in length. Ask one at a time, as result[0].{query}()."
            )
        return self.groups[0]

    def select(self, index: Index) -> "Fits":
        names, labels, on_numpy = None, cast(Labels, ()), cast(np.ndarray, index)
        if not is_traced(index):
            index = on_numpy = on_host(on_numpy) if isinstance(index, jax.Array) else on_numpy
            np.broadcast_to(0, self.shape)[on_numpy]  # JAX would clamp what NumPy refuses
            if self.names is not None:
                places = np.arange(len(self.names)).reshape(self.shape)[on_numpy].ravel().tolist()
                names, labels = tuple(self.names[i] for i in places), of_some(self.labels, places)
        if self.ragged is None:
            return Fits((self.groups[0].select(index),), self.context, None, names, labels)
        chosen = np.arange(self.shape[0])[on_numpy]
        ragged, rows = self.ragged.select(np.atleast_1d(chosen))
        groups = tuple(self.groups[group].select(places) for group, places in rows.items())
        if np.ndim(chosen):
            return Fits(groups, self.context, ragged, names, labels)
        group, length = groups[0].select(0), ragged.lengths[0]
        data, points = jax.tree.map(lambda x: x[:length], (group.rows, group.fitted.points))
        group = group._replace(rows=data, fitted=group.fitted._replace(points=points))
        return Fits((group,), self.context, None, names, labels)

    def changed(self, change: Callable[[Group], Group]) -> "Fits":
        return replace(self, groups=tuple(map(change, self.groups)))

    def in_jax(self) -> "Fits":
        """Data in NumPy stays there, where a float64 t keeps its digits."""
        return self.changed(lambda group: group._replace(fitted=self._to_jax(group.fitted)))

    def with_axis(self, axis: TimeAxis) -> "Fits":
        return replace(self, context=replace(self.context, axis=axis))

    def in_plain_numbers(self) -> "Fits":
        """The same fits with t counted from 0, and for dates in days from 1970."""
        shift, spec = self.context.axis.start, self.context.spec
        fits = (
            self.changed(lambda g: g._replace(rows=g.rows._replace(t=g.rows.t + shift)))
            if shift
            else self
        )
        if spec.population is not None:
            spec = replace(spec, population=spec.population.shifted(shift))
        if spec.calendar is not None:
            spec = replace(spec, calendar=spec.calendar.shifted(shift))
        return replace(fits, context=replace(self.context, spec=spec, axis=TimeAxis()))

    def with_axis_labels(self, axis_labels: tuple[str, str]) -> "Fits":
        return replace(self, context=replace(self.context, axis_labels=axis_labels))

    def with_reading(self, lines: Iterable[str]) -> "Fits":
        return replace(self, context=replace(self.context, reading=tuple(lines)))

    @property
    def status(self) -> np.ndarray:
        return np.asarray(self.per_curve([group.fitted.status for group in self.groups]))

    @property
    def has_results(self) -> np.ndarray:
        return np.isin(self.status, WITH_RESULTS)

    @property
    def titles(self) -> Sequence[str]:
        """The curves' names, or else their indices."""
        return self.names or ["/".join(map(str, i)) or "y" for i in np.ndindex(self.shape)]

    def named(self, names: Sequence[object]) -> "Fits":
        if len(names) != math.prod(self.shape):
            raise ValueError(f"There are {len(names)} names for {math.prod(self.shape)} curves.")
        return replace(self, names=tuple(map(str, names)))

    def with_labels(self, labels: Labels) -> "Fits":
        """Only curves with names have labels."""
        count = math.prod(self.shape)
        if wrong := [name for name, values in labels if len(values) != count]:
            raise ValueError(f"The label {wrong[0]!r} needs a value for each of {count} curves.")
        return replace(self, labels=labels)

    def flat(self) -> "Fits":
        count, rank = math.prod(self.shape), len(self.shape)
        if rank == 1:
            return self
        return jax.tree.map(lambda x: x.reshape(count, *x.shape[rank:]), self)


def concatenate(batches: Sequence[Fits]) -> Fits:
    """One flat batch from several that were fitted with the same options."""
    if len(batches) == 1:
        return batches[0]
    groups, context = tuple(group for fits in batches for group in fits.groups), batches[0].context
    counts = [[x.harmonics for x in fits.context.spec.seasons] for fits in batches]
    context = replace(context, spec=context.spec.with_harmonics(np.max(counts, axis=0)))
    if any(group.fitted.points.weight is not None for group in groups):
        groups = tuple(group.with_weights() for group in groups)
    shapes = {tuple(x.shape[1:] for x in jax.tree.leaves(group)) for group in groups}
    if len(shapes) == 1 and not any(fits.ragged for fits in batches):
        return Fits((jax.tree.map(lambda *x: np.concatenate(x), *groups),), context, None)
    members, lengths, start = [], [], 0
    for fits in batches:
        count, width = fits.shape[0], fits.groups[0].rows.y.shape[1]
        layout = fits.ragged or Ragged((np.arange(count),), np.full(count, width))
        members += [start + places for places in layout.members]
        lengths.append(layout.lengths)
        start += count
    return Fits(groups, context, Ragged(tuple(members), np.concatenate(lengths)))


def place_of(name: str, names: Sequence[str] | None) -> int:
    if names is None:
        raise KeyError(f"These curves have no names, so none is {name!r}. Index them by number.")
    if name not in names:
        raise KeyError(f"No curve is called {name!r}. The first are {list(names[:5])}.")
    return names.index(name)


def matching(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """The places of these names, or of patterns such as A*, or of lists of those with commas."""
    places: list[int] = []
    for text in wanted:
        matches = [i for i, name in enumerate(names) if name == text]
        matches = matches or [
            i for i, x in enumerate(names) if fnmatch.fnmatchcase(x.lower(), text.lower())
        ]
        matches = matches or (matching(text.split(","), names) if "," in text else [])
        if not matches:
            raise InputError(f"No curve is called {text!r}. The first are {list(names[:5])}.")
        places += matches
    return list(dict.fromkeys(places))

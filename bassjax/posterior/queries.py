"""Questions put to a finished fit. New points join the mesh as missing observations, which
leaves the posterior as it was, and the sweeps run again for each component of the mixture."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from bassjax.batch.arrays import AnyArray, curve_key, is_traced, namespace, over_flat_batch
from bassjax.batch.plan import Compute, Demand
from bassjax.batch.run import map_curves
from bassjax.batch.standardise import Frame, Rows
from bassjax.batch.times import TimeAxis
from bassjax.linalg.sweeps import Schedule
from bassjax.model.curve import Curve
from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem
from bassjax.model.spec import Spec
from bassjax.posterior import moments
from bassjax.posterior.fitting import Fitted, restore_points, summarise, to_data_units
from bassjax.status import Status

_VALUES_PER_PIECE = 1 << 22


class Group(NamedTuple):
    """Curves of one padded length. Every leaf starts with the batch's shape."""

    rows: Rows
    fitted: Fitted
    number: AnyArray  # each curve's number, which seeds its draws

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.number.shape)


@dataclass(frozen=True)
class Context:
    """What all curves of a result have in common."""

    spec: Spec
    method: str
    chains: int | None
    axis: TimeAxis
    compute: Compute


@dataclass(frozen=True)
class Question:
    kind: str  # "moments", "quantiles", "draws", "loo" or "hyperparameters"
    deriv: int = 0
    count: int = 1  # of draws
    in_order: bool = False  # one draw from each component


@dataclass(frozen=True)
class _QueryJob:
    spec: Spec
    dtype: str
    question: Question
    components: int

    @property
    def demand(self) -> Demand:
        if self.question.kind == "moments":
            return Demand(broadcasts=True)
        return (
            Demand(self.question.count, 1)
            if self.question.kind == "draws"
            else Demand(self.components)
        )

    def kernel(self, curve: Curve, extras: tuple[Mixture, Any, Any], schedule: Schedule) -> Any:
        (mixture, number, argument), question = extras, self.question
        problem = Problem(self.spec, curve, schedule, mixture.size, mixture.segments)
        if question.kind == "moments":
            points = summarise(problem, mixture, question.deriv)[0]._replace(weight=None)
            return points, moments.bandwidth(problem, mixture)
        if question.kind == "quantiles":
            return moments.quantiles(problem, mixture, question.deriv, argument)
        if question.kind == "draws":
            key = curve_key(argument, number)
            return moments.draws(problem, mixture, key, question.count, question.in_order)
        if question.kind == "hyperparameters":
            return moments.hyperparameters(problem, mixture)
        return moments.leave_one_out(problem, mixture)


@dataclass(frozen=True)
class _FinishQuery:
    question: Question
    start: int
    stop: int
    dtype: str

    def __call__(self, found: Any, frame: Frame) -> Any:
        kind, deriv, keep = self.question.kind, self.question.deriv, slice(self.start, self.stop)
        if kind == "moments":
            bandwidth = frame.restore(found[1] * frame.spacing, keep, self.dtype)
            return restore_points(found[0], frame, deriv, keep, self.dtype), bandwidth
        if kind == "hyperparameters":
            return jax.tree.map(frame.blank, found)

        def restore(values: AnyArray, deriv: int) -> AnyArray:
            return frame.restore(to_data_units(values, frame, deriv, shift=True), keep, self.dtype)

        if kind == "quantiles":
            return restore(found, deriv)
        if kind == "draws":
            level, slope = restore(found.level, 0), restore(found.slope, 1)
            return found._replace(level=level, slope=slope, noise_sd=frame.blank(found.noise_sd))
        log_scale = namespace(frame).log(frame.scale)
        found = (found[0] * frame.scale, found[1] * frame.scale, found[2] - log_scale)
        return jax.tree.map(lambda x: frame.restore(x, keep, self.dtype), found)


def _joined(old: AnyArray, new: AnyArray) -> AnyArray:
    xp = namespace(old, new)
    if xp is np and len(old) and old.strides[0] == new.strides[0] == 0:
        both = np.concatenate([old[0], new[0]])
        return np.broadcast_to(both, (len(old), len(both)))
    return xp.concatenate([old, new], axis=-1)


def ask(
    context: Context, group: Group, t: AnyArray | None, question: Question, argument: Any = None
) -> Any:
    """Answer at `t`, shaped (*batch, points), or at the data if it is None."""

    def answer(flat: tuple[Group, AnyArray | None]) -> Any:
        (rows, fitted, number), t = flat
        xp, length = namespace(flat, argument), rows.y.shape[1]
        failed = fitted.status == Status.FAILED
        if is_traced(failed) or failed.any():
            rows = rows._replace(y=xp.where(failed[:, None], np.nan, rows.y))
        if t is not None:
            nothing = np.broadcast_to(np.array(np.nan, rows.y.dtype), t.shape)
            weights = None if rows.weights is None else _joined(rows.weights, nothing)
            rows = Rows(_joined(rows.t, t), _joined(rows.y, nothing), weights)
        mixture = fitted.mixture
        job = _QueryJob(context.spec, mixture.level.dtype.name, question, mixture.level.shape[1])
        start = 0 if t is None else length
        finish = _FinishQuery(question, start, rows.y.shape[1], fitted.points.mean.dtype.name)
        shared = (
            None if argument is None else xp.broadcast_to(argument, (len(number), len(argument)))
        )
        return map_curves(job, finish, rows, (mixture, number, shared), context.compute)

    return over_flat_batch(answer, (group, t), group.batch)


def in_pieces(function: Callable[[Any], Any], tree: Any, batch: tuple[int, ...], size: int) -> Any:
    """Apply a function that needs `size` values per curve to a few curves at a time."""

    def piecewise(flat: Any) -> Any:
        count, step = int(np.prod(batch)), max(1, _VALUES_PER_PIECE // max(size, 1))
        if is_traced(flat) or count <= step:
            return function(flat)
        pieces = [
            function(jax.tree.map(lambda x, i=i: x[i : i + step], flat))
            for i in range(0, count, step)
        ]
        return jax.tree.map(lambda *x: namespace(x).concatenate(x), *pieces)

    return over_flat_batch(piecewise, tree, batch)


def observed_extent(rows: Rows) -> tuple[AnyArray, AnyArray]:
    """Each curve's first and last observed t, each shaped (*batch, 1)."""
    xp = namespace(rows)
    seen = xp.isfinite(rows.t) & xp.isfinite(rows.y)
    if rows.weights is not None:
        seen = seen & (rows.weights > 0) & (rows.weights < np.inf)
    first = xp.min(xp.where(seen, rows.t, np.inf), axis=-1, keepdims=True, initial=np.inf)
    last = xp.max(xp.where(seen, rows.t, -np.inf), axis=-1, keepdims=True, initial=-np.inf)
    return xp.where(first < np.inf, first, np.nan), xp.where(first < np.inf, last, np.nan)

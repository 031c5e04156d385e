"""Queries that reduce many draws, or pairs of points, on the device."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bassjax.backend.kernel import Workload
from bassjax.batch.standardise import Scaling
from bassjax.kernels.queries import Query, QueryInputs, Selection
from bassjax.model.links import Link
from bassjax.model.problem import Problem
from bassjax.posterior.features import DRAWS, EXTREMES, Feature, features
from bassjax.posterior.paths import components_drawn
from bassjax.posterior.simultaneous import widest_deviations
from bassjax.posterior.slope_change import SLOPE_DRAWS, slope_change
from bassjax.support.arrays import AnyArray, namespace


def _of_paths(components: int, width: int, count: int) -> int:
    """The nine arrays of each chain in two layouts, and what each draw carries."""
    return 24 * components_drawn(components) * width + 64 * count


def _is_wanted(problem: Problem, given: QueryInputs) -> Array:
    origin, (start, stop) = problem.curve.origin, given.argument
    return (origin >= start) & (origin < stop)


def _windows(problem: Problem, given: QueryInputs) -> tuple[Array, Array]:
    """The new points are the windows' starts, and then their ends. Returns which points start a
    window, and how many points later it ends."""
    (start, stop), origin = given.argument, problem.curve.origin
    half, here = (stop - start) // 2, lax.broadcasted_iota(jnp.int32, origin.shape, 0)
    place = jnp.put_along_axis(
        here, jnp.where(origin < 0, len(here), origin), here, 0, inplace=False, mode="drop"
    )
    starts = (origin >= start) & (origin < start + half)
    ends = jnp.take_along_axis(place, origin + half, 0, mode="clip")
    wraps = problem.curve.period is not None
    return starts, jnp.where(starts & (wraps | (ends > here)), ends - here, 0)


@dataclass(frozen=True)
class AskSlopeChange(Query[AnyArray]):
    """Its sd, at the start of each window. The argument holds the new points' range."""

    stored = SLOPE_DRAWS

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=components / 3)

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        return jnp.sqrt(slope_change(problem, given.mixture, _windows(problem, given)[1])[1])

    def restore(self, answer: AnyArray, scaling: Scaling, selection: Selection) -> AnyArray:
        return selection.of(scaling.to_data_units(answer, 1, shift=False), scaling)


class Scatter(NamedTuple):
    sd: AnyArray  # of the draws about the mean
    widest: AnyArray  # each draw's largest deviation, in those sds; restored, its quantile


@dataclass(frozen=True)
class AskScatter(Query[Scatter]):
    """For a simultaneous band. The argument holds the range of the points that it is for."""

    deriv: int
    count: int

    @property
    def stored(self) -> int:  # type: ignore[override]
        return max(self.count, SLOPE_DRAWS * (self.deriv == 2))

    def workload(self, components: int) -> Workload:
        copies = self.count // 64 if self.deriv == 2 else 1
        return Workload(copies, broadcasts=True, work=components / 12 + self.count / 200)

    def values_held(self, components: int, width: int) -> int:
        slopes = 4 * self.count * width if self.deriv == 2 else 0
        return _of_paths(1, width, self.count) + slopes

    def answer(self, problem: Problem, given: QueryInputs) -> Scatter:
        where = _windows(problem, given) if self.deriv == 2 else (_is_wanted(problem, given), None)
        return Scatter(*widest_deviations(problem, given.mixture, self.deriv, self.count, *where))

    def restore(self, answer: Scatter, scaling: Scaling, selection: Selection) -> Scatter:
        sd = scaling.to_data_units(answer.sd, min(self.deriv, 1), shift=False)
        place = round((1 - 2 * selection.tail) * (answer.widest.shape[1] - 1))
        widest = namespace(answer).sort(answer.widest, axis=1)[:, place]
        return Scatter(selection.of(sd, scaling), widest.astype(selection.dtype))


def _limits(name: str, feature: Feature, tail: float) -> tuple[AnyArray, AnyArray]:
    """An interval that holds the estimate."""
    xp, (estimate, drawn, sd) = namespace(feature), feature
    ordered = xp.sort(drawn, axis=1, stable=False)
    skipped = int(tail * (ordered.shape[1] - 1))
    lower, upper = ordered[:, skipped], ordered[:, -1 - skipped]
    if sd is not None:
        # Rough draws overshoot the maximum of a smooth truth, so the lower limit is that of the
        # value at the mean curve's peak: the maximum is at least that.
        reach = -NormalDist().inv_cdf(tail) * sd
        lower, upper = (
            (estimate - reach, upper) if EXTREMES[name][1] > 0 else (lower, estimate + reach)
        )
    return xp.minimum(lower, estimate), xp.maximum(upper, estimate)


@dataclass(frozen=True)
class AskFeatures(Query[dict[str, Feature]]):
    """The argument holds the height to cross. Restored, `drawn` holds the two limits."""

    crosses: bool
    link: Link | None = None  # to go through
    stored = DRAWS

    def workload(self, components: int) -> Workload:
        copies = components_drawn(components)
        return Workload(copies, broadcasts=True, work=components / 12 + 4)

    def values_held(self, components: int, width: int) -> int:
        return _of_paths(components, width, DRAWS)

    def prepare(self, argument: AnyArray, scaling: Scaling, dtype: str) -> AnyArray:
        scaling = scaling.through_link() if self.link else scaling
        return ((argument - scaling.centre) / scaling.scale).astype(dtype)

    def answer(self, problem: Problem, given: QueryInputs) -> dict[str, Feature]:
        return features(
            problem, given.mixture, given.argument[0] if self.crosses else None, self.link
        )

    def restore(
        self, answer: dict[str, Feature], scaling: Scaling, selection: Selection
    ) -> dict[str, Feature]:
        xp, table = namespace(answer), {}
        scaling = scaling.through_link() if self.link else scaling
        for name, feature in answer.items():
            limits = () if feature.drawn is None else _limits(name, feature, selection.tail)
            values = xp.stack([feature.estimate, *limits], axis=1)
            if name.endswith("_t"):
                values = scaling.first + values * scaling.spacing
            elif name == "area":
                values = values * scaling.scale * scaling.spacing + scaling.centre * scaling.span
            elif name in EXTREMES:
                values = scaling.to_data_units(values, EXTREMES[name][0], shift=True)
            values = xp.where((scaling.status == 0) & xp.isfinite(values), values, np.nan)
            table[name] = Feature(values[:, 0], values[:, 1:] if limits else None)
        return table

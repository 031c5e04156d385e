"""The regressions of a design: for the groups' means, their differences, and their features."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Int

from bassjax.data.time_axis import TimeAxis
from bassjax.groups.design import GroupDesign, arrange
from bassjax.groups.regression import Effect, joined, regress
from bassjax.groups.statistics import Statistics, no_prior, prior_of, statistics_of
from bassjax.groups.units import UnitCurves, unit_curves
from bassjax.posterior.features import EXTREMES
from bassjax.results.fits import Fits
from bassjax.results.scales import ScaleName
from bassjax.support.limits import InputError

FEATURES = [*(name + end for name in EXTREMES for end in ("", "_t")), "area"]
_FEATURE_POINTS = 128


def _only_where(effect: Effect, known: np.ndarray) -> Effect:
    return effect._replace(
        estimate=np.where(known, effect.estimate, np.nan),
        variance=np.where(known, effect.variance, np.nan),
    )


def _features(
    curves: UnitCurves, unit: np.ndarray, inside: Bool[np.ndarray, "comparisons t"]
) -> np.ndarray:
    """Of each unit, in the last axis. An extreme is placed by the unit's smooth fit, and measured
    there with the correction."""
    columns = []
    for deriv, sign in EXTREMES.values():
        place = np.argmax(np.where(inside, sign * curves.fitted[deriv][unit], -np.inf), axis=-1)
        columns += [curves.corrected[deriv][unit, place], curves.t[place] - curves.t[0]]
    value, gaps = curves.corrected[0][unit], np.diff(curves.t) * (inside[:, 1:] & inside[:, :-1])
    return np.stack(
        [*columns, np.sum(gaps * (value[..., 1:] + value[..., :-1]), axis=-1) / 2], axis=-1
    )


@dataclass(frozen=True)
class Study:
    """Everything that is asked of it is computed when it is first needed."""

    fits: Fits  # of the design's curves, with t in plain numbers
    design: GroupDesign
    axis: TimeAxis
    deriv: int
    scale: ScaleName
    t_range: tuple[float, float]

    def _unit_curves(self, deriv: int, fewest_points: int = 0) -> UnitCurves:
        curves = unit_curves(self.fits, self.design, deriv, self.scale, fewest_points)
        t = curves.t
        inside = slice(
            np.searchsorted(t, self.t_range[0]), np.searchsorted(t, self.t_range[1], "right")
        )
        if not len(t[inside]):
            first, last = self.axis.decode(t[[0, -1]])
            raise InputError(
                f"The range of t holds no observation. They run from {first} to {last}."
            )
        return jax.tree.map(lambda x: x[..., inside] if x.shape[-1] == len(t) else x, curves)

    @cached_property
    def curves(self) -> UnitCurves:
        return self._unit_curves(self.deriv)

    def _effect(self, sides: Int[np.ndarray, "rows sides"]) -> Effect:
        values, weight = self.curves.corrected[self.deriv], self.curves.weight
        pieces = [
            (x.comparisons, regress(x, values[x.unit], weight[x.unit]))
            for x in arrange(self.design, sides, len(self.curves.t))
        ]
        return _only_where(joined(pieces), self.curves.covered[sides].all(axis=1))

    @cached_property
    def means(self) -> Statistics:
        effect = self._effect(np.arange(len(self.design.group_names))[:, None])
        return statistics_of(effect, no_prior(effect))

    @cached_property
    def effect(self) -> Effect:
        return self._effect(self.design.pairs)

    @cached_property
    def differences(self) -> Statistics:
        return statistics_of(self.effect, prior_of(self.effect, self.design.pairs))

    @cached_property
    def features(self) -> Statistics:
        """With a column for each of `FEATURES`, over the t that both groups span."""
        curves, pieces = self._unit_curves(1, _FEATURE_POINTS), []
        common = curves.spanned[self.design.pairs].all(axis=1)
        for x in arrange(self.design, self.design.pairs, len(curves.t)):
            inside = common[x.comparisons]
            # A unit that is a guess over part of the range counts for little.
            doubt = np.sum(inside / curves.weight[x.unit], axis=-1, keepdims=True)
            weight = (1 + inside.sum(axis=-1, keepdims=True)) / (1 + doubt)
            pieces.append((x.comparisons, regress(x, _features(curves, x.unit, inside), weight)))
        effect = _only_where(joined(pieces), common.any(axis=1, keepdims=True))
        return statistics_of(effect, no_prior(effect))

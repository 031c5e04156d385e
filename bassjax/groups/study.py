"""The regressions of a design: for the groups' means, their differences, and their features."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Int

from bassjax.data.time_axis import TimeAxis
from bassjax.groups.design import Arrangement, GroupDesign, arrange
from bassjax.groups.observed import Observed, observed_units
from bassjax.groups.regression import Effect, joined, regress
from bassjax.groups.statistics import Statistics, no_prior, prior_of, statistics_of
from bassjax.groups.units import UnitCurves, unit_curves
from bassjax.groups.whole_curve import whole_curve_p
from bassjax.posterior.features import EXTREMES
from bassjax.results.fits import Fits
from bassjax.results.scales import ScaleName, link_for
from bassjax.support.limits import InputError

FEATURES = [*(name + end for name in EXTREMES for end in ("", "_t")), "area"]
_FEATURE_POINTS = 128
_BIAS_IN_SDS, _ALIKE = 2.0, 1.25  # The second is a ratio of two groups' sds, or of their points.


def _only_where(effect: Effect, known: np.ndarray) -> Effect:
    return effect._replace(
        estimate=np.where(known, effect.estimate, np.nan),
        variance=np.where(known, effect.variance, np.nan),
    )


def _features(
    curves: UnitCurves, unit: np.ndarray, inside: Bool[np.ndarray, "comparisons t"]
) -> tuple[np.ndarray, np.ndarray]:
    """Of each unit, in the last axis, and how uncertain its extremes are. An extreme is placed
    by the unit's smooth fit, and measured there with the correction."""
    columns, sds = [], []
    for deriv, sign in EXTREMES.values():
        place = np.argmax(np.where(inside, sign * curves.fitted[deriv][unit], -np.inf), axis=-1)
        columns += [curves.corrected[deriv][unit, place], curves.t[place] - curves.t[0]]
        correction = columns[-2] - curves.fitted[deriv][unit, place]
        sds += [np.hypot(curves.sd[deriv][unit, place], correction), 0 * place]
    value, gaps = curves.corrected[0][unit], np.diff(curves.t) * (inside[:, 1:] & inside[:, :-1])
    area = np.sum(gaps * (value[..., 1:] + value[..., :-1]), axis=-1) / 2
    return np.stack([*columns, area], axis=-1), np.stack([*sds, 0 * area], axis=-1)


def _possible_bias(x: Arrangement, features: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Noise raises a maximum and smoothing lowers it, by up to a few of the fit's sds, and a place
    drifts by up to its own scatter. Where the groups are alike in those, the two biases cancel."""
    sides = np.stack([x.filled * (1 - x.compared), x.compared])

    def means(values: np.ndarray) -> np.ndarray:
        return np.sum(sides * values, (1, 2), keepdims=True) / sides.sum((1, 2), keepdims=True)

    scatter = np.sqrt(means((features - means(features)) ** 2))
    doubt = np.where([name.endswith("_t") for name in FEATURES], scatter, _BIAS_IN_SDS * means(sds))
    return np.maximum(doubt.max(axis=0) - _ALIKE * doubt.min(axis=0), 0)[0, 0]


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
    def _seen(self) -> np.ndarray:
        """The share of each group's units that were observed at each of those times."""
        group = self.design.group_of_unit
        starts = np.flatnonzero(np.diff(group, prepend=-1))
        return np.add.reduceat(self.observed.seen, starts) / np.bincount(group)[:, None]

    @property
    def have_common_times(self) -> Bool[np.ndarray, " comparisons"]:
        each = (
            x[self.design.pairs].all(axis=1).any(axis=1)
            for x in (self._seen > 0, self.curves.covered)
        )
        return np.logical_and(*each)

    @cached_property
    def effect(self) -> Effect:
        """Nothing is claimed at a time of the grid that only one of the groups has."""
        effect, observed = self._effect(self.design.pairs), self.observed
        if not (observed.on_one_grid and np.array_equal(observed.t, self.curves.t)):
            return effect
        return _only_where(effect, (self._seen > 0)[self.design.pairs].all(axis=1))

    @cached_property
    def observed(self) -> Observed:
        return observed_units(self.fits, self.design, self.t_range)

    @cached_property
    def p(self) -> np.ndarray:
        """For the whole curve. It is NaN wherever the design allows no test at any t."""
        link = link_for(self.fits.context.spec)
        link = None if self.deriv and self.scale == "y" else link
        p = whole_curve_p(self.observed, self.design, self.deriv, link)
        return np.where(np.isnan(self.differences.sd).all(axis=1), np.nan, p)

    @cached_property
    def differences(self) -> Statistics:
        return statistics_of(self.effect, prior_of(self.effect, self.design.pairs))

    @cached_property
    def _feature_curves(self) -> UnitCurves:
        return self._unit_curves(1, _FEATURE_POINTS)

    @cached_property
    def sampled_alike(self) -> Bool[np.ndarray, " comparisons"]:
        """Over the t that both groups span: about as often, and with the same long gaps."""
        curves, pairs = self._feature_curves, self.design.pairs
        common = curves.spanned[pairs].all(axis=1)
        at_observed = common[
            :, np.searchsorted(curves.t, self.observed.t).clip(0, len(curves.t) - 1)
        ]
        points = np.sum(self._seen[pairs] * at_observed[:, None], axis=2)
        gap_in_one = np.sum(common & (curves.covered[pairs].sum(axis=1) == 1), axis=1)
        return (points.max(axis=1) <= _ALIKE * points.min(axis=1)) & (
            10 * gap_in_one <= common.sum(axis=1)
        )

    @cached_property
    def features(self) -> tuple[Statistics, np.ndarray]:
        """With a column for each of `FEATURES`, over the t that both groups span, and the bias
        that each may have. That is NaN if the groups were not sampled alike."""
        curves, pieces = self._feature_curves, []
        common = curves.spanned[self.design.pairs].all(axis=1)
        bias = np.empty((len(common), len(FEATURES)))
        for x in arrange(self.design, self.design.pairs, len(curves.t)):
            inside = common[x.comparisons]
            # A unit that is a guess over part of the range counts for little.
            doubt = np.sum(inside / curves.weight[x.unit], axis=-1, keepdims=True)
            weight = (1 + inside.sum(axis=-1, keepdims=True)) / (1 + doubt)
            features, sds = _features(curves, x.unit, inside)
            pieces.append((x.comparisons, regress(x, features, weight)))
            bias[x.comparisons] = _possible_bias(x, features, sds)
        effect = _only_where(joined(pieces), common.any(axis=1, keepdims=True))
        return statistics_of(effect, no_prior(effect)), np.where(
            self.sampled_alike[:, None], bias, np.nan
        )

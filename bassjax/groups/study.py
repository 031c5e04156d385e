"""The regressions of a design: for the groups' means, their differences, and their features."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Int

from bassjax.data.time_axis import TimeAxis
from bassjax.groups.design import GroupDesign, arrange
from bassjax.groups.observed import Observed, observed_units
from bassjax.groups.regression import Effect, joined, regress
from bassjax.groups.statistics import Statistics, no_prior, prior_of, statistics_of
from bassjax.groups.unit_features import ALIKE, possible_bias, unit_features
from bassjax.groups.units import UnitCurves, unit_curves
from bassjax.groups.whole_curve import whole_curve_p
from bassjax.output.feature_table import level_to_cross, slope_floors
from bassjax.results.fits import Fits
from bassjax.results.scales import ScaleName, link_for
from bassjax.support.limits import InputError

_FEATURE_POINTS = 128


def _only_where(effect: Effect, known: np.ndarray) -> Effect:
    return effect._replace(
        estimate=np.where(known, effect.estimate, np.nan),
        variance=np.where(known, effect.variance, np.nan),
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
        """The whole curve's p-value, or NaN where the design allows no test at any t."""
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
        """Whether both groups were sampled about as often, and have the same long gaps."""
        curves, pairs = self._feature_curves, self.design.pairs
        common = curves.spanned[pairs].all(axis=1)
        at_observed = common[
            :, np.searchsorted(curves.t, self.observed.t).clip(0, len(curves.t) - 1)
        ]
        points = np.sum(self._seen[pairs] * at_observed[:, None], axis=2)
        gap_in_one = np.sum(common & (curves.covered[pairs].sum(axis=1) == 1), axis=1)
        return (points.max(axis=1) <= ALIKE * points.min(axis=1)) & (
            10 * gap_in_one <= common.sum(axis=1)
        )

    def _readable(self, above: float | None) -> Bool[np.ndarray, "units t"]:
        unit, value = self.design.unit_of_curve, self._feature_curves.fitted[0]
        floors = np.bincount(unit, slope_floors(self.fits, self.scale, above)) / np.bincount(unit)
        link = link_for(self.fits.context.spec) if self.scale == "link" else None
        return np.asarray(link.inverse(value) if link else value) > floors[:, None]

    def features(
        self, crossing: float | str | None, above: float | None
    ) -> tuple[list[str], Statistics, np.ndarray]:
        """The features' names, their differences over the t that both groups span, and the bias
        that each may have. That is NaN if the groups were not sampled alike."""
        curves, pieces, biases, readable = self._feature_curves, [], [], self._readable(above)
        common, level = curves.spanned[self.design.pairs].all(axis=1), level_to_cross(crossing)
        for x in arrange(self.design, self.design.pairs, len(curves.t)):
            inside = common[x.comparisons]
            # A unit that is a guess over part of the range counts for little.
            doubt = np.sum(inside / curves.weight[x.unit], axis=-1, keepdims=True)
            weight = (1 + inside.sum(axis=-1, keepdims=True)) / (1 + doubt)
            features, sds = unit_features(curves, x.unit, inside, readable, level)  # type: ignore[arg-type]
            values = np.where(x.filled, np.stack([*features.values()], axis=-1), 0)
            effect = regress(x, np.nan_to_num(values), weight)
            pieces.append(
                (x.comparisons, _only_where(effect, np.isnan(values).sum(axis=(0, 1)) == 0))
            )
            biases.append(possible_bias(x, features, sds))
        effect = _only_where(joined(pieces), common.any(axis=1, keepdims=True))
        bias = np.vstack(biases)[np.argsort(np.concatenate([x for x, _ in pieces]))]
        bias = np.where(self.sampled_alike[:, None], bias, np.nan)
        return list(features), statistics_of(effect, no_prior(effect)), bias

"""Whether two groups' mean curves are the same, from the observations.

If they are, each unit's residuals from the two groups' pooled mean are 0 on average, whatever its
times and its noise. They are added up along t in many ways: as cosine waves, which gather a small
difference over a long stretch, and in windows of a few widths, which keep a narrow one. Each such
score gets the design's own test, and Cauchy's rule joins the p-values.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage, special

from bassjax.groups.design import Arrangement, GroupDesign, arrange
from bassjax.groups.observed import Observed
from bassjax.groups.regression import AtEachT, Effect, Values, joined, regress, without_nuisance
from bassjax.groups.statistics import borrows, prior_of, statistics_of, with_other_df
from bassjax.model.likelihoods.interface import Link, Log
from bassjax.support.combining import cauchy_combination, combined_p

_WAVES, _WINDOWS = 12, (1, 3, 9)
_SHARE_OF_WAVES = 0.6  # in the combination
_SUMS = [0, 1, 3, 7, 11]  # the last waves of the F tests
_BACKFITS, _LARGEST_STEP = 12, 1.5
_LEAST_VARIANCE = 0.1  # is added at each time, as a share of the usual one
_ROUNDING = 1e-11  # an sd, over the values' size
_DF_TO_DECORRELATE = 40  # for each wave, so that the covariance is not fitted to its own noise


def _with_own_levels(value: Values, seen: Values, link: Link | None) -> tuple[Values, Values]:
    """Equal slopes leave each unit a level of its own, on the link's scale. Returns that model's
    means, and how fast each unit's follow its level."""
    along, own = np.zeros_like(value[:1, :1]), np.zeros_like(value[..., :1])
    if isinstance(link, Log):
        own += np.log(np.abs(seen * value).mean((0, 1, 3), keepdims=True) + 1e-300)

    def step(axes: tuple[int, ...]) -> Values:
        mean, slope = (
            (link.inverse(along + own), link.slope(along + own)) if link else (along + own, 1)
        )
        score, curvature = (np.sum(seen * x, axes, keepdims=True) for x in (value - mean, slope))
        newton = np.nan_to_num(score / curvature)
        return np.clip(newton, -_LARGEST_STEP, _LARGEST_STEP) if link else newton

    for _ in range(_BACKFITS):
        along = along + step((0, 1))
        own = own + step((3,))
    if link is None:
        return along + own, np.ones_like(own)
    return np.asarray(link.inverse(along + own)), np.mean(link.slope(along + own), 3, keepdims=True)


def _ways_to_add_up(common: np.ndarray) -> Float[np.ndarray, "comparisons t scores"]:
    """The waves and then the windows, over the times that both groups have."""
    count, rank = common.sum(axis=1)[:, None, None], np.cumsum(common, axis=1)[..., None] - 0.5
    frequency, size = np.arange(_WAVES), common.shape[1]
    ways = [np.cos(np.pi * rank / count * frequency) * (frequency < count)]
    for width in (x for x in _WINDOWS if x == 1 or 4 * x < size):
        middles = np.arange(0.5, size, (width + 1) // 2)
        ways.append(
            np.maximum(1 - np.abs(rank - middles) / ((width + 1) // 2), 0) * (middles < count)
        )
    return np.nan_to_num(np.concatenate(ways, axis=2)) * common[..., None]


def _scores(
    x: Arrangement, observed: Observed, deriv: int, link: Link | None, pooled: bool
) -> tuple[Values, AtEachT | None]:
    """Each unit's scores, and for counts the least variance of the groups' difference in them."""
    value, seen = observed.value[x.unit], observed.seen[x.unit] * x.filled
    sides = np.stack([x.filled * (1 - x.compared), x.compared])
    units, present = sides.sum((1, 2), keepdims=True), np.sum(sides * seen, (1, 2), keepdims=True)
    common = np.all(present[:, 0, 0] > 0, axis=0)
    seen, present = seen * common, np.maximum(present, 1)
    mean = np.sum(seen * value, (0, 1)) / np.maximum(seen.sum((0, 1)), 1)
    mean, unit = _with_own_levels(value, seen, link) if deriv else (mean, np.ones(1))
    residual = without_nuisance(x, (value - mean) / unit, seen)
    # Each residual counts as it does in the difference of the two means at its time.
    influence = np.sum(sides * (present / present.sum(0) * units.sum(0) / units)[::-1], axis=0)
    squares, count = (ndimage.uniform_filter1d(np.sum(y, (0, 1)), 5) for y in (residual**2, seen))
    variance = np.abs(squares) / np.maximum(count, 0.1)
    usual = np.sum(variance * common, 1, keepdims=True) / common.sum(1, keepdims=True)
    varies = usual > _ROUNDING**2 * np.max(seen * (value / unit) ** 2, axis=(0, 1, 3))[:, None]
    variance = np.where(varies, variance / usual, np.nan)
    if pooled:  # A comparison's own would grow with its difference, and so weigh that down.
        variance = 0 * variance + np.nansum(variance * common, 0) / np.sum(varies & common, 0)
    weight = seen * influence * np.nan_to_num((variance + _LEAST_VARIANCE) ** -0.5)
    ways = _ways_to_add_up(common)
    scores = np.einsum("ruct,cts->rucs", weight * residual, ways, optimize=True)
    if observed.inverse_size is None:
        return scores, None
    # A group of zeros has no spread, though its counts could have been others.
    each = np.abs(mean * (1 - mean if observed.are_shares else 1))
    each = each * observed.inverse_size[x.unit] / unit**2
    least = np.sum(sides / units**2 * weight**2 * each, axis=(0, 1, 2))
    return scores, np.einsum("ct,cts->cs", least, ways**2)


def _decorrelation(
    pieces: list[tuple[Arrangement, Values]],
) -> Float[np.ndarray, "waves waves"] | None:
    """A matrix that decorrelates the waves' scores, if the replicates are enough to tell."""
    covariance, df, units = np.zeros((_WAVES, _WAVES)), 0.0, set[int]()
    for x, scores in pieces:
        residual = without_nuisance(
            x._replace(nuisance=[*x.nuisance, x.compared]), scores, x.filled
        )
        residual = np.nan_to_num(residual / np.sqrt(np.sum(residual**2, (0, 1, 3), keepdims=True)))
        covariance += np.einsum("rucw,rucv->wv", residual, residual, optimize=True)
        df += x.filled.sum() - len(x.comparisons) * (len(x.nuisance) + 1)
        units.update(x.unit[x.filled[..., 0]].tolist())
    if min(df, len(units) / 2) < _DF_TO_DECORRELATE * _WAVES or not covariance.any():
        return None
    covariance += 1e-4 * np.diag(np.diag(covariance)) + 1e-12 * covariance.max() * np.eye(_WAVES)
    return np.linalg.inv(np.linalg.cholesky(covariance)).T * (
        np.diag(covariance) > 1e-9 * covariance.max()
    )


def _in_own_scale(effect: Effect) -> Effect:
    """Some comparisons are noisier throughout. Decorrelated scores tell that to each other."""
    logs = np.log(effect.variance.sum(axis=0) / effect.size.sum(axis=0))
    known = np.isfinite(logs)
    logs = np.where(known, logs - np.sum(logs, 0, where=known) / known.sum(0), 0)
    others = (logs.sum(1, keepdims=True) - logs) / np.maximum(known.sum(1, keepdims=True) - 1, 1)
    slope = np.nan_to_num(np.sum(others * logs, 0) / np.sum(others**2, 0))
    scale = np.exp(others * np.clip(slope, 0, 1))
    return effect._replace(
        estimate=effect.estimate / np.sqrt(scale), variance=effect.variance / scale
    )


def _t_statistics(effect: Effect, design: GroupDesign) -> tuple[AtEachT, AtEachT]:
    """The absolute t statistics, and their degrees of freedom."""
    found = statistics_of(effect, prior_of(effect, design.pairs))
    return np.abs(found.estimate / found.sd), found.cautious_df


def _each_alone(statistic: AtEachT, df: AtEachT, weights: np.ndarray) -> np.ndarray:
    return cauchy_combination(2 * special.stdtr(df, -statistic), weights)


def _summed(statistic: AtEachT, df: AtEachT) -> np.ndarray:
    """F tests of the first few decorrelated scores, whose variances may all share one error."""
    known = ~np.isnan(statistic)
    usual = np.max(df, axis=1, where=known, initial=1, keepdims=True)
    squares, count = np.nancumsum(with_other_df(statistic, df, usual) ** 2, 1), np.cumsum(known, 1)
    return cauchy_combination(special.fdtrc(count, usual, squares / count)[:, _SUMS])


def _effect(x: Arrangement, scores: Values, least: AtEachT | None) -> Effect:
    effect = regress(x, scores, np.ones(1))
    if least is None:
        return effect
    lacking = np.maximum(least - effect.variance.sum(axis=0), 0)
    return effect._replace(
        variance=effect.variance + lacking * effect.size / effect.size.sum(axis=0)
    )


@np.errstate(all="ignore")
def whole_curve_p(
    observed: Observed, design: GroupDesign, deriv: int, link: Link | None
) -> Float[np.ndarray, " comparisons"]:
    """`link` is the fit's. It sets the scale of slopes, where `deriv` is 1."""
    # The ways to add up grow as the square of the times.
    arranged = arrange(design, design.pairs, len(observed.t) * (1 + len(observed.t) // 8))
    scored = [(x, *_scores(x, observed, deriv, link, borrows(design.pairs))) for x in arranged]

    def effect_of(columns: slice, turn: np.ndarray | None = None) -> Effect:
        def one(x: Arrangement, scores: Values, least: AtEachT | None) -> Effect:
            scores, least = scores[..., columns], None if least is None else least[:, columns]
            if turn is not None:
                scores, least = scores @ turn, None
            return _effect(x, scores, least)

        return joined([(x.comparisons, one(x, y, least)) for x, y, least in scored])

    waves, windows = slice(_WAVES), slice(_WAVES, None)
    turn = None
    if borrows(design.pairs):
        turn = _decorrelation([(x, scores[..., waves]) for x, scores, _ in scored])
    if turn is None:
        weights = np.append(np.zeros(deriv), np.arange(1, _WAVES + 1 - deriv) ** -1.5)
        of_waves = _each_alone(*_t_statistics(effect_of(waves), design), weights)
    else:
        of_waves = _summed(*_t_statistics(_in_own_scale(effect_of(waves, turn)), design))
    of_windows = _each_alone(*_t_statistics(effect_of(windows), design), np.ones(1))
    shares = np.array([_SHARE_OF_WAVES, 1 - _SHARE_OF_WAVES])
    return combined_p(np.column_stack([of_waves, of_windows]), shares)

"""Whether a curve changes at all: F tests of its observations against a flat line.

They are on the first 1, 2, 4, ... cosine waves along t, so that no smoothness has to be guessed,
and Cauchy's rule joins them. A fit chooses its own smoothness, and so has no such exact test.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bassjax.data.standardise import folded, is_observation
from bassjax.model.assembly import model_of
from bassjax.model.shared_curves import hermite
from bassjax.model.spec import Spec
from bassjax.options.advice import OptionError, Use
from bassjax.options.declared import INPUTS
from bassjax.posterior.moments import AskMoments
from bassjax.results.asking import ask, in_pieces
from bassjax.results.fits import Context, Fits, Group
from bassjax.results.scales import on_y_scale
from bassjax.support.arrays import on_host
from bassjax.support.combining import cauchy_combination, combined_p

Table = Float[np.ndarray, "curves n"]
Columns = Float[np.ndarray, "curves n columns"]
_SIZES = np.array([1, 2, 3, 5, 8, 16, 32])
_CORRELATIONS = (0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94)  # of neighbours at a typical gap
_FEW = 16  # On fewer points, neither ranks nor sandwich variances have an F distribution.
_KNOWN = 1e9  # degrees of freedom
_LEADING = 2  # components of a population that are tried


class _Observations(NamedTuple):
    """Each curve's observations in the order of t, padded with zeros."""

    t: Table
    y: Table
    root: Table  # of each one's precision


def _observations(context: Context, group: Group) -> _Observations:
    """The observations less what seasons and covariates add. Counts are for a size of 1."""
    spec, model = context.spec, model_of(context.spec)
    group = group.without_outliers(spec)
    (rows, fitted, _), seen = on_y_scale(group, spec), is_observation(group.rows)
    y: Any = rows.y
    root: Any = np.ones(1)
    if rows.weights is not None:
        root = rows.weights ** (INPUTS[spec.weights_name].power / 2)
    if model.separable:
        of_trend = replace(context, spec=replace(spec, part="trend"))
        trend = ask(of_trend, group, None, AskMoments(0)).points.mean
        if (link := model.link) is None:
            y = y - fitted.points.mean + trend
        else:
            ratio = link.slope(group.fitted.points.mean) / link.slope(trend)
            y = link.inverse(trend) + (y - fitted.points.mean) / ratio
            root = root * ratio ** (0.5 if model.likelihood.per_unit_size else 1)
    if spec.noise == "varying":
        root = 1 / fitted.points.noise_sd
    t = folded(group.rows, spec)
    order = np.argsort(np.where(seen, t, np.inf), axis=1, kind="stable")
    return _Observations(
        *(np.take_along_axis(np.where(seen, x, 0.0), order, 1) for x in (t, y, root))
    )


def _waves(t: Table, seen: np.ndarray) -> Columns:
    """Even in the distinct times, and 0 for those that a curve has too few times or points for."""
    rank = np.cumsum(seen & (np.diff(t, axis=1, prepend=-np.inf) > 0), axis=1)[..., None]
    times, n = rank[:, -1:], seen.sum(axis=1)[:, None, None]
    frequency = np.arange(1, min(_SIZES[-1], t.shape[1]) + 1)
    usable = (frequency < times) & (3 * frequency <= 2 * n - 3)
    return np.cos(np.pi * (rank - 0.5) / times * frequency) * usable


def _squares(y: Table, level: Table, columns: Columns) -> tuple[Table, Table, Table]:
    """Regress on the level and the first k columns, for each k from 0. Returns the sum of squares
    that is left, the number of columns that count, and the log determinant."""
    every = np.concatenate([level[..., None], columns], axis=2)
    gram, size = every.swapaxes(1, 2) @ every, every.shape[2]
    scale = np.sqrt(np.einsum("cii->ci", gram))[..., None] + 1e-100
    root = np.linalg.cholesky(gram / (scale * scale.swapaxes(1, 2)) + 1e-9 * np.eye(size))
    effects = np.linalg.solve(root, (y[:, None] @ every).swapaxes(1, 2) / scale)
    pivots = np.einsum("cii->ci", root) ** 2
    counts = pivots > 1e-6
    left = np.sum(y**2, axis=1, keepdims=True) - np.cumsum(effects[..., 0] ** 2 * counts, axis=1)
    log_det = np.cumsum(np.where(counts, np.log(pivots * scale[..., 0] ** 2), 0), axis=1)
    return np.maximum(left, 1e-12 * left[:, :1]), np.cumsum(counts, axis=1) - 1, log_det


def _noise_prior(spec: Spec) -> tuple[Any, float]:
    """The degrees of freedom and the variance that the noise is known to have, at a weight of 1."""
    if (spec.errors, spec.noise) != ("gaussian", "constant"):
        return 0, 0
    if model_of(spec).level.known:
        return _KNOWN, 1
    shared = spec.population
    return (shared.noise_df, np.exp(shared.log_noise_variance)) if shared else (0, 0)


def _p_values(
    spec: Spec, data: _Observations, columns: Columns, sizes: np.ndarray, spent: Table
) -> Table:
    """A p-value for each size, averaged over the posterior of any correlation's time scale."""
    from scipy import special  # which is slow to import

    (t, y, root), (prior_df, variance), noise = data, _noise_prior(spec), spec.noise
    seen, sizes = root > 0, np.minimum(sizes, columns.shape[2])
    n = seen.sum(axis=1, keepdims=True) - spent
    y = (y - np.sum(root**2 * y, 1, keepdims=True) / np.sum(root**2, 1, keepdims=True)) * root
    if spec.noise_model.robust:  # Normal scores keep outliers from hiding a change.
        ranks = np.argsort(np.argsort(np.where(seen, y, np.inf), axis=1), axis=1)
        ranks = np.where(seen, ranks + 1, 0) / (seen.sum(axis=1, keepdims=True) + 1)
        y = np.where(n < _FEW, y, np.where(seen, special.ndtri(ranks), 0))
    every = np.concatenate([y[..., None], root[..., None], columns * root[..., None]], axis=2)
    if noise == "varying":
        # The weights are only estimates. Regressing 1 on the scores is valid whatever they are.
        every = np.concatenate([seen[..., None], y[..., None] * every[..., 1:]], axis=2)
        prior_df, variance = _KNOWN * (n < _FEW), 1
    gaps = np.maximum(np.diff(t, axis=1, prepend=-np.inf), 0) * seen
    gaps /= (t.max(1, initial=-np.inf, where=seen) - t[:, 0])[:, None] / (n + spent - 1)
    p, log_weight = [], []
    for correlation in _CORRELATIONS if noise == "correlated" else _CORRELATIONS[:1]:
        # A little of the noise is never shared, so that ties may differ.
        decay = 0.98 * correlation**gaps * seen if correlation else np.zeros_like(y)
        fresh = np.sqrt(1 - decay**2)
        white = (every - decay[..., None] * np.roll(every, 1, axis=1)) / fresh[..., None]
        left, counts, log_det = _squares(white[..., 0], white[..., 1], white[..., 2:])
        count, df = counts[:, sizes], n - 1 - counts[:, sizes]
        spread = (left[:, sizes] + prior_df * variance) / (df + prior_df)
        ratio = (left[:, :1] - left[:, sizes]) / count / spread
        p.append(special.fdtrc(count, df + prior_df, np.maximum(ratio, 0)))
        deviance = df * np.log(left[:, sizes]) + log_det[:, sizes]
        log_weight.append(-deviance / 2 - np.log(fresh).sum(axis=1, keepdims=True))
    # A size that has no more columns than the one before would count twice.
    repeated = np.diff(count, axis=1, prepend=0) == 0
    return np.where(
        repeated, np.nan, np.sum(special.softmax(np.nan_to_num(log_weight), axis=0) * p, axis=0)
    )


@np.errstate(all="ignore")
def _of_curves(context: Context, group: Group) -> Float[np.ndarray, " curves"]:
    spec, data = context.spec, _observations(context, group)
    seen, harmonics = data.root > 0, sum(x.harmonics for x in spec.seasons)
    spent = np.minimum(len(spec.covariates) + 2 * harmonics, seen.sum(axis=1, keepdims=True) // 2)
    p = [cauchy_combination(_p_values(spec, data, _waves(data.t, seen), _SIZES, spent))]
    if (shared := spec.population) is not None and shared.components:
        shapes = hermite(shared.t, shared.value[1:], shared.slope[1:], data.t)[0][..., :_LEADING]
        along = _p_values(spec, data, np.asarray(shapes), np.arange(_LEADING) + 1, spent)
        p.append(cauchy_combination(along))
    found = combined_p(np.column_stack(p))
    constant = np.all((data.y == data.y[:, :1]) | ~seen, axis=1)
    return np.where(np.isnan(group.fitted.edf), np.nan, np.where(constant, 1, found))


def flat_p_values(fits: Fits) -> np.ndarray:
    context = fits.context
    if context.spec.quantile is not None:
        raise OptionError("The test is of a curve's mean, so fit without {}.", Use("quantile"))

    def of_group(group: Group) -> np.ndarray:
        if not group.rows.y.size:
            return np.full(group.batch, np.nan)
        size = 4 * _SIZES[-1] * group.rows.y.shape[-1]
        return in_pieces(lambda some: _of_curves(context, some), group, group.batch, size)

    return np.asarray(fits.per_curve([of_group(group) for group in on_host(fits.groups)]))

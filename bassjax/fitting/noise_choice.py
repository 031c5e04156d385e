"""`errors="auto"` and `noise="auto"`: one choice for a batch, from a plain fit of a sample of it.

Each candidate gets log odds against that fit from each curve, and the best sum wins if it is clear.
`make bench-noise` would show any constant here to be wrong.
"""

from collections import Counter
from dataclasses import replace
from functools import cache, partial
from statistics import NormalDist

import jax
import numpy as np
from jaxtyping import Float

from bassjax.data.standardise import is_observation
from bassjax.diagnostics import noise_odds, p_values
from bassjax.diagnostics.screens import sample_of
from bassjax.fitting.batch import fit_prepared
from bassjax.fitting.sample import NoiseSample, within_limit
from bassjax.fitting.setup import Setup
from bassjax.fitting.trimming import adaptive
from bassjax.model.spec import NoiseModel
from bassjax.options.settings import Compute
from bassjax.posterior.correlation_odds import AskCorrelationOdds
from bassjax.results.asking import ask
from bassjax.results.fits import Context, Group
from bassjax.results.scales import on_y_scale
from bassjax.support.arrays import some_curves

PerCurve = Float[np.ndarray, " curves"]
# What heavy tails, a changing level and correlation must gain: in all, and from each curve. The
# second is there because no model is exactly true, and a large batch would show that.
_HEAVY, _CHANGING, _CORRELATED = np.array([(1.0, 0.3), (1.5, 0.3), (-0.5, 0.15)])
# Correlation must also gain this over the number of points, since a wiggle passes for it in few.
_SHORT = 60
# A curve's odds count in full up to here, and then as their log, so that no one curve decides.
_FULL_ODDS = 4.0
_SKEWED, _SKEW_BY_CHANCE = 0.15, 2.0  # The second is for one point, and falls as √n.
_POINTS_FOR_CORRELATION, _FLEXIBLE = 4096, 0.27  # The second is in parameters for each point.
# Evidence misleads where the noise is under this share of y's sd, since real curves are smoother
# than the prior's. It does too where the fit leaves under ten observations to spare.
_QUIET, _FEWEST_SPARE = 0.035, 10


def _total(odds: PerCurve, handicap: np.ndarray) -> float:
    soft = _FULL_ODDS * np.arcsinh(np.nan_to_num(odds) / _FULL_ODDS)
    return float(soft.sum() - handicap @ (1, len(odds)))


def _looks_independent(group: Group, n: PerCurve) -> bool:
    """Unless a fit is very flexible, it leaves correlation in its residuals. `expected` is a little
    over half of the z score that a correlation of 0.3 would give."""
    p = np.clip(np.asarray(group.fitted.checks.correlation, float), 1e-12, 1 - 1e-12)
    z, share = np.array([-NormalDist().inv_cdf(x) for x in p]), group.fitted.edf / n
    expected = np.sqrt(n) * (0.1 - share / 4)
    return bool(np.sum(z - expected) < -2 * np.sqrt(len(z)) and np.median(share) < _FLEXIBLE)


def _correlation_odds(context: Context, group: Group, sample: p_values.Sample) -> float:
    n, noise_sd, y = (np.asarray(x) for x in (sample.n, sample.noise_sd, sample.y))
    handicap = np.maximum((_QUIET * np.nanstd(y, 1) / np.nanmean(noise_sd, 1)) ** 2 - 1, 0)
    handicap += 3 * np.clip(2 - 2 * (n - group.fitted.edf) / _FEWEST_SPARE, 0, 1)
    if _looks_independent(group, n) or np.all(n - group.fitted.edf < _FEWEST_SPARE / 2):
        return -np.inf
    some = slice(within_limit(n.tolist(), _POINTS_FOR_CORRELATION))
    odds = ask(context, some_curves(group, some), None, AskCorrelationOdds()) - handicap[some]
    return _total(np.resize(odds, len(n)), _CORRELATED) - _SHORT / float(n.mean())


def _has_a_common_spike(group: Group, sample: p_values.Sample) -> bool:
    """A lone point that stands out at one time in many curves is a peak that they share."""
    places, off, _ = p_values.likeliest_spike(sample)
    times = np.sort(np.where(is_observation(group.rows), group.rows.t, np.inf), axis=1)
    counts = Counter(times[np.arange(len(times)), places][np.asarray(off) > 1.5].tolist())
    return max(counts.values(), default=0) >= max(2, len(times) / 4)


def with_choice_from(setup: Setup, context: Context, group: Group) -> Setup:
    """`group` is the plain fit of the sample, in the order of its keys."""
    plain, context = setup.spec.noise_model, replace(context, compute=Compute(), home=None)
    with np.errstate(all="ignore"):
        sample = sample_of(on_y_scale(group, context.spec))
        skew = np.asarray(p_values.skew(sample))
        # Values that pile up at a limit, as zeros do, say nothing of the noise elsewhere.
        telling = (group.fitted.status == 0) & (skew < 1) & (np.asarray(sample.n) > 4)
        if not telling.any():
            return setup.choosing(plain)
        group, sample, skew = some_curves((group, sample, skew), np.flatnonzero(telling))
        # Heavy tails and a changing level would both pull the fit of skewed data from its mean.
        skewed = abs(np.median(skew)) > _SKEWED + _SKEW_BY_CHANCE / np.sqrt(np.sum(sample.n))
        keeps_spikes = _has_a_common_spike(group, sample)
        evidence = cache(partial(noise_odds.log_evidence, sample))

        def odds(model: NoiseModel) -> float:
            heavy, changing = model.errors != plain.errors, model.noise != plain.noise
            if skewed or (heavy and keeps_spikes):
                return -np.inf
            # A few outliers would also pass for a changing level, but not under heavy tails.
            if changing and _total(evidence(True, True) - evidence(True, False), _CHANGING) < 0:
                return -np.inf
            gain = evidence(model.robust, changing) - evidence(plain.robust, False)
            return _total(gain, heavy * _HEAVY + changing * _CHANGING)

        correlated = NoiseModel(plain.errors, "correlated")
        scores = {plain: 0.0} | {x: odds(x) for x in setup.candidates if x != correlated}
        # Correlation is dear to score, and seldom predicts better than a model with such odds.
        if correlated in setup.candidates and max(scores.values()) < _FULL_ODDS * len(skew):
            scores[correlated] = _correlation_odds(context, group, sample)
    chosen = setup.choosing(max(scores, key=scores.__getitem__))
    may_trim = setup.options["errors"] == "trimmed" or not (skewed or keeps_spikes)
    return chosen._replace(trims=chosen.trims and may_trim)


def with_choice(setup: Setup, sample: NoiseSample) -> Setup:
    if not (setup.candidates and (count := within_limit(len(x.y) for x in sample.curves))):
        return setup.choosing(setup.spec.noise_model)
    rows = jax.tree.map(lambda x: x[:count], sample.rows)
    if rows.y.shape[1] <= 4:
        return setup.choosing(setup.spec.noise_model)
    fits = fit_prepared(sample.batch.with_rows(rows, adaptive(sample.batch.setup.spec), Compute()))
    return with_choice_from(setup, fits.context, fits.groups[0])

"""One curve, given what its batch shares: three fits, weighted by their evidence.

The first is the curve's separate fit. The second has the mean and the components alone, so it needs
no flat prior, and can fit a single point. The third adds a spline of the curve's own, whose λ is
searched for with the components in the model.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.inference import laplace
from bassjax.inference.laplace import iterate
from bassjax.linalg import dense, low_rank
from bassjax.linalg.sums import total, totals
from bassjax.linalg.sweeps import Smoothed
from bassjax.model import corrections
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.mixture import Mixture, mixture_of
from bassjax.model.core.problem import Hyper, Problem
from bassjax.model.parts import Latent
from bassjax.model.terms.interface import Term
from bassjax.model.terms.shared import Shared
from bassjax.options.settings import Laplace

_NEGLIGIBLE = 0.005  # a fit's weight
_ANCHOR_SDS = 2.0  # of the residuals from the components
_CLEARLY_UNUSUAL = 0.9
_LEADING = 3  # components
# The spline fits have Jeffreys's prior for the noise. To compare their evidence, it is spread over
# this range of the log variance, and the separate fit's line over so many of the population's sds.
_LOG_VARIANCE_RANGE, _LINE_WIDTH = 4.0, 1.5
# A departure of this many noise variances, in all, is one that noise alone could give.
_CHANCE_DEPARTURE = 10.0
_UNUSUAL_DENSITY = 0.03 / 8  # their prior share, over a range of 8 in the log of the departure


class _Fit(NamedTuple):
    mixture: Mixture
    log_evidence: Scalar
    mean: Points
    variance: Scalar  # of the noise


class _ByComponents(NamedTuple):
    latent: Latent
    variance: Scalar  # of the noise
    log_evidence: Scalar
    mean: Points
    scores: Array
    variance_factor: Scalar
    residual_variance: Scalar


def _population(term: Shared) -> tuple[Points, Array]:
    """The mean and the components, in the units of the curve."""
    unit = term.start()
    return term.known_curve(unit).value[:, 0], term.columns(unit).value


def _by_components(problem: Problem, term: Shared, start: Hyper) -> _ByComponents:
    """A ridge regression. The noise variance has the batch's prior, and is found along with the
    other latent variables."""
    curve, known, (mean, components) = problem.curve, problem.noise.level.known, _population(term)
    (prior_variance, prior_df), zero = term.noise_prior, curve.zeros()

    def step(before: _ByComponents) -> _ByComponents:
        variance, hyper = before.variance, start._replace(latent=before.latent)
        p, y = problem.as_gaussian(hyper)
        weight = (p / variance)[:, None]
        every = low_rank.side_by_side((y - mean)[:, None], components)
        gram = low_rank.gram([(weight, every)], problem.schedule)
        factor = dense.factorise(gram[1:, 1:], ridge=1)
        scores = factor.solve(gram[1:, 0])
        fitted = mean + low_rank.weighted_sum(components, scores, problem.schedule)
        squares = problem.with_rounding(hyper, total(p * (y - fitted) ** 2))

        log_precision = total(jnp.log(jnp.where(curve.observed, problem.precision(hyper), 1)))
        deviance = squares / variance + total(scores**2) + factor.log_det - log_precision
        deviance += curve.n * (jnp.log(2 * math.pi * variance) + 2 * curve.log_scale)
        log_evidence = problem.parts.log_prior(hyper.latent) - deviance / 2

        spread = low_rank.covariance(components, components, factor.inverse_root, problem.schedule)
        smoothed = Smoothed(fitted, spread / variance, zero, zero, zero, squares)
        hyper, variance_factor = laplace.update_latent(problem, hyper, smoothed, 1 / variance)
        if not known:
            used = len(scores) - jnp.sum(factor.inverse_root**2, axis=(0, 1))
            ratio, df = prior_variance / variance, prior_df + curve.n - used
            log_evidence += (prior_df * (jnp.log(ratio) + 1 - ratio) + jnp.log(prior_df / df)) / 2
            variance = (prior_df * prior_variance + squares) / df
        residual = jnp.maximum(squares / curve.n, variance)
        return _ByComponents(
            hyper.latent, variance, log_evidence, fitted, scores, variance_factor, residual
        )

    first = problem.noise_variance(start, zero) if known else prior_variance + zero
    scores = curve.zeros(problem.model.column_count)
    begin = _ByComponents(start.latent, first, zero, jnp.zeros_like(curve.y), scores, zero, zero)
    return iterate(step, begin, 2 * problem.search.steps - 2)


def _line_log_density(problem: Problem, term: Shared, variance: Scalar, fitted: Points) -> Scalar:
    """The separate fit's evidence leaves out the curve's level and slope, which have a flat prior.
    This is their density, as a bivariate Student's t about those of the population."""
    curve, (mean, components) = problem.curve, _population(term)
    flat = curve.observed / jnp.sqrt(curve.n)
    tilted = curve.observed * (curve.position - total(flat**2 * curve.position))
    line = flat, tilted / jnp.sqrt(total(tilted**2))
    x, y = (total(direction * (fitted - mean)) / _LINE_WIDTH for direction in line)
    of_x, of_y = (total(direction[:, None] * components) for direction in line)
    xx, xy, yy = totals(of_x**2, of_x * of_y, of_y**2)
    determinant = jnp.maximum(xx * yy - xy**2, 0) + variance * (xx + yy + variance)
    distance = (yy + variance) * x * x - 2 * xy * x * y + (xx + variance) * y * y
    log_density = -jnp.log(2 * math.pi * _LINE_WIDTH**2 * jnp.sqrt(determinant))
    log_density -= 2 * jnp.log1p(jnp.maximum(distance, 0) / determinant / 2)
    return log_density - 2 * curve.log_scale


def _departure(squares: Scalar, scores: Array) -> Scalar:
    """How far a curve is from the population, given what its own spline adds, in noise variances.

    Straight components miss a curved family by the square of the distance from its mean. So a
    curve at over twice the mean squared distance is allowed more, unless it is very far out.
    """
    distance = total(scores[:_LEADING] ** 2)
    allowed = jnp.maximum(distance / (2 * _LEADING), 1) ** 2
    return jnp.log(
        _CHANCE_DEPARTURE
        + (jnp.nan_to_num(squares) + total(scores[_LEADING:] ** 2)) / allowed
        + distance**2 / 20
    )


def _unusual(term: Shared, departure: Scalar) -> Scalar:
    """The probability of a departure that is not of the batch's usual, log-normal, size."""
    median, spread = term.setting("usual_departure")
    z = jnp.maximum(departure - median, 0) / spread
    return jax.nn.sigmoid(z**2 / 2 + jnp.log(_UNUSUAL_DENSITY * math.sqrt(2 * math.pi) * spread))


def _joined(mixtures: list[Mixture], weight: Array, latent: Latent) -> Mixture:
    """A fit that has no weight may have failed, and must not leave NaN in an average."""

    def sound(x: Array) -> Array:
        return jnp.nan_to_num(x, posinf=0, neginf=0)

    weighted = (
        x._replace(
            probability=w * x.probability,
            variance_factor=(w * x.variance_factor)[None],
            segments=w[None],
        )
        for x, w in zip(mixtures, weight, strict=True)
    )
    joined = jax.tree.map(lambda *x: sound(jnp.concatenate(x)), *weighted)
    return joined._replace(
        latent=joined.latent | latent,
        variance_factor=total(joined.variance_factor),
        segments=mixtures[0].segments,
    )


def _separately(problem: Problem, settings: Laplace) -> tuple[_Fit, Hyper]:
    alone = Problem(replace(problem.spec, share=False), problem.curve, problem.schedule)
    mixture, log_evidence = laplace.infer(alone, settings)
    hyper = mixture.mean_hyper(alone)
    marginals = alone.marginals(hyper)
    variance = alone.noise_variance(hyper, marginals.misfit, mixture.variance[0])
    floor = corrections.noise_floor(*alone.as_gaussian(hyper), marginals.left_out, alone.schedule)
    variance = alone.noise_variance(hyper, marginals.misfit, jnp.maximum(variance, floor))
    return _Fit(mixture, log_evidence, marginals.state.w, variance), hyper


def _with_own_spline(problem: Problem, settings: Laplace, start: Hyper) -> _Fit:
    """From a good start, one node of the field's range is enough."""
    steps = settings.steps or min(problem.search.steps, 4)
    mixture, log_evidence = laplace.infer(problem, Laplace(nodes=1, steps=steps), start)
    hyper = mixture.mean_hyper(problem)
    return _Fit(
        mixture, log_evidence, problem.smooth(hyper).mean, hyper.latent["shared_scale"] ** -2
    )


def _following(problem: Problem, fit: _Fit, start: Hyper, misfit: Scalar, noise: Scalar) -> _Fit:
    """Fit a curve too short to search for its own λ by a spline as lively as its misfit."""
    latent = start.latent | {"shared_scale": noise**-0.5}
    hyper = jax.tree.map(lambda x: x[None], start._replace(latent=latent))
    level = jnp.log(misfit / noise) + jnp.zeros_like(fit.mixture.level)
    mixture = fit.mixture._replace(
        probability=problem.curve.per_lane(np.array(problem.search.probabilities)),
        level=level,
        field=jax.tree.map(jnp.zeros_like, fit.mixture.field),
        latent=mixture_of(problem, level[:1], hyper, hyper.level).latent,
        variance_factor=jnp.ones_like(misfit),
    )
    return fit._replace(mixture=mixture, variance=noise)


def infer(problem: Problem, settings: Laplace) -> tuple[Mixture, Scalar]:
    term, curve, known = problem.terms[0], problem.curve, problem.noise.level.known
    assert isinstance(term, Shared)
    spread = jnp.max(curve.position * curve.observed, axis=0) > 0
    enough = (curve.n >= Term.fewest_points) & spread

    # The separate fit finds the outliers and where to linearise a link. The search for the own
    # spline's λ starts there too: from a stiff one, it would see no gradient.
    separate, hyper = _separately(problem, settings)
    start = jax.tree.map(
        lambda x, plain: jnp.where(enough, x, plain),
        hyper._replace(latent=hyper.latent | term.start()),
        problem.plain_hyper(curve.zeros()),
    )
    ridge = _by_components(problem, term, start)
    latent = start.latent | {
        "shared_scale": jnp.minimum(ridge.variance, separate.variance) ** -0.5,
        "anchor_sd": _ANCHOR_SDS * jnp.sqrt(ridge.residual_variance),
    }
    both = _with_own_spline(problem, settings, start._replace(latent=latent))

    proper = 0 if known else -math.log(_LOG_VARIANCE_RANGE)
    line = _line_log_density(problem, term, ridge.variance, separate.mean)
    evidence = jnp.stack(
        [separate.log_evidence + proper + line, ridge.log_evidence, both.log_evidence + proper]
    )
    possible = jnp.stack([enough, jnp.ones_like(enough), enough]) & jnp.isfinite(evidence)
    evidence, choices = jnp.where(possible, evidence, -jnp.inf), term.alternatives()
    weight = jax.nn.softmax(corrections.EVIDENCE_POWER * evidence + choices.log_prior, axis=0)
    weight = jnp.where(weight < _NEGLIGIBLE, 0, weight)

    # On few points, the own spline can take up all the noise.
    prior_variance, prior_df = term.noise_prior
    noise = (prior_df * prior_variance + curve.n * both.variance) / (prior_df + curve.n)
    squares = total(problem.as_gaussian(start)[0] * (both.mean - ridge.mean) ** 2)
    squares /= both.variance if known else noise
    squares = jnp.where(
        enough, squares, known * curve.n * (ridge.residual_variance / ridge.variance - 1)
    )
    if not known:  # misfit can also pass for a noise level that no other curve has
        ratio = jnp.maximum(ridge.variance / prior_variance, 1)
        squares += prior_df * (jnp.log(ratio) + 1 / ratio - 1)
    departure = _departure(squares, ridge.scores)
    unusual, usual_noise = _unusual(term, departure), ridge.variance if known else prior_variance
    short = _following(
        problem, both, start._replace(latent=latent), ridge.residual_variance, usual_noise
    )
    both = jax.tree.map(partial(jnp.where, enough), both, short)
    odd = jnp.where(unusual > _CLEARLY_UNUSUAL, 1.0, 0.0)
    weight = jnp.where(enough, weight, jnp.stack([0 * odd, 1 - odd, odd]))

    def in_mixture(fit: _Fit, variance_factor: Scalar | float) -> Mixture:
        mixture = fit.mixture
        unused = {name: x[None] for name, x in term.start().items()}
        variance = jnp.broadcast_to(fit.variance, mixture.level.shape)
        return mixture._replace(
            latent=unused | mixture.latent,
            variance=variance,
            variance_factor=mixture.variance_factor * variance_factor,
        )

    one = jax.tree.map(lambda x: x[None], start._replace(latent=ridge.latent))
    by_components = both.mixture._replace(
        probability=curve.per_lane(np.eye(len(problem.search.offsets))[0]),
        latent=mixture_of(problem, weight[:1], one, one.level).latent,
        variance_factor=ridge.variance_factor,
    )
    mixtures = [  # in the order of the term's alternatives
        in_mixture(separate, 1.0),
        in_mixture(
            both._replace(mixture=by_components, variance=ridge.variance),
            term.setting("learning_factor"),
        ),
        in_mixture(both, term.setting("learning_factor")),
    ]
    scales = jnp.stack([jnp.zeros_like(ridge.variance), ridge.variance**-0.5, both.variance**-0.5])
    kept = {
        **choices.latent,
        "shared_scale": jnp.nan_to_num(scales),
        "shared_scores": ridge.scores[None],
        "shared_departure": departure[None],
        "shared_unusual": unusual[None],
        "shared_evidence": evidence[None],
    }
    log_prior = jax.nn.log_softmax(choices.log_prior, axis=0)
    return _joined(mixtures, weight / total(weight), kept), jax.nn.logsumexp(
        evidence + log_prior, axis=0
    )

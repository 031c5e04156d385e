"""One curve, given what its batch shares: three fits, weighted by their evidence.

The first is the curve's separate fit. The second has the mean and the components alone, so it needs
no flat prior, and can fit a single point. The third adds a spline of the curve's own, whose λ is
searched for with the components in the model.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.inference import laplace
from bassjax.inference.fixed_point import iterate
from bassjax.linalg.loops import total
from bassjax.model.curve import Points, Scalar
from bassjax.model.mixture import Mixture, mixture_of
from bassjax.model.parts import Latent
from bassjax.model.problem import Hyper, Problem
from bassjax.model.shared_curves import BOTH, COMPONENTS, SEPARATE
from bassjax.model.structured import StructuredProblem
from bassjax.model.terms.shared import Shared
from bassjax.options.settings import Laplace

_FEWEST_FOR_A_SPLINE = 4
_NEGLIGIBLE = 1e-3  # a fit's weight
# None of the three models is exactly true, and then evidence is far too sure of the least wrong
# one. A fractional power of it averages them where they predict about as well.
EVIDENCE_POWER = 0.25
# Of the components' weight, this much goes to the fit with a spline too: where a curve was not
# observed, no evidence can show that it keeps to the components.
_KEPT_FOR_SPLINE = 0.15
_LEADING = 3  # components
# The spline fits have Jeffreys's prior for the noise. To compare their evidence, it is spread over
# this range of the log variance, and their line over this many of the population's sds.
_LOG_VARIANCE_RANGE, _LINE_WIDTH = 4.0, 1.5
# A departure of this many noise variances, in all, is one that noise alone could give.
_CHANCE_DEPARTURE = 10.0
_UNUSUAL_DENSITY = 0.03 / 8  # their prior share, over a range of 8 in the log of the departure


class _ByComponents(NamedTuple):
    latent: Latent
    variance: Scalar  # of the noise
    log_evidence: Scalar
    mean: Points
    scores: Array
    inflation: Scalar


def _by_components(problem: StructuredProblem, term: Shared, start: Hyper) -> _ByComponents:
    """The noise variance has the batch's prior, and is found with the other latent variables."""
    curve, known = problem.curve, problem.noise.level.known
    (prior_variance, prior_df), zero = term.noise_prior, curve.zeros()
    first = problem.noise_variance(start, zero) if known else prior_variance

    def step(before: _ByComponents) -> _ByComponents:
        variance = before.variance
        hyper = start._replace(latent=before.latent | {"shared_scale": variance**-0.5})
        posterior = problem.posterior(hyper, spline=False)
        smoothed, scores = posterior.smoothed(), posterior.joined.combination[1:, 0]
        misfit = problem.with_rounding(hyper, smoothed.misfit)
        log_precision = total(jnp.log(jnp.where(curve.observed, problem.precision(hyper), 1)))
        log_evidence = log_precision - smoothed.log_det - misfit / variance
        log_evidence -= curve.n * (jnp.log(2 * math.pi * variance) + 2 * curve.log_scale)
        log_evidence = log_evidence / 2 + problem.parts.log_prior(hyper.latent)
        hyper, inflation = laplace.update_latent(problem, hyper, smoothed, 1 / variance)
        scores, df = -scores / jnp.sqrt(variance), prior_df + curve.n - posterior.column_dof()
        if not known:
            ratio = prior_variance / variance
            log_evidence += (prior_df * (jnp.log(ratio) + 1 - ratio) + jnp.log(prior_df / df)) / 2
            squares = misfit - variance * jnp.sum(scores**2)
            variance = (prior_df * prior_variance + jnp.maximum(squares, 0)) / df
            inflation *= 1 + 2 / df
        return _ByComponents(hyper.latent, variance, log_evidence, smoothed.mean, scores, inflation)

    scores = curve.zeros(problem.model.column_count)
    begin = _ByComponents(start.latent, first, zero, jnp.zeros_like(curve.y), scores, zero)
    return iterate(step, begin, 2 * problem.search.steps - 2)


def _line_log_density(problem: Problem, term: Shared, fit: _ByComponents, mean: Points) -> Scalar:
    """A spline's evidence leaves out the curve's level and slope, which have a flat prior. This is
    their density, as a bivariate Student's t about those of the population."""
    curve, unit = problem.curve, fit.latent | {"shared_scale": jnp.ones_like(fit.variance)}
    flat = curve.observed / jnp.sqrt(curve.n)
    tilted = curve.observed * (curve.position - total(flat**2 * curve.position))
    line = jnp.stack([flat, tilted / jnp.sqrt(total(tilted**2))])
    loadings = line @ term.columns(unit).value
    x, y = line @ (mean - term.known_curve(unit).value[:, 0])
    (a, b), (_, d) = _LINE_WIDTH**2 * (
        loadings @ loadings.T + fit.variance * jnp.eye(2, dtype=x.dtype)
    )
    determinant = jnp.maximum(a * d - b * b, fit.variance * (a + d))
    distance = jnp.maximum(d * x * x - 2 * b * x * y + a * y * y, 0) / determinant
    log_density = -jnp.log(2 * math.pi * jnp.sqrt(determinant)) - 2 * jnp.log1p(distance / 2)
    return log_density - 2 * curve.log_scale


def _departure(squares: Scalar, scores: Array) -> Scalar:
    """How far a curve is from the population, given what its own spline adds, in noise variances.

    Straight components miss a curved family by the square of the distance from its mean. So a
    curve that is merely far out is allowed more, unless it is very far.
    """
    distance = jnp.sum(scores[:_LEADING] ** 2)
    allowed = jnp.maximum(distance / _LEADING, 1) ** 2
    return jnp.log(
        _CHANCE_DEPARTURE
        + (jnp.nan_to_num(squares) + jnp.sum(scores[_LEADING:] ** 2)) / allowed
        + distance**2 / 20
    )


def _unusual(term: Shared, departure: Scalar) -> Scalar:
    """The probability of a departure that is not of the batch's usual, log-normal, size."""
    median, spread = term.usual_departure
    z = jnp.maximum(departure - median, 0) / spread
    return jax.nn.sigmoid(z**2 / 2 + jnp.log(_UNUSUAL_DENSITY * math.sqrt(2 * math.pi) * spread))


def _joined(mixtures: list[Mixture], weight: Array, flags: Latent) -> Mixture:
    """A fit that has no weight may have failed, and must not leave NaN in an average."""
    level, log_range, field, latent, variance, probability = jax.tree.map(
        lambda *x: jnp.nan_to_num(jnp.concatenate(x), posinf=0, neginf=0),
        *(
            (x.level, x.log_range, x.field, x.latent, x.variance, w * x.probability)
            for x, w in zip(mixtures, weight, strict=True)
        ),
    )
    inflation = weight @ jnp.nan_to_num(jnp.stack([x.inflation for x in mixtures]))
    return Mixture(
        probability,
        level,
        log_range,
        field,
        latent | flags,
        mixtures[0].segments,
        inflation,
        variance,
    )


def infer(problem: Problem, settings: Laplace) -> tuple[Mixture, Scalar]:
    assert isinstance(problem, StructuredProblem)
    (term,), curve = problem.terms, problem.curve
    assert isinstance(term, Shared)
    enough = (curve.n >= _FEWEST_FOR_A_SPLINE) & (jnp.max(curve.position * curve.observed) > 0)

    alone = Problem(replace(problem.spec, share=False, population=None), curve, problem.schedule)
    separate, separate_evidence = laplace.infer(alone, settings)
    hyper = separate.mean_hyper(alone)
    smoothed = alone.smooth(hyper)
    separate_noise = alone.noise_variance(hyper, smoothed.misfit, separate.variance[0])

    # A separate fit has already found the outliers, and where to linearise a link.
    latent = problem.parts.start()
    latent |= {name: jnp.where(enough, x, latent[name]) for name, x in hyper.latent.items()}
    # The search for the curve's own λ starts there too: from a stiff one it would see no gradient.
    level, field = jax.tree.map(lambda x: jnp.where(enough, x, 0), (hyper.level, hyper.field))
    start = Hyper(level, field, latent)
    fit = _by_components(problem, term, start)

    scale = jnp.minimum(fit.variance, separate_noise) ** -0.5
    steps = settings.steps or min(problem.search.steps, 4)
    both, both_evidence = laplace.infer(
        problem,
        Laplace(nodes=1, steps=steps),
        start._replace(latent=latent | {"shared_scale": scale}),
    )
    hyper = both.mean_hyper(problem)
    both_mean, both_noise = problem.smooth(hyper).mean, hyper.latent["shared_scale"] ** -2
    squares = total(problem.as_gaussian(hyper)[0] * (both_mean - fit.mean) ** 2)
    departure = _departure(jnp.where(enough, squares / both_noise, 0), fit.scores)

    proper = _line_log_density(problem, term, fit, smoothed.mean)
    proper -= 0 if problem.noise.level.known else math.log(_LOG_VARIANCE_RANGE)
    evidence = jnp.stack([separate_evidence + proper, fit.log_evidence, both_evidence + proper])
    possible = jnp.stack([enough, jnp.ones_like(enough), enough]) & jnp.isfinite(evidence)
    evidence, choices = jnp.where(possible, evidence, -jnp.inf), term.alternatives()
    weight = jax.nn.softmax(EVIDENCE_POWER * evidence + choices.log_prior)
    moved = _KEPT_FOR_SPLINE * weight[COMPONENTS] * possible[BOTH]
    weight += moved * (
        np.eye(3, dtype=moved.dtype)[BOTH] - np.eye(3, dtype=moved.dtype)[COMPONENTS]
    )
    weight = jnp.where(weight < _NEGLIGIBLE, 0, weight)

    one = jax.tree.map(lambda x: x[None], start._replace(latent=fit.latent))
    components = both._replace(
        probability=jnp.eye(len(both.probability), dtype=problem.dtype)[0],
        latent=mixture_of(problem, weight[:1], one, both.log_range[0]).latent,
        inflation=fit.inflation * term.learning_inflation,
        variance=fit.variance + 0 * separate.probability,
    )
    separate = separate._replace(
        latent=separate.latent | {name: x[None] for name, x in term.start().items()},
        variance=separate_noise + 0 * separate.probability,
    )
    both = both._replace(
        inflation=both.inflation * term.learning_inflation,
        variance=both_noise + 0 * separate.probability,
    )
    scales = jnp.nan_to_num(jnp.stack([0 * fit.variance, fit.variance**-0.5, both_noise**-0.5]))
    reported = {
        "scores": fit.scores,
        "unusual": _unusual(term, departure),
        "departure": departure,
        "evidence": evidence,
    }
    flags = choices.latent | {"shared_scale": scales}
    flags |= {f"shared_{name}": x[None] for name, x in reported.items()}
    by_kind = {SEPARATE: separate, COMPONENTS: components, BOTH: both}
    mixture = _joined([by_kind[k] for k in range(3)], weight / weight.sum(), flags)
    return mixture, jax.nn.logsumexp(evidence + jax.nn.log_softmax(choices.log_prior))

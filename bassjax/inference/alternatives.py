"""`laplace` for each of a few values of some latent variables, averaged by their evidence."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bassjax.inference import laplace
from bassjax.model.curve import Scalar
from bassjax.model.mixture import Mixture
from bassjax.model.parts import Alternatives, Latent
from bassjax.model.problem import Hyper, Problem
from bassjax.options.settings import Laplace

# Which of `laplace`'s components each of five equally likely scenarios takes.
_SHARES = (0, 1, 0, 2, 0)


def _variances(problem: Problem, mixture: Mixture) -> Array:
    """The noise's, and the curve's on average."""
    hyper = mixture.mean_hyper(problem)
    smoothed = problem.smooth(hyper)
    typical = jnp.mean(smoothed.variance, where=problem.curve.observed)
    return problem.noise_variance(hyper, smoothed.misfit) * jnp.stack(
        [jnp.ones_like(typical), typical]
    )


def infer(problem: Problem, settings: Laplace, given: Alternatives) -> tuple[Mixture, Scalar]:
    # All start from the first one's λ, which takes every wiggle for signal.
    start, tuning = laplace.first_guess(problem), problem.search

    levels = None
    if given.roughest_start is not None:
        limits = given.roughest_start + problem.likelihood.screening_shift(start.latent)
        levels = jnp.minimum(start.level, limits)

    def one(own: tuple[Latent, Scalar | None]) -> tuple[Mixture, Scalar, Scalar | None]:
        level = start.level if own[1] is None else own[1]
        fit = laplace.infer(problem, settings, Hyper(level, start.field, start.latent | own[0]))
        return *fit, _variances(problem, fit[0]) if given.caution else None

    fits, log_evidence, variances = lax.map(one, (given.latent, levels))
    log_mass = jnp.nan_to_num(log_evidence + given.log_prior, nan=-jnp.inf)
    log_evidence, posterior, widening = (
        jax.nn.logsumexp(log_mass),
        jax.nn.softmax(log_mass),
        jnp.ones((), log_mass.dtype),
    )
    if variances is not None:
        noise, variance = jnp.nan_to_num(variances, posinf=0).T
        log_mass -= given.caution * noise
        wanted, posterior = posterior @ variance, jax.nn.softmax(log_mass)
        widening = jnp.maximum(wanted / (posterior @ variance), 1)
    log_mass, kept = lax.top_k(log_mass, min(len(log_mass), tuning.most_alternatives))
    # One that failed has no weight, but must not leave NaN in an average either.
    weight = jax.nn.softmax(log_mass, where=log_mass > log_mass[0] - tuning.negligible_log_odds)
    fits = jax.tree.map(lambda x: x[jnp.where(weight > 0, kept, kept[0])], fits)

    count = tuning.scenarios
    taken = np.resize(_SHARES, count) if count else np.arange(len(tuning.offsets))
    probability = jnp.full(count, 1 / count, weight.dtype) if count else fits.probability
    level, log_range, field, variance = jax.tree.map(
        lambda x: lax.collapse(x[:, taken], 0, 2),
        (fits.level, fits.log_range, fits.field, fits.variance),
    )
    phase = jnp.tile((jnp.arange(len(taken), dtype=weight.dtype) + 0.5) / len(taken), len(weight))
    latent = problem.parts.settled({k: x[:, 0] for k, x in fits.latent.items()}, phase, posterior)
    probability = jnp.ravel(weight[:, None] * probability)
    inflation = widening * (weight @ fits.inflation)
    mixture = Mixture(
        probability, level, log_range, field, latent, problem.segments, inflation, variance
    )
    return mixture, log_evidence

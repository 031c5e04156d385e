"""`laplace` for each of a few values of some latent variables, averaged by their evidence."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from bassjax.backend.loops.scans import for_each
from bassjax.inference import laplace
from bassjax.linalg.sums import total
from bassjax.model import corrections
from bassjax.model.core.curve import Scalar
from bassjax.model.core.mixture import Mixture, average
from bassjax.model.core.problem import Hyper, Problem
from bassjax.model.parts import Alternatives, Latent
from bassjax.options.settings import Laplace

# Which of `laplace`'s components each of five equally likely scenarios takes.
_SHARES = (0, 1, 0, 2, 0)


def _variances(problem: Problem, mixture: Mixture) -> tuple[Scalar, Scalar]:
    """The noise's, and the curve's on average."""
    hyper = mixture.mean_hyper(problem)
    smoothed = problem.smooth(hyper)
    noise = problem.noise_variance(hyper, smoothed.misfit)
    return noise, noise * total(smoothed.variance * problem.curve.observed) / problem.curve.n


def _chosen(values: Array, which: Int[Array, "kept *#lanes"]) -> Array:
    """Each curve's own rows."""
    which = jnp.expand_dims(which, range(1, 1 + values.ndim - which.ndim))
    return jnp.take_along_axis(values, which, axis=0, mode="promise_in_bounds")


def infer(problem: Problem, settings: Laplace, given: Alternatives) -> tuple[Mixture, Scalar]:
    # All start from the first one's λ, which takes every wiggle for signal.
    start, tuning, curve = laplace.first_guess(problem), problem.search, problem.curve

    levels = None
    if given.roughest_start is not None:
        limits = given.roughest_start + problem.likelihood.screening_shift(start.latent)
        levels = jnp.minimum(start.level, limits)

    def one(own: tuple[Latent, Scalar | None]) -> tuple[Mixture, Scalar, tuple[Scalar, ...] | None]:
        level = start.level if own[1] is None else own[1]
        fit = laplace.infer(problem, settings, Hyper(level, start.field, start.latent | own[0]))
        return *fit, _variances(problem, fit[0]) if given.noise_penalty else None

    fits, log_evidence, variances = for_each(one, (given.latent, levels), problem.schedule)
    log_mass = jnp.nan_to_num(log_evidence + given.log_prior, nan=-jnp.inf)
    log_evidence, posterior = jax.nn.logsumexp(log_mass, axis=0), jax.nn.softmax(log_mass, axis=0)
    widening = jnp.ones_like(log_evidence)
    if variances is not None:
        noise, variance = (jnp.nan_to_num(x, posinf=0) for x in variances)
        log_mass -= given.noise_penalty * noise
        wanted, posterior = average(posterior, variance), jax.nn.softmax(log_mass, axis=0)
        widening = corrections.unpenalised_factor(wanted, average(posterior, variance))
    best, kept = (x.T for x in lax.top_k(log_mass.T, min(len(log_mass), tuning.most_alternatives)))
    # One that failed has no weight, but must not leave NaN in an average either.
    weight = jax.nn.softmax(best, axis=0, where=best > best[0] - tuning.negligible_log_odds)
    fits = jax.tree.map(partial(_chosen, which=jnp.where(weight > 0, kept, kept[0])), fits)

    count = tuning.scenarios
    taken = np.resize(_SHARES, count) if count else np.arange(len(tuning.offsets))
    probability = curve.per_lane(np.full(count, 1 / count)) if count else fits.probability
    level, log_range, field, variance = jax.tree.map(
        lambda x: lax.collapse(x[:, taken], 0, 2),
        (fits.level, fits.log_range, fits.field, fits.variance),
    )
    phase = curve.per_lane(np.tile((np.arange(len(taken)) + 0.5) / len(taken), len(weight)))
    latent = problem.parts.settled({k: x[:, 0] for k, x in fits.latent.items()}, phase, posterior)
    probability = lax.collapse(weight[:, None] * probability, 0, 2)
    variance_factor = widening * average(weight, fits.variance_factor)
    mixture = Mixture(
        probability, level, log_range, field, latent, problem.segments, variance_factor, variance
    )
    return mixture, log_evidence

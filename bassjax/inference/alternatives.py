"""`laplace` for each of a few values of some latent variables, averaged by their evidence."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from bassjax.backend.loops.scans import for_each
from bassjax.inference import laplace
from bassjax.linalg.sums import totals
from bassjax.model import corrections
from bassjax.model.core.curve import Scalar
from bassjax.model.core.mixture import Mixture, average
from bassjax.model.core.problem import Hyper, Problem
from bassjax.model.parts import Alternatives, Latent
from bassjax.options.settings import Laplace

# Which of `laplace`'s components each of five equally likely scenarios takes.
_SHARES = (0, 1, 0, 2, 0)
_LEAST_LOG_WEIGHT = -30.0


def _moments(problem: Problem, mixture: Mixture) -> tuple[Scalar, ...]:
    """The noise's variance. Then, on average, the curve's variance, the squared residual, and the
    product of three residuals in a row."""
    hyper, curve = mixture.mean_hyper(problem), problem.curve
    smoothed = problem.smooth(hyper)
    noise = problem.noise_variance(hyper, smoothed.misfit)
    (residual,) = curve.by_rank(((curve.y - smoothed.mean) * jnp.sqrt(curve.p))[None], 0)
    triples = jnp.zeros_like(residual).at[2:].set(residual[2:] * residual[1:-1] * residual[:-2])
    sums = totals(noise * smoothed.variance * curve.observed, residual**2, triples)
    return noise, *(x / curve.n for x in sums)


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
        return *fit, _moments(problem, fit[0]) if given.noise_penalty else None

    fits, log_evidence, moments = for_each(one, (given.latent, levels), problem.schedule)
    log_mass = jnp.nan_to_num(log_evidence + given.log_prior, nan=-jnp.inf)
    log_evidence = jax.nn.logsumexp(log_mass, axis=0)
    log_posterior = unpenalised = log_mass - log_evidence
    widening = jnp.ones_like(log_evidence)
    if moments is not None:
        noise, variance, second, third = (jnp.nan_to_num(x, posinf=0) for x in moments)
        log_mass -= corrections.peaks_in_noise(second, third, curve.n)
        unpenalised, log_posterior = (
            jax.nn.log_softmax(x, axis=0)
            for x in (log_mass, log_mass - given.noise_penalty * noise)
        )
        variances = (average(jnp.exp(x), variance) for x in (unpenalised, log_posterior))
        widening = corrections.unpenalised_factor(*variances)
    most = min(len(log_mass), tuning.most_alternatives)
    best, kept = (x.T for x in lax.top_k(jnp.maximum(log_posterior, unpenalised).T, most))
    # One that failed has no weight, but must not leave NaN in an average either.
    counts = best > best[0] - tuning.negligible_log_odds
    fits = jax.tree.map(partial(_chosen, which=jnp.where(counts, kept, kept[0])), fits)
    # Components of no weight are never swept, so any that a new observation needs keep a little.
    weight, unpenalised = (
        jax.nn.softmax(jnp.maximum(_chosen(x, kept), _LEAST_LOG_WEIGHT), axis=0, where=counts)
        for x in (log_posterior, unpenalised)
    )

    count = tuning.scenarios
    taken = np.resize(_SHARES, count) if count else np.arange(len(tuning.offsets))
    probability = curve.per_lane(np.full(count, 1 / count)) if count else fits.probability
    level, log_range, field, variance = jax.tree.map(
        lambda x: lax.collapse(x[:, taken], 0, 2),
        (fits.level, fits.log_range, fits.field, fits.variance),
    )
    phase = curve.per_lane(np.tile((np.arange(len(taken)) + 0.5) / len(taken), len(weight)))
    latent = {name: x[:, 0] for name, x in fits.latent.items()}
    latent = problem.parts.settled(latent, phase, jnp.exp(log_posterior))
    if moments is not None:
        latent["unpenalised_probability"] = lax.collapse(unpenalised[:, None] * probability, 0, 2)
    probability = lax.collapse(weight[:, None] * probability, 0, 2)
    variance_factor = widening * average(weight, fits.variance_factor)
    mixture = Mixture(
        probability, level, log_range, field, latent, problem.segments, variance_factor, variance
    )
    return mixture, log_evidence

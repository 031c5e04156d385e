"""`laplace` for each of a few values of some latent variables, averaged by their evidence."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bassjax.inference import laplace
from bassjax.model.curve import Scalar
from bassjax.model.mixture import Mixture
from bassjax.model.observations.interface import Alternatives, Latent
from bassjax.model.problem import Problem
from bassjax.options.settings import Laplace

MOST_KEPT = 4
_NEGLIGIBLE = 16.0  # log odds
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
    start = laplace.first_guess(problem)

    def one(latent: Latent) -> tuple[Mixture, Scalar, Scalar | None]:
        found = laplace.infer(problem, settings, start._replace(latent=start.latent | latent))
        return *found, _variances(problem, found[0]) if given.caution else None

    found, log_evidence, variances = lax.map(one, given.latent)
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
    log_mass, kept = lax.top_k(log_mass, min(len(log_mass), MOST_KEPT))
    # One that failed has no weight, but must not leave NaN in an average either.
    weight = jax.nn.softmax(log_mass, where=log_mass > log_mass[0] - _NEGLIGIBLE)
    found = jax.tree.map(lambda x: x[jnp.where(weight > 0, kept, kept[0])], found)

    count = problem.observations.scenarios
    own = np.resize(_SHARES, count) if count else np.arange(len(laplace.OFFSETS))
    probability = jnp.full(count, 1 / count, weight.dtype) if count else found.probability
    level, outer, field, variance = jax.tree.map(
        lambda x: lax.collapse(x[:, own], 0, 2),
        (found.level, found.outer, found.field, found.variance),
    )
    phase = jnp.tile((jnp.arange(len(own), dtype=weight.dtype) + 0.5) / len(own), len(weight))
    latent = problem.observations.settled(
        {k: x[:, 0] for k, x in found.latent.items()}, phase, posterior
    )
    probability = jnp.ravel(weight[:, None] * probability)
    inflation = widening * (weight @ found.inflation)
    mixture = Mixture(
        probability, level, outer, field, latent, problem.segments, inflation, variance
    )
    return mixture, log_evidence

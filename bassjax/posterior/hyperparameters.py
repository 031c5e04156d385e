"""The mixture's hyperparameters, in the data's units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem

HERMITE = np.polynomial.hermite_e.hermegauss(5)
OWN_PROBABILITY = "/probability"  # after the name of values that are not the components'


def hyperparameters(problem: Problem, mixture: Mixture) -> dict[str, Array]:
    """Each component's values, and `noise_sd` at five Gauss-Hermite points of its log τ."""
    curve, (offset, sd) = problem.curve, problem.observations.log_variance_spread()
    log_variance = jnp.log(mixture.variance)[:, None] + curve.log_noise_unit + offset
    log_variance += sd * jnp.asarray(HERMITE[0], problem.dtype)
    log_lambda = curve.log_lambda_unit - mixture.level[:, None]
    found = {"noise_sd": jnp.exp(log_variance / 2), "log_lambda": log_lambda}
    for name, values in problem.observations.reported(mixture.latent).items():
        found[name] = mixture.each(values)
    for name, pair in problem.observations.reported_apart(mixture.latent).items():
        found[name], found[name + OWN_PROBABILITY] = pair
    if mixture.field is not None:
        used = jnp.arange(problem.size) <= mixture.segments
        found["log_lambda"] = jnp.where(used, log_lambda - mixture.field, jnp.nan)
        found["range"], found["spread"] = jax.vmap(problem.prior.range_and_sd)(mixture.outer)
    return found

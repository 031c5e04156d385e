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
    curve, (offset, sd) = problem.curve, problem.noise.level.log_variance_spread()
    log_variance = jnp.log(mixture.variance)[:, None] + curve.log_noise_unit + offset
    log_variance += sd * jnp.asarray(HERMITE[0], problem.dtype)
    log_lambda = curve.log_lambda_unit - mixture.level[:, None]
    table = {"log_lambda": log_lambda}
    if problem.likelihood.has_noise_level:
        table["noise_sd"] = jnp.exp(log_variance / 2)
    for name, (values, probability) in problem.parts.reported(mixture.latent).items():
        if probability is None:
            table[name] = mixture.each(values)
        else:
            table[name], table[name + OWN_PROBABILITY] = values, probability
    if mixture.field is not None:
        used = jnp.arange(problem.size) <= mixture.segments
        table["log_lambda"] = jnp.where(used, log_lambda - mixture.field, jnp.nan)
        table["range"], table["spread"] = jax.vmap(problem.prior.range_and_sd)(mixture.log_range)
    return table

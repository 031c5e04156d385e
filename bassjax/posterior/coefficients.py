"""The effects of the covariates.

What smoothing leaves of the trend biases the effect of a covariate that follows it (Rice, 1986). A
rougher spline has little of that bias, so the difference between the two joins the sd.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem
from bassjax.model.structured import StructuredProblem
from bassjax.posterior.moments import blend

_ROUGHER = 3.0  # in log λ, which about halves the bandwidth


def coefficients(problem: Problem, mixture: Mixture) -> Float[Array, "2 covariates *#lanes"]:
    """Their means and sds, on the standardised spline, for one unit of each covariate."""
    assert isinstance(problem, StructuredProblem)
    term = next(term for term in problem.terms if term.belongs_to == "covariates")

    def one(shift: Array, k: Array) -> tuple[Array, Array, None, None]:
        hyper = mixture.component(problem, k)
        every = problem.posterior(hyper._replace(level=hyper.level + shift)).coefficients()
        assert every is not None
        mean, variance = (x[problem.parts.columns[term]] for x in every)
        scale, noise = hyper.latent["covariate_scale"], mixture.variance[k] * mixture.inflation
        return scale * mean, scale**2 * variance * noise, None, None

    zeros = problem.curve.zeros(len(problem.spec.covariates))
    (mean, rougher), (variance, _) = lax.map(
        lambda shift: blend(mixture.probability, partial(one, shift), zeros, None)[:2],
        jnp.array([0, _ROUGHER], problem.dtype),
    )
    sd = jnp.sqrt(variance + (rougher - mean) ** 2)
    return jnp.stack([mean, sd]) / term.prepared_array("covariate_sd")

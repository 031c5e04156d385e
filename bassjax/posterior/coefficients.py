"""The effects of the covariates."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem
from bassjax.model.structured import StructuredProblem
from bassjax.posterior.moments import blend


def coefficients(problem: Problem, mixture: Mixture) -> Float[Array, "2 covariates *#lanes"]:
    """Their means and sds, on the standardised spline, for one unit of each covariate."""
    assert isinstance(problem, StructuredProblem)
    term = next(term for term in problem.terms if term.belongs_to == "covariates")

    def one(k: Array) -> tuple[Array, Array, None, None]:
        hyper = mixture.component(problem, k)
        every = problem.posterior(hyper).coefficients()
        assert every is not None
        mean, variance = (x[problem.parts.columns[term]] for x in every)
        scale, noise = hyper.latent["covariate_scale"], mixture.variance[k] * mixture.inflation
        return scale * mean, scale**2 * variance * noise, None, None

    zeros = problem.curve.zeros(len(problem.spec.covariates))
    mean, variance, *_ = blend(mixture.probability, one, zeros, None)
    return jnp.stack([mean, jnp.sqrt(variance)]) / term.prepared_array("covariate_sd")

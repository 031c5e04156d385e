"""The model's own parameters: hyperparameters, covariates' effects and jumps."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bassjax.backend.kernel import Workload
from bassjax.data.standardise import Scaling
from bassjax.model import corrections
from bassjax.model.core import basis
from bassjax.model.core.mixture import Mixture
from bassjax.model.core.problem import Problem
from bassjax.model.core.structured import StructuredProblem
from bassjax.posterior.moments import blend
from bassjax.posterior.query import Query, QueryInputs, Selection
from bassjax.support.arrays import AnyArray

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


def coefficients(problem: Problem, mixture: Mixture) -> Float[Array, "2 covariates *#lanes"]:
    """The coefficients' means and sds on the standardised spline, per unit of each covariate."""
    assert isinstance(problem, StructuredProblem)
    term = next(term for term in problem.terms if term.belongs_to == "covariates")

    def one(shift: Array, k: Array) -> tuple[Array, Array, None, None]:
        hyper = mixture.component(problem, k)
        every = problem.posterior(hyper._replace(level=hyper.level + shift)).coefficients()
        assert every is not None
        mean, variance = (x[problem.parts.columns[term]] for x in every)
        scale = hyper.latent["covariate_scale"]
        noise = mixture.variance[k] * mixture.variance_factor
        return scale * mean, scale**2 * variance * noise, None, None

    zeros = problem.curve.zeros(len(problem.spec.covariates))
    (mean, rougher), (variance, _) = lax.map(
        lambda shift: blend(mixture.probability, partial(one, shift), zeros, None)[:2],
        jnp.array([0, corrections.ROUGHER_FOR_COVARIATES], problem.dtype),
    )
    sd = jnp.sqrt(variance + (rougher - mean) ** 2)
    return jnp.stack([mean, sd]) / term.prepared_array("covariate_sd")


@dataclass(frozen=True)
class AskJumps(Query[tuple[AnyArray, ...]]):
    """Asks, in the order of t, for each observation's place, and the probability and the mean size
    of a jump in the gap that follows. NaN in place of any other point."""

    def answer(self, problem: Problem, given: QueryInputs) -> tuple[AnyArray, ...]:
        curve, latent = problem.curve, given.mixture.mean_hyper(problem).latent
        answer = curve.position * curve.extent, latent["jump_probability"], latent["jump_mean"]
        return tuple(jnp.where(curve.observed, x, jnp.nan) for x in answer)

    def restore(
        self, answer: tuple[AnyArray, ...], scaling: Scaling, selection: Selection
    ) -> tuple[AnyArray, ...]:
        t, probability, mean = (scaling.blank(x[:, : selection.stop]) for x in answer)
        return scaling.first + t * scaling.spacing, probability, mean * scaling.scale


@dataclass(frozen=True)
class AskCoefficients(Query[AnyArray]):
    """The covariates' means, and then their sds."""

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=components / 12)

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        return coefficients(problem, given.mixture)

    def restore(self, answer: AnyArray, scaling: Scaling, selection: Selection) -> AnyArray:
        return scaling.blank(scaling.to_data_units(answer, 0, shift=False).astype(selection.dtype))


@dataclass(frozen=True)
class AskHyperparameters(Query[dict[str, Array]]):
    knots: int | None

    def answer(self, problem: Problem, given: QueryInputs) -> dict[str, Array]:
        return hyperparameters(problem, given.mixture)

    def restore(
        self, answer: dict[str, Array], scaling: Scaling, selection: Selection
    ) -> dict[str, Array]:
        knots = self.knots or basis.knots_for(selection.stop)
        return jax.tree.map(
            scaling.blank, answer | {"log_lambda": answer["log_lambda"][..., :knots]}
        )

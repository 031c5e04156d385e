"""Each observation against the fit without it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from bassjax.data.standardise import Scaling
from bassjax.model.core.curve import Points
from bassjax.model.core.mixture import Mixture, curve_state
from bassjax.model.core.problem import TRIALS_AT_ONCE, Problem
from bassjax.posterior.query import Query, QueryInputs, Selection
from bassjax.support.arrays import AnyArray


def leave_one_out(problem: Problem, mixture: Mixture) -> tuple[Points, Points, Points]:
    """Each observation's residual from the fit without it, that residual's sd (its scale, for
    Student errors) and its log predictive density.

    Leaving a point out also reweights the components, by 1/(its density under each).
    """
    curve, variances, pattern = problem.curve, mixture.variance, problem.noise.pattern

    def one(k: Array) -> tuple[Points, Points, Points]:
        hyper = mixture.component(problem, k)._replace(noise_floor_ratio=None)
        kicks_variance = variances[k] / (
            1 if mixture.noise_floor_ratio is None else mixture.noise_floor_ratio[k]
        )
        state = curve_state(problem, hyper, problem.marginals(hyper).left_out)
        noise = variances[k] * pattern.shape(hyper.latent)
        noise /= jnp.where(curve.observed, curve.p, 1)
        noise *= pattern.independent_share(hyper.latent)
        # The curve plus correlated noise is as certain, whichever of the two takes a wiggle.
        variance_factor = (
            mixture.variance_factor if pattern.correlation(hyper.latent) is None else 1
        )
        spread = state.ww * kicks_variance * variance_factor
        return problem.likelihood.predicted(hyper.latent, state.w, spread, noise)

    residuals, spreads, log_densities = problem.for_each(
        one, jnp.arange(len(variances)), TRIALS_AT_ONCE
    )
    alive = mixture.probability[:, None] > 0
    log_weights = jnp.where(alive, jnp.log(mixture.probability)[:, None] - log_densities, -jnp.inf)
    weights = jax.nn.softmax(log_weights, axis=0)
    residual = jnp.sum(weights * residuals, axis=0, where=alive)
    variance = jnp.sum(weights * (spreads + (residuals - residual) ** 2), axis=0, where=alive)
    log_density = -logsumexp(log_weights, axis=0) - curve.log_scale  # in y's units
    results = (residual, jnp.sqrt(variance), log_density)
    return jax.tree.map(lambda x: jnp.where(curve.observed, x, jnp.nan), results)


@dataclass(frozen=True)
class AskLeaveOneOut(Query[tuple[AnyArray, ...]]):
    def values_held(self, components: int, width: int) -> int:
        return (8 * components + 256) * width  # Student's density is a quadrature

    def answer(self, problem: Problem, given: QueryInputs) -> tuple[AnyArray, ...]:
        return leave_one_out(problem, given.mixture)

    def restore(
        self, answer: tuple[AnyArray, ...], scaling: Scaling, selection: Selection
    ) -> tuple[AnyArray, ...]:
        residual, sd, log_density = answer
        scaled = residual * scaling.response_unit, sd * scaling.response_unit, log_density
        return tuple(selection.of(x, scaling) for x in scaled)

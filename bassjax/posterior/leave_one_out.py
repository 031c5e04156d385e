"""Each observation against the fit without it."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from bassjax.model import conditional
from bassjax.model.curve import Points
from bassjax.model.mixture import Mixture
from bassjax.model.problem import TRIALS_AT_ONCE, Problem


def leave_one_out(problem: Problem, mixture: Mixture) -> tuple[Points, Points, Points]:
    """Each observation's residual from the fit without it, that residual's sd (its scale, for
    Student errors) and its log predictive density.

    Leaving a point out also reweights the components, by 1/(its density under each).
    """
    curve, variances, pattern = problem.curve, mixture.variance, problem.noise.pattern

    def one(k: Array) -> tuple[Points, Points, Points]:
        hyper = mixture.component(problem, k)._replace(excess=None)
        kicks_variance = variances[k] / (1 if mixture.excess is None else mixture.excess[k])
        state = conditional.curve_state(problem, hyper, problem.marginals(hyper).left_out)
        noise = variances[k] * pattern.shape(hyper.latent)
        noise /= jnp.where(curve.observed, curve.p, 1)
        noise *= pattern.independent_share(hyper.latent)
        # The curve plus correlated noise is as certain, whichever of the two takes a wiggle.
        inflation = mixture.inflation if pattern.correlation(hyper.latent) is None else 1
        spread = state.ww * kicks_variance * inflation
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

"""Each observation against the fit without it."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from bassjax.model import conditional
from bassjax.model.curve import Points
from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem


def leave_one_out(problem: Problem, mixture: Mixture) -> tuple[Points, Points, Points]:
    """Each observation's residual from the fit without it, that residual's sd (its scale, for
    Student errors) and its log predictive density.

    Leaving a point out also reweights the components, by 1/(its density under each).
    """
    curve, variances, observations = problem.curve, mixture.variance, problem.observations

    def one(k: Array) -> tuple[Points, Points, Points]:
        hyper = mixture.component(problem, k)._replace(excess=None)
        kicks_variance = variances[k] / (1 if mixture.excess is None else mixture.excess[k])
        state = conditional.curve_state(problem, hyper, problem.marginals(hyper).left_out)
        noise = variances[k] * observations.noise_shape(hyper.latent)
        noise /= jnp.where(curve.observed, curve.p, 1)
        structure = observations.structure(hyper.latent)
        noise *= structure.independent
        # Curve and wander together are as certain, whichever of them takes a wiggle.
        spread = state.ww * kicks_variance * (1 if structure.wander else mixture.inflation)
        return observations.predicted(hyper.latent, state.w, spread, noise)

    residuals, spreads, log_densities = lax.map(one, jnp.arange(len(variances)))
    alive = mixture.probability[:, None] > 0
    log_weights = jnp.where(alive, jnp.log(mixture.probability)[:, None] - log_densities, -jnp.inf)
    weights = jax.nn.softmax(log_weights, axis=0)
    residual = jnp.sum(weights * residuals, axis=0, where=alive)
    variance = jnp.sum(weights * (spreads + (residuals - residual) ** 2), axis=0, where=alive)
    results = (residual, jnp.sqrt(variance), -logsumexp(log_weights, axis=0))
    return jax.tree.map(lambda x: jnp.where(curve.observed, x, jnp.nan), results)

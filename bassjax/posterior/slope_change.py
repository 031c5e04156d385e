"""The change of slope across a window. The prior's second derivative is white noise, with no
variance at a point, so this stands for it wherever an uncertainty is asked."""

import jax.numpy as jnp
from jax import Array, lax

from bassjax.linalg.transitions import slope_covariance
from bassjax.model import conditional
from bassjax.model.curve import Points
from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem
from bassjax.posterior.moments import BOTH, blend, moments
from bassjax.posterior.paths import Paths, deviations

SLOPE_DRAWS = 1000


def _later(values: Array, ahead: Array) -> Array:
    here = lax.broadcasted_iota(ahead.dtype, ahead.shape, 0)
    return jnp.take_along_axis(values, here + ahead, 0, mode="clip")


def change(values: Array, ahead: Array) -> Array:
    return _later(values, ahead) - values


def slope_change(problem: Problem, mixture: Mixture, ahead: Array) -> tuple[Points, Points]:
    """Its posterior mean and variance, from each point to the one `ahead` points later."""
    if not problem.is_markov:
        value, slope = moments(problem, mixture, BOTH).mean
        drawn = deviations(problem, mixture, value, slope, SLOPE_DRAWS)
        assert isinstance(drawn, Paths)
        squares = change(drawn.slope, ahead[:, None, None]) ** 2
        return change(slope, ahead), jnp.mean(squares, axis=(1, 2)).astype(problem.dtype)

    def one(k: Array) -> tuple[Points, Points, None, None]:
        hyper = mixture.component(problem, k)
        state = conditional.curve_state(problem, hyper, problem.marginals(hyper).state)
        shared = slope_covariance(conditional.curve_transitions(problem, hyper), state, ahead)
        variance = jnp.maximum(state.ss + _later(state.ss, ahead) - 2 * shared, 0)
        return (
            change(state.s, ahead),
            variance * mixture.variance[k] * mixture.inflation,
            None,
            None,
        )

    return blend(mixture.probability, one, jnp.zeros_like(problem.curve.y), None)[:2]

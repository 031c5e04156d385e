"""Joint draws of the curve and its slope."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from bassjax.model import conditional
from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem
from bassjax.posterior.stored_draws import stored_draws
from bassjax.support.arrays import AnyArray

DRAWS_AT_ONCE = 64
_POINTS_AT_ONCE = 1 << 20


class Draws(NamedTuple):
    value: Float[AnyArray, "count n"]
    slope: Float[AnyArray, "count n"]
    component: Int[AnyArray, " count"]
    noise_sd: Float[AnyArray, " count"]  # in y's units, at a weight of 1


def _shuffled(problem: Problem, mixture: Mixture, key: PRNGKeyArray, count: int) -> Draws:
    pick_key, order_key, curve_key = jax.random.split(key, 3)

    def variates(number: Array, shape: tuple[int, int]) -> Array:
        return jax.random.normal(jax.random.fold_in(curve_key, number), shape, jnp.float32)

    offset = jax.random.uniform(pick_key, (), problem.dtype)
    stored = stored_draws(problem, mixture, count, variates, offset)
    order = jax.random.permutation(order_key, stored.variance.size)[:count]
    share, within = jnp.divmod(order, stored.variance.shape[1])
    noise_sd = jnp.exp((jnp.log(stored.variance) + problem.curve.log_noise_unit) / 2)
    value, slope = stored.value[share, :, within], stored.slope[share, :, within]
    return Draws(value, slope, stored.component[share], noise_sd[share, within])


def draws(
    problem: Problem, mixture: Mixture, key: PRNGKeyArray, count: int, in_order: bool = False
) -> Draws:
    """Each draw has its own noise variance and its own component: at random, or the next one."""
    if not problem.is_markov:
        return _shuffled(problem, mixture, key, count)
    lanes = min(DRAWS_AT_ONCE, max(1, _POINTS_AT_ONCE // len(problem.curve.y)))
    curve, in_lanes = jax.tree.map(lambda x: x[..., None], (problem.curve, mixture))
    wide = in_lanes.problem_on(problem.spec, curve, problem.schedule)

    def block(i: Array) -> Draws:
        pick_key, noise_key, curve_key = jax.random.split(jax.random.fold_in(key, i), 3)
        k = jax.random.choice(pick_key, len(mixture.level), (lanes,), p=mixture.probability)
        if in_order:
            k = jnp.minimum(i * lanes + jnp.arange(lanes, dtype=k.dtype), count - 1)
        variance = problem.noise.level.draw_variance(noise_key, mixture.variance[k])
        hyper = in_lanes.combined(wide, lambda x: jnp.moveaxis(x[k, ..., 0], 0, -1))
        value, slope = conditional.draw_curve(wide, hyper, variance * mixture.inflation, curve_key)
        return Draws(value.T, slope.T, k, jnp.exp((jnp.log(variance) + curve.log_noise_unit) / 2))

    blocks = lax.map(block, jnp.arange(-(-count // lanes), dtype=jnp.int32))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], blocks)

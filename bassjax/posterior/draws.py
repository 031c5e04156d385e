"""Joint draws of the curve and its slope.

In the extended sweeps the value and the slope are no Markov chain, so the draws are stored. Their
factorisation is dear, so the mixture is cut into equal shares whose draws have one each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from bassjax.backend import memory
from bassjax.backend.kernel import Workload
from bassjax.data.standardise import Scaling
from bassjax.model.core.curve import Scalar
from bassjax.model.core.mixture import Mixture, draw_curve
from bassjax.model.core.problem import Problem
from bassjax.model.core.structured import StructuredProblem
from bassjax.posterior.query import Query, QueryInputs, Selection
from bassjax.support.arrays import AnyArray, curve_key

SHARES, _STRIDE = 20, 7
_FURTHER_LOADINGS = 2  # for closing a cycle, or for the error of a shared mean
Variates = Callable[[Array, tuple[int, int]], Array]  # standard normal ones, for each number


class Stored(NamedTuple):
    value: Float[Array, "shares n each"]
    slope: Float[Array, "shares n each"]
    component: Int[Array, " shares"]
    variance: Float[Array, "shares each"]  # of the noise


def stored_draws(
    problem: Problem,
    mixture: Mixture,
    count: int,
    variates: Variates,
    offset: Scalar | float,
) -> Stored:
    """At least `count` draws. Each share takes the component `offset` of the way through it."""
    assert isinstance(problem, StructuredProblem)
    shares, n = min(count, SHARES), len(problem.curve.y)
    each, (shift, spread) = -(-count // shares), problem.noise.level.log_variance_spread()
    # Padding comes last, and must not renumber the variates of the gap that closes a cycle.
    rows = jnp.arange(1, n + 2, dtype=jnp.int32)
    rows = jnp.minimum(rows, jnp.sum(problem.curve.origin >= 0, dtype=jnp.int32) + 1)

    def one(share: Array) -> Stored:
        passed = jnp.cumsum(mixture.probability) < (share + offset) / shares
        k = jnp.minimum(jnp.sum(passed, dtype=jnp.int32), jnp.max(used))
        numbers = share + shares * rows
        normals = jax.vmap(lambda x: variates(x, (3, each)))(numbers).astype(problem.dtype)
        more = variates(share, (1 + problem.model.column_count + _FURTHER_LOADINGS, each)).astype(
            problem.dtype
        )
        variance = mixture.variance[k] * jnp.exp(shift + spread * more[0])
        sd = jnp.sqrt(variance * mixture.variance_factor)
        hyper, other = mixture.component(problem, k), (_STRIDE * share % SHARES + 0.5) / SHARES
        latent = problem.parts.for_draws(hyper.latent, other.astype(problem.dtype))
        drawn = problem.draws(hyper._replace(latent=latent), sd * normals, sd * more[1:])
        return Stored(*drawn, k, variance)

    used = jnp.arange(len(mixture.probability), dtype=jnp.int32) * (mixture.probability > 0)
    stored = lax.map(one, jnp.arange(shares, dtype=jnp.int32))
    paths = (x.swapaxes(0, 1) for x in (stored.value, stored.slope))
    value, slope = problem.projected_with_slope(mixture.mean_hyper(problem), *paths)
    return stored._replace(value=value.swapaxes(0, 1), slope=slope.swapaxes(0, 1))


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
        value, slope = draw_curve(wide, hyper, variance * mixture.variance_factor, curve_key)
        if wide.model.constrained:
            value, slope = wide.projected_with_slope(hyper, value, slope)
        return Draws(value.T, slope.T, k, jnp.exp((jnp.log(variance) + curve.log_noise_unit) / 2))

    blocks = lax.map(block, jnp.arange(-(-count // lanes), dtype=jnp.int32))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], blocks)


@dataclass(frozen=True)
class AskDraws(Query[Draws]):
    """The argument holds the key's bits."""

    count: int
    in_order: bool = False  # one draw from each component

    def workload(self, components: int) -> Workload:
        return Workload(self.count, 1, work=0.1 * self.count, keyed=True)

    def values_held(self, components: int, width: int) -> int:
        return (DRAWS_AT_ONCE * memory.SWEEPS // 2 + 8 * self.count) * width

    def answer(self, problem: Problem, given: QueryInputs) -> Draws:
        key = curve_key(given.argument, given.number)
        return draws(problem, given.mixture, key, self.count, self.in_order)

    def restore(self, answer: Draws, scaling: Scaling, selection: Selection) -> Draws:
        return answer._replace(
            value=selection.of_curve(answer.value, scaling, 0),
            slope=selection.of_curve(answer.slope, scaling, 1),
            noise_sd=scaling.blank(answer.noise_sd),
        )

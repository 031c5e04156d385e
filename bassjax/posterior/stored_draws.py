"""Draws from the extended sweeps. Their value and slope are no Markov chain, so they are stored.

A factorisation is dear, so the mixture is cut into equal shares whose draws have one each.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from bassjax.model.curve import Scalar
from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem
from bassjax.model.structured import StructuredProblem

SHARES, _STRIDE = 20, 7
_FEWEST_LOADINGS = 24  # another number would change the repeatable draws of saved fits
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
    """At least `count`. Each share takes the component that lies `offset` of the way through it."""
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
        more = variates(
            share, (1 + max(problem.model.column_count, _FEWEST_LOADINGS), each)
        ).astype(problem.dtype)
        variance = mixture.variance[k] * jnp.exp(shift + spread * more[0])
        sd = jnp.sqrt(variance * mixture.inflation)
        hyper, other = mixture.component(problem, k), (_STRIDE * share % SHARES + 0.5) / SHARES
        latent = problem.parts.for_draws(hyper.latent, other.astype(problem.dtype))
        drawn = problem.draws(hyper._replace(latent=latent), sd * normals, sd * more[1:])
        return Stored(*drawn, k, variance)

    used = jnp.arange(len(mixture.probability), dtype=jnp.int32) * (mixture.probability > 0)
    stored = lax.map(one, jnp.arange(shares, dtype=jnp.int32))
    paths = (x.swapaxes(0, 1) for x in (stored.value, stored.slope))
    value, slope = problem.projected_with_slope(mixture.mean_hyper(problem), *paths)
    return stored._replace(value=value.swapaxes(0, 1), slope=slope.swapaxes(0, 1))

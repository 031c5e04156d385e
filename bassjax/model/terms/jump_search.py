"""Where a curve jumps, from the score r and the curvature N of the value's kick in each gap.

A gap that holds a jump of variance v would without it have r/(1 - vN) and S = N/(1 - vN), which
give the Bayes factor for a jump there. The same jump might instead lie in a gap nearby. There, the
curvature has fallen from about S to its own N because the two gaps explain the same step, and that
tells their shared curvature: its square is (S - N)(S + 1/v).

Arrays here have a value for each gap between distinct observed times, and then padding.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.backend.loops.schedule import Schedule
from bassjax.linalg.sums import running_total
from bassjax.model.curve import Scalar
from bassjax.model.priors import log_gamma

Gaps = Float[Array, " n"]
Count = TypeVar("Count", int, Array)
REACH = 6  # how many gaps to either side a jump's place is in doubt
SIZE_VARIANCE = 4.0  # of the prior. A step in the middle of a curve is two of its sds high
_HOPELESS, _LIKELY = -7.0, -1.0  # log odds
_CLEAR = 3.5  # sds
_MEAN_LOG_SQUARE = -1.27  # of a standard normal


class JumpPosterior(NamedTuple):
    variance: Gaps  # of the jumps that are likelier than not, over the noise's
    probability: Gaps
    mean: Gaps  # the size times the probability
    evidence: Scalar  # what the prior, the sizes and the places add to that of these variances


def _weighed(r: Array, S: Array, noise: Scalar) -> tuple[Array, Array]:
    """A jump's log Bayes factor and its size."""
    size = r / (S + noise / SIZE_VARIANCE)
    return (r * size / noise - jnp.log(1 + S * SIZE_VARIANCE / noise)) / 2, size


def most_jumps(gaps: Count) -> Count:
    return gaps // 12 + 8


def clear_steps(rises: Gaps, real: Array, rounding: Scalar) -> Array:
    """The changes of y that stand far above both their neighbours and the noise. The noise comes
    from their geometric mean, which a few steps hardly move."""
    squares = jnp.where(real, rises**2, 0)
    logs = jnp.sum(jnp.log(squares + 2 * rounding), where=real) / jnp.sum(real, dtype=rises.dtype)
    padded = jnp.pad(squares, 1)
    beside = jnp.maximum(padded[:-2], padded[2:])
    return (squares > _CLEAR**2 * jnp.exp(logs - _MEAN_LOG_SQUARE)) & (squares > 4 * beside)


def _outwards(x: Array) -> Array:
    """The running maximum from the middle of each window."""
    left, right = lax.cummax(x[:REACH], reverse=True), lax.cummax(x[REACH + 1 :])
    return jnp.concatenate([left, x[REACH : REACH + 1], right])


def find_jumps(
    r: Gaps, N: Gaps, v: Gaps, log_share: Gaps, noise: Scalar, schedule: Schedule
) -> JumpPosterior:
    """`log_share` is of the span, in each gap, and -inf where no jump may be."""
    n, held, N = len(r), v > 0, jnp.maximum(N, 0)
    kept = jnp.maximum(1 - v * N, 8 * jnp.finfo(r.dtype).eps)
    # The number of jumps has a geometric prior, so each one found makes another likelier.
    others = jnp.sum(held, dtype=r.dtype) - held
    log_rate = jnp.log((others + 1) / 2)
    odds_here = _weighed(r / kept, N / kept, noise)[0] + log_share + log_rate
    free = jnp.where(held, -jnp.inf, odds_here)
    best = lax.reduce_window(free, -jnp.inf, lax.max, (2 * REACH + 1,), (1,), "SAME")
    tried = held | ((free >= best) & (free > _HOPELESS))

    slots, gaps = most_jumps(n), jnp.arange(n, dtype=jnp.int32)
    # There may not be room for all, so those that are held come first, and then the likely ones.
    slot, taken = jnp.full(n, slots, jnp.int32), jnp.zeros((), jnp.int32)
    for tier in (held, tried & (free > _LIKELY), tried & ~held & (free <= _LIKELY)):
        so_far = taken + running_total(tier.astype(jnp.int32), schedule)
        slot, taken = jnp.where(tier, so_far - 1, slot), so_far[-1]
    slot = jnp.where(slot < most_jumps(jnp.sum(log_share > -jnp.inf)), slot, slots)
    centre = jnp.full(slots, n, jnp.int32).at[slot].set(gaps, mode="drop")
    steps = jnp.arange(-REACH, REACH + 1, dtype=jnp.int32)[:, None]
    window = jnp.clip(centre + steps, 0, n - 1)
    real = (centre < n) & (window == centre + steps)
    middle, S, was = window[REACH], (N / kept)[window[REACH]], v[window[REACH]]
    shared = jnp.maximum(S - _outwards(N[window]), 0) * was * (1 + was * S)
    moved = r[window] + jnp.sqrt(shared + jnp.finfo(r.dtype).tiny) * r[middle]
    scores = jnp.where(steps == 0, (r / kept)[middle], moved)
    curvatures = jnp.where(was > 0, S, N[window])
    log_factor, size = _weighed(scores, curvatures, noise)
    blocked = _outwards((held[window] & (steps != 0)).astype(jnp.int8)) > 0
    log_odds = jnp.where(real & ~blocked, log_factor + log_share[window], -jnp.inf)
    log_odds = jnp.maximum(log_odds, -1e30)

    # One maximum serves the sum, the shares and the likeliest place.
    most = lax.stop_gradient(jnp.max(log_odds, axis=0))
    odds = jnp.exp(log_odds - most)
    total = most + jnp.log(mass := jnp.sum(odds, axis=0))
    probability = odds * (jax.nn.sigmoid(total + log_rate[middle]) / mass)
    likeliest = jnp.min(jnp.where(log_odds == most, steps, REACH), axis=0)[None] + REACH
    holds = total + log_rate[middle] > 0
    place, size_there, score, S = (
        jnp.take_along_axis(x, likeliest, 0)[0] for x in (window, size, scores, curvatures)
    )
    variance = holds * size_there**2 / noise
    counted = (score * score / noise * variance / (1 + variance * S) - jnp.log1p(variance * S)) / 2
    count, zeros = jnp.sum(holds, dtype=r.dtype), jnp.zeros_like(r)
    evidence = jnp.sum(total - counted, where=holds) + log_gamma(count + 1) - count * math.log(2)
    summed = zeros.at[window].add(probability)
    return JumpPosterior(
        zeros.at[place].max(variance),
        jnp.minimum(summed, 1),
        zeros.at[window].add(probability * size) / jnp.maximum(summed, 1),
        evidence,
    )

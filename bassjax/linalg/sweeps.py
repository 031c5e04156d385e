"""The subtraction-free sweeps: the posterior of a smoothing spline in O(n).

The model is y_i ~ N(w_i, 1/p_i), with a flat prior on the first value and slope, and a kick of
variance q_i to the slope after point i. Assembling P + Q and factorising it would lose P to
rounding; these sweeps never subtract in the factorisation and never divide by a gap.
The points lie along the first axis. Any further axes are curves, and broadcast.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.backend.jax_version import SLOW_CPU_LOOPS
from bassjax.backend.loops.fusing import fuse
from bassjax.backend.loops.scans import scan
from bassjax.backend.loops.schedule import SEQUENTIAL, Schedule
from bassjax.linalg import blocks, steps
from bassjax.linalg.blocks import Passage, Swept, after_shift, kick_passage, shifted
from bassjax.linalg.stages import CUBIC, Kept, Kicks, Stages, cross, forward_step
from bassjax.linalg.steps import Information, State
from bassjax.linalg.sums import Product, empty_product

Points = Float[Array, "n *#curves"]
_LEAST_PRECISION = 0.1  # a y with less may be far from the curve
Origin = Array | None  # what values are counted from, if not 0
_Behind = tuple[Information, Product, Origin]
_Ahead = tuple[Stages, Information, Origin]


class Smoothed(NamedTuple):
    """The result of `smooth`. The log likelihood is -(log_det + misfit)/2 up to a constant,
    and its gradient in log q is (roughness - dof)/2."""

    mean: Points
    variance: Points  # loses digits once qh²p nears 1/eps; that of `marginals` does not
    roughness: Points
    dof: Points
    log_det: Float[Array, "*curves"]  # log|P + Q| - log|Q|₊, up to a term in the gaps alone
    misfit: Float[Array, "*curves"]  # the penalised residual sum of squares


class Marginals(NamedTuple):
    """The result of `marginals`: each point's posterior, with and without its own observation."""

    state: State
    left_out: State
    pull: Points  # the mean's second derivative is this times q/h
    misfit: Float[Array, "*curves"]
    edf: Float[Array, "*curves"]  # the trace of the smoother matrix


# Sums ride in the scans' carries: that saves storing their terms and reading them again.


def backward(
    stages: Stages, kicks: Kicks, schedule: Schedule, beyond: Information, recentre: bool = False
) -> tuple[Information, Array, Kept, Origin]:
    """With `recentre`, each stage counts its values from an origin: the latest y that matters. The
    first information has the first stage's."""

    def step(carry: _Behind, stage: Stages) -> tuple[_Behind, tuple[Kept, Origin]]:
        (info, gains, before), origin = carry, None
        if before is not None:
            matters = stage.p * (1 + stage.q) > _LEAST_PRECISION
            origin = jnp.where(matters, stage.y, before)
        at_kick, at_point, gain = cross(kicks, info, stage)
        at_kick, at_point = (_rebased(x, before, origin) for x in (at_kick, at_point))
        info = steps.observe(at_point, stage.p, stage.p * _less(stage.y, origin))
        return (info, gains.times(gain.g), origin), (Kept(at_kick, at_point, gain), origin)

    start: _Behind = (
        beyond,
        empty_product(beyond.a),
        jnp.zeros_like(beyond.z1) if recentre else None,
    )
    (first, gains, _), (kept, origins) = scan(step, start, stages, schedule, reverse=True)
    return first, -gains.log(), kept, origins


def _needs_origins(stages: Stages) -> bool:
    """Without them, z holds a large p y beside the little that the data beyond say of the slope,
    and near interpolation float32 loses that. On older JAX, a lone curve's step has no room."""
    return stages.y.dtype == jnp.float32 and not (SLOW_CPU_LOOPS and stages.y.ndim == 1)


def _less(x: Array, origin: Origin) -> Array:
    return x if origin is None else x - origin


def _rebased(info: Information, old: Origin, new: Origin) -> Information:
    return info if old is None else steps.rebase(info, _less(old, new))


def _absolute(state: State, origin: Origin) -> State:
    return state if origin is None else state._replace(w=origin + state.w)


def _smooth_run(
    kicks: Kicks, schedule: Schedule, stages: Stages, beyond: Information, start: State | None
) -> Smoothed:
    first, log_det, kept, origins = backward(
        stages, kicks, schedule, beyond, _needs_origins(stages)
    )
    origin = None if origins is None else origins[0] * (start is None)
    if start is None:
        start, log_det = fuse((steps.to_state(first), log_det + jnp.log(first.D)))

    def step(
        carry: tuple[State, Array, Origin], inputs: _Ahead
    ) -> tuple[tuple[State, Array, Origin], tuple[Array, ...]]:
        (state, misfit, before), (stage, ahead, origin) = carry, inputs
        state = _absolute(state, None if before is None else _less(before, origin))
        following, roughness, dof = forward_step(kicks, state, stage, ahead)
        # The backward sweep's form of this sum cancels; this one does not.
        misfit += stage.p * (_less(stage.y, origin) - state.w) ** 2 + roughness
        return (following, misfit, origin), (_absolute(state, origin).w, state.ww, roughness, dof)

    carry, inputs = (start, jnp.zeros_like(start.w), origin), (stages, kept.at_kick, origins)
    (_, misfit, _), (w, ww, roughness, dof) = scan(step, carry, inputs, schedule)
    ww, dof = (jnp.broadcast_to(x, w.shape) for x in (ww, dof))
    return Smoothed(w, ww, roughness, dof, jnp.broadcast_to(log_det, misfit.shape), misfit)


def _marginals_run(
    kicks: Kicks, schedule: Schedule, stages: Stages, beyond: Information, earlier: Information
) -> Marginals:
    def step(
        carry: tuple[Information, Array, Array, Origin], inputs: _Ahead
    ) -> tuple[tuple[Information, Array, Array, Origin], tuple[State, State, Array]]:
        (left, misfit, edf, before), (stage, right, origin) = carry, inputs
        left, y = _rebased(left, before, origin), _less(stage.y, origin)
        others = Information(
            right.a + left.a,
            right.b - left.b,
            right.d + left.d,
            right.D + left.D + right.a * left.d + left.a * right.d + 2 * right.b * left.b,
            right.z1 + left.z1,
            right.z2 - left.z2,
        )
        state = steps.to_state(steps.observe(others, stage.p, stage.p * y))
        lever = stage.h * (right.z1 - right.a * state.w - right.b * state.s)
        pull = right.z2 - right.b * state.w - right.d * state.s
        roughness = stage.q * ((pull - kicks.position * lever) ** 2 + kicks.spread * lever**2)
        misfit += stage.p * (y - state.w) ** 2 + roughness
        left = cross(kicks.mirrored(), steps.observe(left, stage.p, stage.p * y), stage).at_point
        found = _absolute(state, origin), _absolute(steps.to_state(others), origin), pull
        return (left, misfit, edf + stage.p * state.ww, origin), found

    *_, kept, origins = backward(stages, kicks, schedule, beyond, _needs_origins(stages))
    zero, inputs = jnp.zeros_like(earlier.z1), (stages, kept.at_point, origins)
    carry = (earlier, zero, jnp.zeros_like(earlier.a), None if origins is None else zero)
    (_, misfit, edf, _), (state, left_out, pull) = scan(step, carry, inputs, schedule)
    state, left_out = (State(*jnp.broadcast_arrays(*x)) for x in (state, left_out))
    return Marginals(state, left_out, pull, misfit, jnp.broadcast_to(edf, misfit.shape))


def _over_blocks(
    run: Callable[..., Swept], cut: Stages, n: int, *entering: Information | State
) -> Swept:
    """Sweep all blocks; join their points and add up their sums."""
    swept = blocks.over_blocks(run, cut, *entering)
    return jax.tree.map(lambda x: x[:n] if x.size == cut.h.size else jnp.sum(x), swept)


def as_stages(h: Points, q: Points, p: Points, y: Points) -> tuple[Stages, Information]:
    """The stages in one dtype, and no information in the shape of their curves."""
    shapes = [jnp.shape(x) for x in (h, q, p, y)]
    if len({(len(shape), shape[:1]) for shape in shapes}) > 1 or not shapes[0]:
        raise ValueError(
            f"h, q, p and y need the shape (n,), or (n, curves) with 1 for a shared axis, but "
            f"have {shapes}. End h with a 0 for the last point."
        )
    dtype = jnp.result_type(h, q, p, y, float)
    nothing = jnp.zeros(jnp.broadcast_shapes(*shapes)[1:], dtype)
    # Curves that differ in y alone share their factorisation.
    shared = steps.no_information(jnp.zeros(jnp.broadcast_shapes(*shapes[:3])[1:], dtype))
    return Stages(*(jnp.asarray(x, dtype) for x in (h, q, p, y))), shared._replace(
        z1=nothing, z2=nothing
    )


def _curve_by_curve(function: Callable[[Stages], Swept], stages: Stages) -> Swept:
    for _ in stages.y.shape[1:]:
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function(Stages(*jnp.broadcast_arrays(*stages)))


def smooth(
    h: Points,
    q: Points,
    p: Points,
    y: Points,
    kicks: Kicks = CUBIC,
    schedule: Schedule = SEQUENTIAL,
) -> Smoothed:
    """The posterior mean, the likelihood and its gradient, from one pair of sweeps.

    `h` is the gap after each point (0 after the last), `q` the variance of the slope's change in
    that gap, and `p` the precision of `y`, which must be finite even where `p` is 0. With
    `q = h / lam`, the mean is the cubic smoothing spline with penalty `lam`.

    >>> h = jnp.array([1.0, 1.0, 0.0])
    >>> smooth(h, 0 * h, jnp.ones(3), jnp.array([0.0, 3.0, 0.0])).mean.round(3).tolist()
    [1.0, 1.0, 1.0]
    """
    stages, nothing = as_stages(h, q, p, y)
    run = partial(_smooth_run, kicks, schedule)

    def in_blocks(stages: Stages) -> Smoothed:
        cut = blocks.cut(stages, schedule.lanes)
        first, beyond, starts = blocks.boundaries(cut, kicks, schedule)
        smoothed = _over_blocks(run, cut, len(stages.h), beyond, starts)
        return smoothed._replace(log_det=smoothed.log_det + jnp.log(first.D))

    return _curve_by_curve(in_blocks, stages) if schedule.blocked else run(stages, nothing, None)


def marginals(
    h: Points,
    q: Points,
    p: Points,
    y: Points,
    kicks: Kicks = CUBIC,
    schedule: Schedule = SEQUENTIAL,
) -> Marginals:
    """Each point's value and slope, from the information on its right and that on its left.

    It costs somewhat more than `smooth`. In return the variances are ratios of sums of
    non-negative terms, and leaving an observation out needs no subtraction.
    """
    stages, nothing = as_stages(h, q, p, y)
    run = partial(_marginals_run, kicks, schedule)

    def in_blocks(stages: Stages) -> Marginals:
        cut = blocks.cut(stages, schedule.lanes)
        _, beyond, _ = blocks.boundaries(cut, kicks, schedule)
        earlier = blocks.entering_from_left(cut, kicks, schedule)
        return _over_blocks(run, cut, len(stages.h), beyond, earlier)

    return _curve_by_curve(in_blocks, stages) if schedule.blocked else run(stages, nothing, nothing)


class Draw(NamedTuple):
    """The result of `draw`."""

    level: Points
    slope: Points
    roughness: Points  # each stage's squared kicks over their variances


def draw(
    h: Points,
    q: Points,
    p: Points,
    y: Points,
    normals: Float[Array, "n+1 2 *curves"],
    kicks: Kicks = CUBIC,
    schedule: Schedule = SEQUENTIAL,
) -> Draw:
    """One exact joint draw from the posterior, as a linear map of standard `normals`.

    Under `jax.vmap` over `normals` alone, all draws share one backward sweep.
    """
    stages, nothing = as_stages(h, q, p, y)
    first, _, kept, _ = backward(stages, kicks, schedule, nothing)
    centre = steps.to_state(first)
    slope_noise = jnp.sqrt(centre.ss) * normals[0, 1]
    value_noise = (normals[0, 0] * jnp.sqrt(first.a) - first.b * slope_noise) / first.a

    def step(
        state: tuple[Array, Array], inputs: tuple[Stages, Kept, tuple[Array, ...]]
    ) -> tuple[tuple[Array, Array], Draw]:
        (w, s), (stage, (info, _, gain), normal) = state, inputs
        w = w + stage.h * kicks.position * s
        # The kicks in units of their prior sds, so that a gap of 0 needs no division.
        slope_sd = steps.safe_root(stage.q)
        value_sd = slope_sd * stage.h * math.sqrt(kicks.spread)
        noise = jnp.sqrt(gain.slope) * normal[1]
        u2 = slope_sd * (info.z2 - info.b * w - info.d * s) + noise
        u1 = value_sd * (info.z1 - info.a * w - info.b * (s + slope_sd * noise / gain.slope))
        u1 = u1 + jnp.sqrt(gain.g / gain.slope) * normal[0]
        s = s + slope_sd * u2
        w = w + value_sd * u1 + stage.h * (1 - kicks.position) * s
        return (w, s), Draw(*state, u2**2 + u1**2 if kicks.spread else u2**2)

    start = (centre.w + value_noise, centre.s + slope_noise)
    return scan(step, start, (stages, kept, tuple(jnp.unstack(normals[1:], axis=1))), schedule)[1]


class Transitions(NamedTuple):
    """x ↦ Ax + (w, s) + N(0, LL'), into each point. Into the first, A is 0."""

    A11: Points
    A12: Points
    A21: Points
    A22: Points
    w: Points
    s: Points
    L11: Points
    L21: Points
    L22: Points


def transitions(stages: Stages, kicks: Kicks, schedule: Schedule = SEQUENTIAL) -> Transitions:
    stages, nothing = as_stages(*stages)
    first, _, kept, _ = backward(stages, kicks, schedule, nothing)
    h, q = stages.h, stages.q
    through = kick_passage(kept.at_kick, kept.gain, q, q * h * h * kicks.spread)
    across = after_shift(shifted(through, h * kicks.position), h * (1 - kicks.position))
    zero = jnp.zeros_like(first.z1)
    into = jax.tree.map(
        lambda start, x: jnp.concatenate(
            [(start + zero)[None], jnp.broadcast_to(x[:-1], (len(x) - 1, *zero.shape))]
        ),
        Passage(zero, zero, zero, zero, steps.to_state(first)),
        across,
    )
    noise = into.noise
    root = jnp.sqrt(jnp.maximum(noise.ww, 0))
    below = noise.ws / jnp.where(root > 0, root, 1)
    rest = jnp.sqrt(jnp.maximum(noise.ss - below**2, 0))
    return Transitions._make([*into[:4], noise.w, noise.s, root, below, rest])


def slope_covariance(chain: Transitions, state: State, ahead: Array) -> Points:
    """The covariance of each point's slope with the slope `ahead` points later.

    Products of 1, 2, 4, ... transitions cover any distance. Dividing running products instead
    would fail, since they decay to 0.
    """

    def double(
        carry: tuple[tuple[Array, ...], Array, Array, Array], reach: Array
    ) -> tuple[tuple[tuple[Array, ...], Array, Array, Array], None]:
        (a, b, c, d), place, w, s = carry
        e, f, g, k = (jnp.take_along_axis(x, place, 0, mode="clip") for x in (a, b, c, d))
        goes = ahead & reach > 0
        moved = jnp.where(goes, e * w + f * s, w), jnp.where(goes, g * w + k * s, s)
        e, f, g, k = (jnp.roll(x, -reach, 0) for x in (a, b, c, d))
        doubled = e * a + f * c, e * b + f * d, g * a + k * c, g * b + k * d
        return (doubled, place + goes * reach, *moved), None

    n = len(ahead)
    following = lax.broadcasted_iota(ahead.dtype, state.ss.shape, 0) + 1
    reaches = 1 << jnp.arange(n.bit_length(), dtype=ahead.dtype)
    return lax.scan(double, (tuple(chain[:4]), following, state.ws, state.ss), reaches)[0][3]

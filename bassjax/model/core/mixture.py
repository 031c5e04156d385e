"""What every method of inference returns: weighted values of the hyperparameters.

Given one of them the curve is Gaussian, so the posterior is a mixture, and the sweeps give its
moments and draws at any points. This is also what a saved fit holds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from bassjax.backend.loops.schedule import Schedule
from bassjax.linalg import sweeps
from bassjax.linalg.steps import State
from bassjax.linalg.sweeps import Transitions, transitions
from bassjax.model.assembly import model_of
from bassjax.model.core import basis
from bassjax.model.core.curve import Curve, Points, Scalar
from bassjax.model.core.problem import Hyper, Problem
from bassjax.model.core.structured import problem_class
from bassjax.model.parts import Latent
from bassjax.model.spec import Spec
from bassjax.support.arrays import namespace

_FEW_COMPONENTS = 4


class Mixture(NamedTuple):
    """Where an array has fewer than k rows, each is shared by a run of components."""

    probability: Float[Array, " k"]
    level: Float[Array, " k"]
    log_range: Float[Array, " k"]
    field: Float[Array, "k m"] | None
    latent: Latent  # what is per point is kept for the observations alone, in the order of t
    segments: Scalar
    variance_factor: Scalar  # on the curve's variance: see `model/corrections.py`
    variance: Float[Array, " k"]  # of the noise; 0 until `moments` has estimated it
    noise_floor_ratio: Float[Array, " k"] | None = None  # as in `Hyper`

    def problem_on(self, spec: Spec, curve: Curve, schedule: Schedule) -> Problem:
        """The problem for a mixture that has been `resized` to the curve's width."""
        return problem_class(spec)(spec, curve, schedule, self.segments, spec.widen_long_gaps)

    def resized(self, spec: Spec, width: int) -> "Mixture":
        """A batch of mixtures, with room for the knots and points of curves of this width."""
        model, knots = model_of(spec), spec.knots or basis.knots_for(width)
        sizes = dict.fromkeys(model.per_knot, knots) | dict.fromkeys(model.per_point, width)

        def resize(x: Array, size: int) -> Array:
            if x.shape[-1] >= size:
                return x[..., :size]
            return namespace(x).pad(x, [(0, 0), (0, 0), (0, size - x.shape[-1])])

        return self._replace(
            field=None if self.field is None else resize(self.field, knots),
            latent={k: resize(x, sizes[k]) if k in sizes else x for k, x in self.latent.items()},
        )

    def each(self, values: Array) -> Array:
        """The values, repeated to give a row for each component."""
        count = len(self.probability)
        return values if len(values) == count else jnp.repeat(values, count // len(values), axis=0)

    def combined(self, problem: Problem, combine: Callable[[Array], Array]) -> Hyper:
        """`combine` makes one value of each array that differs between components."""
        stacked = Hyper(self.level, self.field, self.latent, self.noise_floor_ratio)
        hyper = jax.tree.map(lambda x: x[0] if len(x) == 1 else combine(self.each(x)), stacked)

        def at_points(values: Points) -> Points:
            place = jnp.clip(problem.curve.rank - 1, 0, len(values) - 1)
            return jnp.take_along_axis(values, place, axis=0)

        return hyper._replace(latent=_per_point(at_points, problem, hyper.latent))

    def component(self, problem: Problem, k: Array) -> Hyper:
        return self.combined(
            problem,
            lambda x: lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False),
        )

    def mean_hyper(self, problem: Problem) -> Hyper:
        return self.combined(problem, partial(average, self.probability))


def _per_point(move: Callable[[Array], Array], problem: Problem, latent: Latent) -> Latent:
    return {k: move(x) if k in problem.model.per_point else x for k, x in latent.items()}


def average(probability: Float[Array, "k *#lanes"], values: Float[Array, "k ..."]) -> Array:
    middle = range(1, 1 + values.ndim - probability.ndim)
    terms = jnp.expand_dims(probability, middle) * values
    # Written out, a few terms join the arithmetic around them in one kernel.
    return sum(terms[1:], terms[0]) if len(terms) <= _FEW_COMPONENTS else jnp.sum(terms, axis=0)


def mixture_of(
    problem: Problem,
    probability: Array,
    hypers: Hyper,
    log_range: Array,
    variance_factor: Array | float = 1,
) -> Mixture:
    """Build a mixture from hyperparameters that are stacked along their first axis."""
    return Mixture(
        probability.astype(problem.dtype),
        hypers.level,
        jnp.broadcast_to(log_range, hypers.level.shape),
        hypers.field,
        _per_point(partial(problem.curve.by_rank, padding=1), problem, hypers.latent),
        problem.segments,
        jnp.asarray(variance_factor, problem.dtype),
        jnp.zeros_like(hypers.level),
    )


def _stretch(problem: Problem, hyper: Hyper) -> tuple[Points, Points, Points] | None:
    """1/λ of SDE II, and the first two derivatives of its log."""
    if problem.log_stretch(hyper) is None:
        return None
    position = problem.curve.position
    step = jnp.ones_like(position) / problem.curve.extent

    def with_slope(x: Points) -> tuple[Points, Points]:
        return jax.jvp(lambda x: problem.log_stretch(hyper, x), (x,), (step,))

    (log_stretch, slope), (_, bend) = jax.jvp(with_slope, (position,), (step,))
    return jnp.exp(log_stretch), slope, bend


def curve_state(problem: Problem, hyper: Hyper, state: State) -> State:
    """Convert the state that the sweeps ran on to that of the curve."""
    if (stretch := _stretch(problem, hyper)) is None:
        return state
    (factor, slope, _), (w, s, ww, ws, ss) = stretch, state
    mixed = ws + slope * ww
    covariances = (ww, mixed, ss + slope * (ws + mixed))
    return State(factor * w, factor * (s + slope * w), *(factor**2 * x for x in covariances))


def curve_transitions(problem: Problem, hyper: Hyper) -> Transitions:
    """The Markov transitions of the curve's own value and slope."""
    chain = transitions(problem.stages(hyper), problem.spec.kicks, problem.schedule)
    if (stretch := _stretch(problem, hyper)) is None:
        return chain
    factor, slope, _ = stretch
    factor_before, slope_before = (jnp.roll(x, 1, 0) for x in (factor, slope))

    def to_curve(w: Points, s: Points) -> tuple[Points, Points]:
        return factor * w, factor * (s + slope * w)

    A11, A21 = to_curve(chain.A11 - slope_before * chain.A12, chain.A21 - slope_before * chain.A22)
    A12, A22 = to_curve(chain.A12, chain.A22)
    matrix = [x / factor_before for x in (A11, A12, A21, A22)]
    noise = [*to_curve(chain.w, chain.s), *to_curve(chain.L11, chain.L21), factor * chain.L22]
    return Transitions._make(matrix + noise)


def mean_curvature(problem: Problem, hyper: Hyper, marginals: sweeps.Marginals) -> Points:
    if problem.model.extended:
        return marginals.pull
    curvature = (
        marginals.pull
        * problem.rate(hyper)
        / (1 if hyper.noise_floor_ratio is None else hyper.noise_floor_ratio)
    )
    if (stretch := _stretch(problem, hyper)) is None:
        return curvature
    factor, slope, bend = stretch
    return factor * (
        curvature + 2 * slope * marginals.state.s + (bend + slope**2) * marginals.state.w
    )


def draw_stages(problem: Problem, hyper: Hyper, variance: Scalar, key: PRNGKeyArray) -> sweeps.Draw:
    # Single precision resolves a normal variate finely enough, at a third of the cost.
    normals = jax.random.normal(key, (len(problem.curve.y) + 1, 2, *variance.shape), jnp.float32)
    stages = problem.stages(hyper)
    stages = stages._replace(q=jnp.broadcast_to(stages.q, (len(stages.q), *variance.shape)))
    return sweeps.draw(
        *stages,
        normals.astype(problem.dtype) * jnp.sqrt(variance),
        problem.spec.kicks,
        problem.schedule,
    )


def draw_curve(
    problem: Problem, hyper: Hyper, variance: Scalar, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """The value and the slope at every point."""
    value, slope, _ = draw_stages(problem, hyper, variance, key)
    zero = jnp.zeros_like(value)
    return curve_state(problem, hyper, State(value, slope, zero, zero, zero))[:2]


def draw_given(problem: Problem, hyper: Hyper, key: PRNGKeyArray) -> tuple[Points, Scalar]:
    """A joint draw of the curve and the noise variance."""
    noise_key, curve_key = jax.random.split(key)
    mean = problem.noise_variance(hyper, problem.smooth(hyper).misfit)
    variance = problem.noise.level.draw_variance(noise_key, mean)
    return draw_curve(problem, hyper, variance, curve_key)[0], variance

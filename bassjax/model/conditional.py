"""The curve and its derivatives given the hyperparameters: Gaussian, at a noise variance of 1."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from bassjax.linalg import sweeps
from bassjax.linalg.steps import State
from bassjax.linalg.transitions import Transitions, transitions
from bassjax.model.curve import Points, Scalar
from bassjax.model.problem import Hyper, Problem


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
    """From the state that the sweeps ran on to that of the curve."""
    if (stretch := _stretch(problem, hyper)) is None:
        return state
    (factor, slope, _), (w, s, ww, ws, ss) = stretch, state
    mixed = ws + slope * ww
    covariances = (ww, mixed, ss + slope * (ws + mixed))
    return State(factor * w, factor * (s + slope * w), *(factor**2 * x for x in covariances))


def curve_transitions(problem: Problem, hyper: Hyper) -> Transitions:
    """Of the curve's own value and slope."""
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
    curvature = marginals.pull * problem.rate(hyper) / (1 if hyper.excess is None else hyper.excess)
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

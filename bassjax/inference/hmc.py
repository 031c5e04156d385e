"""MCMC for large batches: BlackJAX's HMC, with all chains of all curves in lockstep.

Side by side, each iteration of NUTS waits for the longest trajectory. Here all have the same number
of steps. Each curve's chains tune one step size and one diagonal metric between them.
"""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc.hmc import HMCState
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from bassjax.backend.loops.scans import median_of_curves
from bassjax.inference.chains import Chain, run_chains
from bassjax.inference.convergence import Diagnostics
from bassjax.inference.whitening import Target, target_around
from bassjax.model.core.curve import Scalar
from bassjax.model.core.mixture import Mixture
from bassjax.model.core.problem import Hyper, Problem
from bassjax.options.settings import RunLengths

TARGET_ACCEPTANCE = 0.85
# In the metric's sds. It is so long because the field's range moves slowly.
TRAJECTORY = 5.0
FEWEST_STEPS, MOST_STEPS = 4, 128
_JITTER = 0.4, 1.2  # of the step size, so that no trajectory keeps coming full circle
_WINDOWS = 4  # of warm-up. The last tunes the step size alone.
_PROBE = 0.1  # the distance over which the curvature is taken
Vector = Float[Array, " d"]


class Tuning(NamedTuple):
    step_size: Scalar
    variance: Vector  # the inverse of the metric
    steps: Array


def _variance_from_curvature(target: Target) -> Vector:
    """The inverse curvature at the Laplace fit, but no wider than a whitened prior."""
    gradient, centre = jax.grad(target.log_density), target.centre

    def curvature(i: Array) -> Scalar:
        move = _PROBE * (jnp.arange(len(centre)) == i)
        slopes = jax.vmap(gradient)(jnp.stack([centre - move, centre + move]))
        return (slopes[0, i] - slopes[1, i]) / (2 * _PROBE)

    return 1 / jnp.fmax(lax.map(curvature, jnp.arange(len(centre))), 1)


def _step(
    target: Target, tuning: Tuning, key: PRNGKeyArray, state: HMCState
) -> tuple[HMCState, Array, Array]:
    jitter_key, key = jax.random.split(key)
    size = tuning.step_size * jax.random.uniform(jitter_key, (), state.position.dtype, *_JITTER)
    state, info = blackjax.hmc.build_kernel()(
        key, state, target.log_density, size, tuning.variance, tuning.steps
    )
    return state, info.acceptance_rate, info.is_divergent


def _warm_up(
    target: Target, chains: int, iterations: int, key: PRNGKeyArray
) -> tuple[HMCState, Tuning]:
    """Tune all of a curve's chains together. They lie in the first axis of the state."""
    begin, adapt, finish = dual_averaging_adaptation(TARGET_ACCEPTANCE)
    dtype, each = target.centre.dtype, iterations // _WINDOWS
    Adapting = tuple[HMCState, DualAveragingAdaptationState, Array]

    def window(
        carry: tuple[HMCState, Tuning], inputs: tuple[PRNGKeyArray, Array]
    ) -> tuple[tuple[HMCState, Tuning], None]:
        (states, tuning), (key, tunes_metric) = carry, inputs

        def iteration(carry: Adapting, key: PRNGKeyArray) -> tuple[Adapting, None]:
            states, averaging, sums = carry
            now = tuning._replace(step_size=jnp.exp(averaging.log_step_size).astype(dtype))
            states, acceptance, _ = jax.vmap(lambda *x: _step(target, now, *x))(
                jax.random.split(key, chains), states
            )
            offset = states.position - target.centre
            sums += jnp.stack([offset, offset**2, states.logdensity_grad**2]).mean(axis=1) / each
            return (states, adapt(averaging, acceptance.mean()), sums), None

        start = states, begin(tuning.step_size), jnp.zeros((3, len(target.centre)), dtype)
        states, averaging, sums = lax.scan(iteration, start, jax.random.split(key, each))[0]
        size, spread = finish(averaging).astype(dtype), sums[1] - sums[0] ** 2
        # The draws' variance and the gradients' precision err to opposite sides.
        variance = jnp.sqrt(spread / sums[2])
        variance = jnp.where(tunes_metric & (variance > 0), variance, tuning.variance)
        wanted = median_of_curves(TRAJECTORY / size)
        steps = jnp.clip(jnp.ceil(jnp.nan_to_num(wanted)), FEWEST_STEPS, MOST_STEPS)
        return (states, Tuning(size, variance, steps.astype(jnp.int32))), None

    start_key, run_key = jax.random.split(key)
    variance = _variance_from_curvature(target)
    scatter = jnp.sqrt(variance) * jax.random.normal(start_key, (chains, len(variance)), dtype)
    states = jax.vmap(lambda x: blackjax.hmc.init(x, target.log_density))(target.centre + scatter)
    tuning = Tuning(jnp.asarray(0.1, dtype), variance, jnp.int32(2 * FEWEST_STEPS))
    windows = jax.random.split(run_key, _WINDOWS), jnp.arange(_WINDOWS) < _WINDOWS - 1
    return lax.scan(window, (states, tuning), windows)[0]


def infer(
    problem: Problem, settings: RunLengths, start: Hyper, log_range: Scalar, key: PRNGKeyArray
) -> tuple[Mixture, Diagnostics]:
    target = target_around(problem, start, log_range)
    warm_key, run_key = jax.random.split(key)
    states, tuning = _warm_up(target, settings.chains, settings.warmup, warm_key)

    def warmed(key: PRNGKeyArray, number: Array) -> Chain[HMCState]:
        return Chain(
            jax.tree.map(lambda x: x[number], states),
            lambda key, state: _step(target, tuning, key, state),
            lambda state: target.read(state.position),
        )

    return run_chains(problem, settings, warmed, run_key, in_lockstep=True)

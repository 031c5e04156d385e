"""The reference method: BlackJAX's NUTS on whitened hyperparameters, the curve integrated out."""

from functools import partial

import blackjax
import jax
from blackjax.adaptation.base import get_filter_adapt_info_fn
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.hmc import HMCState
from jax import Array
from jaxtyping import PRNGKeyArray

from bassjax.inference.chains import Chain, run_chains
from bassjax.inference.convergence import Diagnostics
from bassjax.inference.whitening import target_around
from bassjax.model.core.curve import Scalar
from bassjax.model.core.mixture import Mixture
from bassjax.model.core.problem import Hyper, Problem
from bassjax.options.settings import RunLengths

TARGET_ACCEPTANCE = 0.9
MOST_DOUBLINGS = 8
_SCATTER = 0.3  # of the starting points, so that R-hat can see chains that fail to meet


def infer(
    problem: Problem, settings: RunLengths, start: Hyper, log_range: Scalar, key: PRNGKeyArray
) -> tuple[Mixture, Diagnostics]:
    centre, log_density, read = target_around(problem, start, log_range)

    def step(
        algorithm: SamplingAlgorithm, key: PRNGKeyArray, state: HMCState
    ) -> tuple[HMCState, Array, Array]:
        state, info = algorithm.step(key, state)
        return state, info.acceptance_rate, info.is_divergent

    def warm_up(key: PRNGKeyArray, number: Array) -> Chain[HMCState]:
        start_key, adapt_key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            log_density,
            initial_step_size=0.1,
            target_acceptance_rate=TARGET_ACCEPTANCE,
            adaptation_info_fn=get_filter_adapt_info_fn(),
            max_num_doublings=MOST_DOUBLINGS,
        )
        first = centre + _SCATTER * jax.random.normal(start_key, centre.shape, centre.dtype)
        (state, tuned), _ = adaptation.run(adapt_key, first, settings.warmup)
        tuned_step = partial(step, blackjax.nuts(log_density, **tuned))
        return Chain(state, tuned_step, lambda state: read(state.position))

    return run_chains(problem, settings, warm_up, key)

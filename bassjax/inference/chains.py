"""What the samplers share: running chains, thinning as they go, and judging them."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.diagnostics import effective_sample_size, potential_scale_reduction
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray
from scipy.special import ndtri

from bassjax.backend.jax_version import SLOW_CPU_LOOPS
from bassjax.inference.convergence import Diagnostics
from bassjax.model.core.curve import Scalar
from bassjax.model.core.mixture import Mixture, draw_given, mixture_of
from bassjax.model.core.problem import Hyper, Problem
from bassjax.options.settings import RunLengths

_PROBES = 24
State = TypeVar("State")
Kept = tuple[Hyper, Scalar]  # the hyperparameters and `log_range`


class Chain(NamedTuple, Generic[State]):
    """A chain after its warm-up."""

    state: State
    step: Callable[
        [PRNGKeyArray, State], tuple[State, Array, Array]
    ]  # state, acceptance, divergent
    read: Callable[[State], Kept]


def _watched(problem: Problem, hyper: Hyper, log_range: Scalar, key: PRNGKeyArray) -> Array:
    """A draw of the curve and of the hyperparameters, at a few places."""
    values, variance = draw_given(problem, hyper, key)
    share = jnp.linspace(0, 1, _PROBES, dtype=problem.dtype)
    points = jnp.searchsorted(problem.curve.rank, jnp.round(1 + share * (problem.curve.n - 1)))
    knots = jnp.round(share * problem.segments).astype(jnp.int32)
    watched = [values[points], hyper.level[None]]
    if hyper.field is not None:
        watched += [hyper.log_rate[knots], log_range[None]]
    if not problem.noise.level.known:
        watched += [jnp.log(variance) + problem.noise.pattern.log_shape_at(hyper.latent, knots)]
    return jnp.concatenate(watched)


def rhat_and_sample_sizes(draws: Float[Array, "chains draws"]) -> tuple[Scalar, Scalar, Scalar]:
    """Split R-hat, and the bulk's and the tails' effective sample sizes (Vehtari and others, 2021).
    Ranks are folded in place of values, so that one sort serves for all. Sorts are slow."""
    halves = draws[:, : draws.shape[1] // 2 * 2].reshape(2 * len(draws), -1)
    share = (np.arange(halves.size) + 0.625) / (halves.size + 0.25)
    by_rank = np.stack([ndtri(share), ndtri(abs(2 * share - 1)), share < 0.05, share > 0.95], 1)
    by_rank = by_rank.astype(draws.dtype)
    scores = jnp.zeros_like(by_rank).at[jnp.argsort(halves.ravel())].set(by_rank)
    scores = scores.reshape(*halves.shape, -1)
    rhat = potential_scale_reduction(scores[..., :2]).max()
    sizes = effective_sample_size(scores[..., (0, 2, 3)])
    return jnp.where(jnp.isnan(draws).any(), jnp.nan, rhat), sizes[0], sizes[1:].min()


def run_chains(
    problem: Problem,
    settings: RunLengths,
    warm_up: Callable[[PRNGKeyArray, Array], Chain[State]],  # by the chain's number
    key: PRNGKeyArray,
    in_lockstep: bool = False,
) -> tuple[Mixture, Diagnostics]:
    """The mixture holds the kept draws, one chain after another."""

    def one_chain(
        key: PRNGKeyArray, number: Array
    ) -> tuple[Kept, Float[Array, "draws watched"], Array, Array]:
        warm_key, run_key = jax.random.split(key)
        chain = warm_up(warm_key, number)

        def iteration(state: State, key: PRNGKeyArray) -> tuple[State, tuple[Array, Array]]:
            state, acceptance, divergent = chain.step(key, state)
            return state, (acceptance, divergent)

        def draw(
            carry: tuple[State, Kept], i: Array
        ) -> tuple[tuple[State, Kept], tuple[Array, ...]]:
            keys = jax.random.split(jax.random.fold_in(run_key, i), settings.thin + 1)
            state, outcomes = lax.scan(iteration, carry[0], keys[1:])
            acceptance, divergent = outcomes
            now = chain.read(state)
            slot = jnp.minimum(i // (settings.draws // settings.kept), settings.kept - 1)
            kept = jax.tree.map(lambda store, x: store.at[slot].set(x), carry[1], now)
            return (state, kept), (
                _watched(problem, *now, keys[0]),
                acceptance.mean(),
                divergent.sum(),
            )

        store = jax.tree.map(
            lambda x: jnp.zeros((settings.kept, *x.shape), x.dtype), chain.read(chain.state)
        )
        (_, kept), traces = lax.scan(draw, (chain.state, store), jnp.arange(settings.draws))
        return kept, traces[0], traces[1], traces[2]

    each = jax.random.split(key, settings.chains), jnp.arange(settings.chains)
    # Where CPU loops are slow, only a lone chain gets a fast one.
    side_by_side = in_lockstep or not (SLOW_CPU_LOOPS and jax.default_backend() == "cpu")
    kept, watched, acceptance, divergent = (
        jax.vmap(one_chain)(*each) if side_by_side else lax.map(lambda x: one_chain(*x), each)
    )
    hypers, log_range = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), kept)
    # One quantity at a time: ranks and Fourier transforms take some 15 copies of the draws.
    rhats, bulks, tails = lax.map(rhat_and_sample_sizes, jnp.moveaxis(watched, 2, 0))
    diagnostics = Diagnostics(
        jnp.max(rhats).astype(problem.dtype),
        jnp.min(bulks).astype(problem.dtype),
        jnp.min(tails).astype(problem.dtype),
        divergent.sum().astype(jnp.int32),
        acceptance.mean().astype(problem.dtype),
    )
    return mixture_of(
        problem, jnp.full(len(log_range), 1 / len(log_range)), hypers, log_range
    ), diagnostics

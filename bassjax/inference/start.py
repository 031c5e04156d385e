"""A starting level, from a coarse scan. The likelihood in the level can have several peaks."""

import math

import jax
import jax.numpy as jnp

from bassjax.model.curve import Scalar
from bassjax.model.parts import Latent
from bassjax.model.problem import TRIALS_AT_ONCE, Hyper, Problem


def starting_level(problem: Problem, latent: Latent) -> Scalar:
    """For a constant λ, and these latent variables."""
    latent = problem.parts.for_first_scan(latent)
    # The bandwidth is exp(-level/4) points, so -4 log n is a straight line.
    count = max(math.floor(math.log(len(problem.curve.y))), 3) + 2
    order = problem.curve.per_lane(jnp.arange(count))
    levels = problem.search.roughest_start - problem.search.scan_spacing * order

    @jax.checkpoint
    def score(level: Scalar) -> Scalar:
        hyper = Hyper(level, None, latent)
        smoothed = problem.smooth(hyper)
        return problem.log_joint_from(hyper, smoothed.log_det, smoothed.misfit)

    # Padding must not change the answer, so each curve ignores levels beyond its own count's.
    own_count = jnp.maximum(jnp.floor(jnp.log(problem.curve.n)), 3) + 2
    scores = jnp.where(order < own_count, problem.for_each(score, levels, TRIALS_AT_ONCE), -jnp.inf)
    best = jnp.sum(jax.nn.softmax(scores, axis=0) * levels, axis=0)
    return jnp.maximum(best, problem.search.smoothest_start)

"""The hyperparameters in unconstrained, whitened coordinates, and their log posterior there."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from bassjax.model.core.curve import Scalar
from bassjax.model.core.priors import normal_log_density
from bassjax.model.core.problem import Hyper, Problem
from bassjax.model.noise.interface import Position
from bassjax.model.parts import Latent


def with_latent(problem: Problem, position: Position, latent: Latent) -> Hyper:
    """The field's mean and the level only act as a sum, so that sum is the coordinate "level"."""
    if not problem.spec.adaptive:
        return Hyper(position["level"], None, latent)
    field, mean = problem.prior.field(position["log_range"]).colour(position["field"])
    return Hyper(position["level"] - mean, field, latent)


def to_hyper(problem: Problem, position: Position, held: Latent) -> Hyper:
    """What has no coordinate keeps its value in `held`."""
    weights, _ = problem.noise.tails.from_position(position)
    shape, noise_mean = problem.noise.pattern.from_position(position)
    hyper = with_latent(problem, position, held | weights | shape)
    # The rate is relative to the noise, so it moves with the noise's mean.
    return hyper._replace(level=hyper.level + noise_mean)


def to_position(problem: Problem, hyper: Hyper, log_range: Scalar) -> Position:
    """The inverse of `to_hyper`."""
    position, noise_mean = problem.noise.pattern.to_position(hyper.latent)
    position |= problem.noise.tails.to_position(hyper.latent)[0]
    if hyper.field is None:
        return position | {"level": hyper.level - noise_mean}
    white, mean = problem.prior.field(log_range).whiten(hyper.field)
    return position | {
        "log_range": log_range,
        "field": white,
        "level": hyper.level + mean - noise_mean,
    }


def log_density(problem: Problem, position: Position, held: Latent) -> Scalar:
    """The log posterior, with the curve and τ integrated out."""
    total = problem.log_joint(to_hyper(problem, position, held))
    if problem.spec.adaptive:
        total += problem.prior.range_log_density(position["log_range"])
        total += jnp.sum(normal_log_density(position["field"]))
    total += problem.noise.tails.position_log_prior(position, held)
    return total + problem.noise.pattern.position_log_prior(position, held)


class Target(NamedTuple):
    """The same as functions of one vector, which is what a sampler moves."""

    centre: Float[Array, " d"]
    log_density: Callable[[Float[Array, " d"]], Scalar]
    read: Callable[[Float[Array, " d"]], tuple[Hyper, Scalar]]  # and `log_range`


def target_around(problem: Problem, start: Hyper, log_range: Scalar) -> Target:
    """BlackJAX tunes in JAX's default precision, which may be higher than the problem's."""
    centre, unravel = ravel_pytree(to_position(problem, start, log_range))

    def read(x: Array) -> tuple[Hyper, Scalar]:
        position = unravel(x.astype(problem.dtype))
        hyper = to_hyper(problem, position, start.latent)
        return hyper, position.get("log_range", jnp.zeros_like(log_range))

    def density(x: Array) -> Scalar:
        return log_density(problem, unravel(x.astype(problem.dtype)), start.latent).astype(float)

    return Target(centre.astype(float), density, read)

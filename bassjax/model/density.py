"""The log posterior of the whitened hyperparameters, with the curve and τ integrated out."""

import jax.numpy as jnp
from jax import Array

from bassjax.model import errors
from bassjax.model.curve import Scalar
from bassjax.model.field import Field, Knots
from bassjax.model.priors import normal_log_density
from bassjax.model.problem import Hyper, Problem

Position = dict[str, Array]


def to_hyper(problem: Problem, position: Position, df: Scalar | None = None) -> Hyper:
    """The field's mean and the level only act as a sum, so that sum is the coordinate "level"."""
    level, field, noise_field, weight = position["level"], None, None, None
    if "field" in position:
        root = problem.prior.field(position["outer"]).root()
        field = root @ position["field"]
        level = level - root[0, 0] * position["field"][0]
    if "noise_field" in position:
        root = problem.prior.noise_field().root()
        noise_field = root @ position["noise_field"]
        # The rate is relative to the noise, so it moves with the noise field's mean.
        level = level + root[0, 0] * position["noise_field"][0]
    if "log_weight" in position:
        weight = jnp.exp(position["log_weight"])
    return Hyper(level, field, noise_field, weight, df)


def to_position(problem: Problem, hyper: Hyper, outer: Scalar) -> Position:
    """The inverse of `to_hyper`."""

    def whiten(prior: Field, values: Knots) -> tuple[Knots, Scalar]:
        root = prior.root()  # its columns are orthogonal under the lumped mass
        norms = prior.mass @ root**2
        white = (prior.mass * values) @ root / jnp.where(prior.used, norms, 1)
        return white, root[0, 0] * white[0]

    position = {"level": hyper.level}
    if hyper.field is not None:
        white, mean = whiten(problem.prior.field(outer), hyper.field)
        position |= {"outer": outer, "field": white, "level": position["level"] + mean}
    if hyper.noise_field is not None:
        white, mean = whiten(problem.prior.noise_field(), hyper.noise_field)
        position |= {"noise_field": white, "level": position["level"] - mean}
    if hyper.weight is not None:
        position["log_weight"] = jnp.log(hyper.weight)
    return position


def log_density(problem: Problem, position: Position, df: Scalar | None) -> Scalar:
    total = problem.log_joint(to_hyper(problem, position))
    if "outer" in position:
        total += problem.prior.outer_log_density(position["outer"])
    for name in ("field", "noise_field"):
        if name in position:
            total += jnp.sum(normal_log_density(position[name]))
    if df is not None:
        total += jnp.sum(errors.log_weight_density(position["log_weight"], df))
    return total

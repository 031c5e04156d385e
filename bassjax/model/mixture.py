"""What every method of inference returns: weighted values of the hyperparameters.

Given one of them the curve is Gaussian, so the posterior is a mixture, and the sweeps give its
moments and draws at any points. This is also what a saved fit holds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bassjax.model.curve import Scalar
from bassjax.model.problem import Hyper, Problem


class Mixture(NamedTuple):
    """An array with one row where it could have k is shared by all components."""

    probability: Float[Array, " k"]
    level: Float[Array, " k"]
    outer: Float[Array, " k"]
    field: Float[Array, "k m"] | None
    noise_field: Float[Array, "#k m"] | None
    weight: Float[Array, "#k n"] | None  # of the observations alone, in the order of t
    df: Float[Array, " #k"] | None
    segments: Scalar
    inflation: Scalar  # of the curve's variance, where the weights were held fixed
    variance: Float[Array, " k"]  # of the noise; 0 until `moments` has estimated it

    @property
    def size(self) -> int | None:
        knots = self.field if self.field is not None else self.noise_field
        return None if knots is None else knots.shape[1]

    def combined(self, problem: Problem, combine: Callable[[Array], Array]) -> Hyper:
        """`combine` makes one value of each array that differs between components."""
        stacked = Hyper(self.level, self.field, self.noise_field, self.weight, self.df)
        hyper = jax.tree.map(lambda x: x[0] if len(x) == 1 else combine(x), stacked)
        if hyper.weight is None:
            return hyper
        place = jnp.clip(problem.curve.rank - 1, 0, len(hyper.weight) - 1)
        return hyper._replace(weight=jnp.take_along_axis(hyper.weight, place, axis=0))

    def component(self, problem: Problem, k: Array) -> Hyper:
        return self.combined(problem, lambda x: x[k])

    def mean_hyper(self, problem: Problem) -> Hyper:
        return self.combined(problem, partial(average, self.probability))


def average(probability: Float[Array, "k *#lanes"], values: Float[Array, "k ..."]) -> Array:
    middle = range(1, 1 + values.ndim - probability.ndim)
    return jnp.sum(jnp.expand_dims(probability, middle) * values, axis=0)


def mixture_of(
    problem: Problem, probability: Array, hypers: Hyper, outer: Array, inflation: Array | float = 1
) -> Mixture:
    """From hyperparameters stacked along their first axis."""

    def by_rank(weight: Float[Array, "k n"]) -> Float[Array, "k n"]:
        curve = problem.curve
        places = jnp.where(curve.observed, curve.rank - 1, len(curve.y))
        places = jnp.broadcast_to(places, weight.shape)
        return jnp.put_along_axis(
            jnp.ones_like(weight), places, weight, 1, inplace=False, mode="drop"
        )

    return Mixture(
        probability.astype(problem.dtype),
        hypers.level,
        jnp.broadcast_to(outer, hypers.level.shape),
        hypers.field,
        hypers.noise_field,
        None if hypers.weight is None else by_rank(hypers.weight),
        hypers.df,
        problem.segments,
        jnp.asarray(inflation, problem.dtype),
        jnp.zeros_like(hypers.level),
    )

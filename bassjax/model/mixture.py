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
from jaxtyping import Float

from bassjax.backend.loops.schedule import Schedule
from bassjax.model import basis
from bassjax.model.assembly import model_of
from bassjax.model.curve import Curve, Points, Scalar
from bassjax.model.parts import Latent
from bassjax.model.problem import Hyper, Problem
from bassjax.model.spec import Spec
from bassjax.model.structured import problem_class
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
    inflation: Scalar  # of the curve's variance, where the latent variables were held fixed
    variance: Float[Array, " k"]  # of the noise; 0 until `moments` has estimated it
    excess: Float[Array, " k"] | None = None  # as in `Hyper`

    def problem_on(self, spec: Spec, curve: Curve, schedule: Schedule) -> Problem:
        """For a mixture that is `resized` to the curve's width."""
        return problem_class(spec)(spec, curve, schedule, self.segments, spec.doubts_gaps)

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
        """With a row for each component."""
        count = len(self.probability)
        return values if len(values) == count else jnp.repeat(values, count // len(values), axis=0)

    def combined(self, problem: Problem, combine: Callable[[Array], Array]) -> Hyper:
        """`combine` makes one value of each array that differs between components."""
        stacked = Hyper(self.level, self.field, self.latent, self.excess)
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
    inflation: Array | float = 1,
) -> Mixture:
    """From hyperparameters stacked along their first axis."""

    def by_rank(values: Float[Array, "k n"]) -> Float[Array, "k n"]:
        curve = problem.curve
        places = jnp.where(curve.observed, curve.rank - 1, len(curve.y))
        places = jnp.broadcast_to(places, values.shape)
        return jnp.put_along_axis(
            jnp.ones_like(values), places, values, 1, inplace=False, mode="drop"
        )

    return Mixture(
        probability.astype(problem.dtype),
        hypers.level,
        jnp.broadcast_to(log_range, hypers.level.shape),
        hypers.field,
        _per_point(by_rank, problem, hypers.latent),
        problem.segments,
        jnp.asarray(inflation, problem.dtype),
        jnp.zeros_like(hypers.level),
    )

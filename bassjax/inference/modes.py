"""The mode and the exact Hessian in a few hyperparameters, and integration points around it."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float
from scipy.linalg import hadamard

from bassjax.inference import whitening
from bassjax.inference.laplace import starting_level
from bassjax.linalg import dense
from bassjax.model.core.curve import Scalar
from bassjax.model.core.priors import normal_log_density
from bassjax.model.core.problem import Hyper, Problem

RADIUS_FACTOR = 1.1  # of the composite design: its points lie this far beyond the typical radius
POINTS_AT_ONCE = 16


class Design(NamedTuple):
    """∫ g(z) dz is about Σ exp(log_volume) g(points), for g near a standard normal density."""

    points: Float[np.ndarray, "k d"]
    log_volume: Float[np.ndarray, " k"]


def grid(dimension: int) -> Design:
    """An even grid out to 4.5 standard deviations."""
    step = 0.5 if dimension == 1 else 0.75
    axis = np.arange(-4.5, 4.5 + step / 2, step)
    points = np.array(list(itertools.product(axis, repeat=dimension)))
    points = points[np.linalg.norm(points, axis=1) <= 4.5]
    return Design(points, np.full(len(points), dimension * np.log(step)))


def two_level(dimension: int) -> Float[np.ndarray, "runs d"]:
    """A ±1 design of resolution V: no product of up to four columns is constant."""
    columns: list[int] = []
    while len(columns) < dimension:
        taken = {
            int(np.bitwise_xor.reduce(subset))
            for size in (1, 2, 3)
            for subset in itertools.combinations(columns, size)
        }
        columns.append(next(column for column in itertools.count(1) if column not in taken))
    return hadamard(1 << max(columns).bit_length())[:, columns].astype(float)


def central_composite(dimension: int) -> Design:
    """The centre, the axes and a fractional factorial, weighted to get mass and variance right."""
    axes = np.sqrt(dimension) * np.eye(dimension)
    sphere = RADIUS_FACTOR * np.vstack([axes, -axes, two_level(dimension)])
    points = np.vstack([np.zeros(dimension), sphere])
    share = RADIUS_FACTOR**-2
    mass = np.concatenate([[1 - share], np.full(len(sphere), share / len(sphere))])
    log_normal = -(np.sum(points**2, axis=1) + dimension * np.log(2 * np.pi)) / 2
    return Design(points, np.log(mass) - log_normal)


def for_dimension(dimension: int) -> Design:
    return grid(dimension) if dimension <= 2 else central_composite(dimension)


def antithetic(dimension: int) -> Float[np.ndarray, "k d"]:
    """Few equally likely ±1 points with the first three moments of a standard normal."""
    half = hadamard(1 << (dimension - 1).bit_length())[:, :dimension].astype(float)
    return np.vstack([half, -half])


Vector = Float[Array, " d"]  # the level, then the whitened field
_MOST_ITERATIONS = 60


class Mode(NamedTuple):
    point: Vector
    log_density: Scalar
    precision: Float[Array, "d d"]


class Conditional(NamedTuple):
    """The posterior of a `Vector` given `log_range`, and the latent variables of `held`."""

    problem: Problem
    log_range: Scalar
    held: Hyper | None

    def hyper(self, point: Vector) -> Hyper:
        position = {"level": point[0]}
        if self.problem.spec.adaptive:
            position |= {"log_range": self.log_range, "field": point[1:]}
        return whitening.with_latent(self.problem, position, self.held.latent if self.held else {})

    def log_density(self, point: Vector) -> Scalar:
        prior = jnp.sum(normal_log_density(point[1:]))
        return self.problem.log_joint(self.hyper(point)) + prior


def minimise(objective: Callable[[Vector], Scalar], start: Vector) -> Vector:
    """Optax's L-BFGS, until the gradient is small or the point stops moving."""
    solver, tolerance = optax.lbfgs(), float(jnp.finfo(start.dtype).eps) ** 0.33
    value_and_grad = optax.value_and_grad_from_state(objective)

    def step(carry: tuple[Vector, optax.OptState, Array]) -> tuple[Vector, optax.OptState, Array]:
        point, state, _ = carry
        value, gradient = value_and_grad(point, state=state)
        update, state = solver.update(
            gradient, state, point, value=value, grad=gradient, value_fn=objective
        )
        moved = jnp.where(jnp.all(jnp.isfinite(update)), update, 0)
        going = jnp.max(jnp.abs(optax.tree.get(state, "grad"))) > tolerance
        going &= jnp.any(point + moved != point)
        return point + moved, state, going & (optax.tree.get(state, "count") < _MOST_ITERATIONS)

    return lax.while_loop(lambda c: c[2], step, (start, solver.init(start), jnp.array(True)))[0]


def _positive_definite(precision: Array) -> Array:
    """Raise the diagonal where the mode is so flat that a Gaussian would reach far beyond it."""
    flattest = dense.eigh(precision)[1][:, 0]
    lowest = flattest @ precision @ flattest  # the eigenvalue, with its derivative
    return precision + jnp.maximum(0.02 - lowest, 0) * jnp.eye(len(precision), dtype=lowest.dtype)


def find_modes(
    problem: Problem, log_range: Float[Array, " nodes"], held: Hyper | None = None
) -> Mode:
    """One `Mode` per node, stacked. Each search starts from the field of the one before."""
    frozen = Problem(problem.spec, lax.stop_gradient(problem.curve), problem.schedule)
    dimension = 1 + problem.size * problem.spec.adaptive

    def scales(node: Scalar) -> Vector:
        sds = problem.prior.field(node).cosine_sd()[: dimension - 1]
        return jnp.concatenate([jnp.ones(1, problem.dtype), jnp.where(sds > 0, sds, 1)])

    def at_node(previous: Vector, node: Scalar) -> tuple[Vector, Mode]:
        target = Conditional(frozen, node, lax.stop_gradient(held))
        start = lax.stop_gradient(previous / scales(node))
        point = minimise(lambda x: -target.log_density(x), start)

        # A Newton step from the mode does not move it, but carries its implicit derivative.
        def polish(point: Vector, _: None) -> tuple[Vector, Mode]:
            def slope(x: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
                both = jax.value_and_grad(Conditional(problem, node, held).log_density)(x)
                return both[1], both

            hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(point)
            precision = _positive_definite(-(hessian + hessian.T) / 2)
            step = dense.factorise(precision).solve(gradient)
            small = jnp.max(jnp.abs(step)) < 0.5
            return point + jnp.where(small, step, 0), Mode(point, value, precision)

        mode = jax.tree.map(lambda x: x[-1], lax.scan(polish, point, length=2)[1])
        return mode.point * scales(node), mode

    level = starting_level(frozen, {}) if held is None else held.level
    return lax.scan(at_node, jnp.zeros(dimension, problem.dtype).at[0].set(level), log_range)[1]

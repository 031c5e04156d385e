"""A fixed number of steps of an iteration, differentiable in bounded memory."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

State = TypeVar("State")

# With this many steps the iterate is at the fixed point for practical purposes.
IMPLICIT_FROM = 20


def iterate(step: Callable[[State], State], start: State, count: int) -> State:
    """Apply `step` `count` times.

    A long iteration is differentiated implicitly: at x = step(x), dx = (I - ∂step)⁻¹ d(step),
    and the same iteration solves that system. A short one has not reached the fixed point, so
    that would not be the derivative of what it returns. Its few steps are differentiated as they
    are, keeping only their inputs.
    """

    def repeat(function: Callable[[Any], Any], x: Any) -> Any:
        return lax.scan(lambda x, _: (function(x), None), x, length=count)[0]

    if count < IMPLICIT_FROM:
        return repeat(jax.checkpoint(step, prevent_cse=False), start)

    def residual(x: State) -> State:
        return jax.tree.map(operator.sub, x, step(x))

    def neumann(matvec: Callable[[Any], Any], b: Any) -> Any:
        return repeat(lambda x: jax.tree.map(lambda x, ax, b: x - ax + b, x, matvec(x), b), b)

    def solve_tangent(matvec: Callable[[Any], Any], b: Any) -> Any:
        return lax.custom_linear_solve(matvec, b, neumann, transpose_solve=neumann)

    return lax.custom_root(residual, start, lambda _, x: repeat(step, x), solve_tangent)

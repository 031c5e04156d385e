"""A fixed number of steps of an iteration, differentiable in bounded memory."""

import operator
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax import lax

State = TypeVar("State")

# With this many steps the iterate is at the fixed point for practical purposes.
IMPLICIT_FROM = 20


def _repeat(function: Callable[[State], State], x: State, count: int) -> State:
    return lax.scan(lambda x, _: (function(x), None), x, length=count)[0]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _at_fixed_point(count: int, x: State, pull_back: Callable[[State], tuple[State]]) -> State:
    """The identity, whose cotangent g becomes the u that solves u = g + pull_back(u)."""
    return x


def _solve_adjoint(
    count: int, pull_back: Callable[[State], tuple[State]], g: State
) -> tuple[State, None]:
    return _repeat(lambda u: jax.tree.map(operator.add, g, pull_back(u)[0]), g, count), None


_at_fixed_point.defvjp(lambda count, x, pull_back: (x, pull_back), _solve_adjoint)


def iterate(step: Callable[[State], State], start: State, count: int) -> State:
    """Apply `step` `count` times.

    A long iteration is differentiated implicitly: at x = step(x), dx = (I - ∂step)⁻¹ d(step),
    and the same iteration solves that system. A short one has not reached the fixed point, so
    that would not be the derivative of what it returns. Its few steps are differentiated as they
    are, keeping only their inputs.
    """

    if count < IMPLICIT_FROM:
        return _repeat(jax.checkpoint(step, prevent_cse=False), start, count)
    nearly = lax.stop_gradient(_repeat(step, start, count - 1))
    pull_back = lax.stop_gradient(jax.vjp(step, nearly)[1])
    return _at_fixed_point(count, step(nearly), pull_back)

"""Matrices of two or three rows, as tuples of arrays. Plain 0s and 1s among them cost nothing."""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

Entry: TypeAlias = Array | int
Vector: TypeAlias = tuple[Array, ...]
Matrix: TypeAlias = Sequence[Sequence[Entry]]


def dot(xs: Sequence[Entry], ys: Sequence[Entry]) -> Array:
    def plain(x: Entry, value: int) -> bool:
        return isinstance(x, int) and x == value

    terms = [
        y if plain(x, 1) else x if plain(y, 1) else x * y
        for x, y in zip(xs, ys, strict=True)
        if not (plain(x, 0) or plain(y, 0))
    ]
    return jnp.asarray(sum(terms[1:], terms[0]) if terms else 0)


def times(A: Matrix, x: Sequence[Entry]) -> Vector:
    return tuple(dot(row, x) for row in A)


def sandwich(A: Matrix, C: Matrix) -> tuple[Vector, ...]:
    """ACA', for a symmetric C."""
    size, halves = range(len(A)), [times(C, row) for row in A]
    upper = {(i, j): dot(A[i], halves[j]) for i in size for j in size if i <= j}
    return tuple(tuple(upper[min(i, j), max(i, j)] for j in size) for i in size)


def plus(A: Matrix, B: Matrix, factor: Entry = 1) -> tuple[Vector, ...]:
    """A + factor B."""
    return tuple(
        tuple(dot((1, factor), pair) for pair in zip(a, b, strict=True))
        for a, b in zip(A, B, strict=True)
    )


def outer(x: Vector, y: Vector) -> tuple[Vector, ...]:
    return tuple(tuple(a * b for b in y) for a in x)


def root(C: Sequence[Vector]) -> Matrix:
    """A lower triangular L with LL' = C, where C may be singular."""
    L: list[list[Entry]] = [[0] * len(C) for _ in C]
    for j in range(len(C)):
        pivot = C[j][j] - dot(L[j], L[j])
        diagonal = jnp.sqrt(jnp.where(pivot > 0, pivot, 1))
        for i in reversed(range(j, len(C))):
            L[i][j] = jnp.where(pivot > 0, (C[i][j] - dot(L[i], L[j])) / diagonal, 0)
    return L

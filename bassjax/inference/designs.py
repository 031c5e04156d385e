"""Integration points for a nearly standard normal density."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import hadamard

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

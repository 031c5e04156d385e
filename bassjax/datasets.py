"""Curves to try the smoother on: the motorcycle data, and simulated ones with a known truth."""

from collections.abc import Callable
from importlib import resources
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

__all__ = ["NAMES", "motorcycle", "simulate"]

Values = Float[np.ndarray, "*curves n"]


class Simulated(NamedTuple):
    t: Values
    y: Values
    truth: Values


class _Shape(NamedTuple):
    function: Callable[[Values], Values]  # on [0, 1]
    n: int
    noise_sd: float


def _example1(t: Values) -> Values:
    from scipy.interpolate import CubicSpline

    values = [-0.730597, 11.514444, 5.822133, 6.474240, 7.891892]
    return CubicSpline([0, 0.2, 0.6, 0.7, 1], values, bc_type="natural")(t)


def _example2(t: Values) -> Values:
    x = 4 * t - 2
    return np.sin(x) + 2 * np.exp(-30 * x**2)


def _doppler(t: Values, offset: float) -> Values:
    return np.sqrt(t * (1 - t)) * np.sin(2 * np.pi * (1 + offset) / (t + offset))


# The constants of Donoho and Johnstone (1994), "Ideal spatial adaptation by wavelet shrinkage".
_PLACES = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.40, 0.44, 0.65, 0.76, 0.78, 0.81])
_JUMPS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
_HEIGHTS = np.array([4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2])
_WIDTHS = np.array([5, 5, 6, 10, 10, 30, 10, 10, 5, 8, 5]) / 1000


def _blocks(t: Values) -> Values:
    return (t[..., None] >= _PLACES) @ _JUMPS


def _bumps(t: Values) -> Values:
    return (1 + np.abs(t[..., None] - _PLACES) / _WIDTHS) ** -4 @ _HEIGHTS


def _heavisine(t: Values) -> Values:
    return 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t)


def _with_sd_7(function: Callable[[Values], Values]) -> _Shape:
    return _Shape(lambda t: 7 * function(t) / function(np.linspace(0, 1, 1024)).std(), 1024, 1.0)


def _spectrum(t: Values) -> Values:
    lines = [(0.2, 0.03, 1.0), (0.45, 0.015, 0.6), (0.52, 0.02, 0.8), (0.8, 0.06, 0.5)]
    return 0.2 * t + sum(a / (1 + ((t - place) / width) ** 2) for place, width, a in lines)


_SHAPES = {
    "example1": _Shape(_example1, 101, 0.9),
    "example2": _Shape(_example2, 101, 0.5),
    "example3": _Shape(lambda t: _doppler(t, 0.125), 201, 0.2),
    "doppler": _with_sd_7(lambda t: _doppler(t, 0.05)),
    "heavisine": _with_sd_7(_heavisine),
    "bumps": _with_sd_7(_bumps),
    "blocks": _with_sd_7(_blocks),
    "growth": _Shape(lambda t: 1 / (1 + np.exp(-20 * (t - 0.4))), 97, 0.03),
    "spectrum": _Shape(_spectrum, 400, 0.03),
    "sine": _Shape(lambda t: np.sin(4 * np.pi * t), 150, 0.3),
}
NAMES = tuple(_SHAPES)  #: The curves that `simulate` knows.


def simulate(
    name: str,
    curves: int = 1,
    *,
    n: int | None = None,
    noise_sd: float | None = None,
    uneven: bool = False,
    seed: int = 0,
) -> Simulated:
    """Noisy copies of one of `NAMES` on [0, 1]: `t`, `y` and `truth`, each (curves, n).

    `t` is one even grid of shape (n,), or with `uneven` is drawn at random for each curve.

    >>> simulate("example3", 10).y.shape
    (10, 201)
    """
    if name not in _SHAPES:
        raise ValueError(f"There is no curve {name!r}. Choose from {', '.join(NAMES)}.")
    shape, rng = _SHAPES[name], np.random.default_rng(seed)
    size = (curves, shape.n if n is None else n)
    t = np.sort(rng.uniform(size=size)) if uneven else np.linspace(0, 1, size[1])
    truth = np.broadcast_to(shape.function(t), size)
    noise = rng.normal(0, shape.noise_sd if noise_sd is None else noise_sd, size)
    return Simulated(t, truth + noise, truth)


def motorcycle() -> tuple[Float[np.ndarray, "133"], Float[np.ndarray, "133"]]:
    """Time (ms) and head acceleration (g) in a simulated crash: Silverman (1985), via R's MASS."""
    with resources.files("bassjax").joinpath("data/mcycle.csv").open() as file:
        times, acceleration = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
    return times, acceleration

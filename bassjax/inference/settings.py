"""How hard each method works."""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any


def is_count(value: Any, least: int = 1) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _check_counts(settings: Any, least: dict[str, int]) -> None:
    for field in fields(settings):
        value, lowest = getattr(settings, field.name), least.get(field.name, 1)
        if isinstance(field.default, bool) or (value is None and field.default is None):
            continue
        if not is_count(value, lowest):
            raise ValueError(
                f"{type(settings).__name__}.{field.name} must be a whole number of at least "
                f"{lowest}, not {value!r}."
            )
        object.__setattr__(settings, field.name, int(value))


@dataclass(frozen=True, kw_only=True)
class Laplace:
    """Settings of `method="laplace"` and `"inla"`.

    Attributes:
        nodes: Quadrature nodes for the range of the smoothing function.
        steps: Newton steps at each node. By default 3, or 7 with robust errors or varying noise.
            From 20 on, the mode counts as found, and gradients are taken implicitly at it.
        cross_validate: Whether `"laplace"` corrects λ by cross-validation on curves whose noise
            is under 8% of their sd. Without it, all methods target one posterior on those too.
    """

    nodes: int = 4
    steps: int | None = None
    cross_validate: bool = True

    def __post_init__(self) -> None:
        _check_counts(self, {})


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """Settings of `method="nuts"` and `"gibbs"`.

    Attributes:
        chains: Chains per curve.
        warmup: Discarded iterations per chain. By default 500 for NUTS and 2,000 for Gibbs.
        draws: Draws per chain, on which the diagnostics are computed.
        thin: Iterations per draw. By default 1 for NUTS and 20 for Gibbs.
        keep: How many draws of each chain, evenly spaced, the result holds and is computed from.
    """

    chains: int = 4
    warmup: int | None = None
    draws: int = 1000
    thin: int | None = None
    keep: int = 250

    def __post_init__(self) -> None:
        _check_counts(self, {"warmup": 20, "draws": 10})

    @property
    def kept(self) -> int:
        return min(self.keep, self.draws)


@dataclass(frozen=True)
class Method:
    name: str = "laplace"
    laplace: Laplace = Laplace()
    sampler: Sampler = Sampler()
    penalty: str | None = None  # "fixed" or "gcv", for the ordinary spline

    @property
    def samples(self) -> bool:
        return self.name in ("nuts", "gibbs")

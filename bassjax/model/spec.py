"""Which model is fitted: everything about it that is fixed at compile time."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeGuard

from bassjax.linalg.cells import CUBIC, LINEAR, Kicks

Gamma = tuple[float, float]


def is_positive(value: Any) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


@dataclass(frozen=True, kw_only=True)
class Priors:
    """The paper's priors, in the data's own units. What is left out keeps its unit-free default.

    Attributes:
        tau: Shape and rate of a Gamma prior on the noise precision τ.
        delta: The same for δ, the precision of the curve's driving noise.
        eta: The same for η, the precision factor of the smoothing function. Needs `kappa`.
        kappa: A fixed κ for the smoothing function, whose range in t is then √12/κ.
        centre: Whether y is centred. Only `"sde2"` changes when a constant is added to y.
    """

    tau: Gamma | None = None
    delta: Gamma | None = None
    eta: Gamma | None = None
    kappa: float | None = None
    centre: bool = True

    def __post_init__(self) -> None:
        for name in ("tau", "delta", "eta"):
            pair = getattr(self, name)
            if pair is None:
                continue
            if not (
                isinstance(pair, tuple | list) and len(pair) == 2 and all(map(is_positive, pair))
            ):
                raise ValueError(
                    f"Priors.{name} is a Gamma prior's positive (shape, rate), not {pair!r}."
                )
            object.__setattr__(self, name, (float(pair[0]), float(pair[1])))
        if self.kappa is not None:
            if not is_positive(self.kappa):
                raise ValueError(f"Priors.kappa must be a positive number, not {self.kappa!r}.")
            object.__setattr__(self, "kappa", float(self.kappa))
        if self.eta is not None and self.kappa is None:
            raise ValueError("Priors.eta scales a field with a fixed κ: give Priors.kappa too.")


@dataclass(frozen=True, kw_only=True)
class Spec:
    model: str = "sde1"
    mesh: str = "cubic"
    knots: int | None = None
    df: float | None = None  # of Student errors; None is Gaussian
    infer_df: bool = False  # then `df` is only where the search starts
    varying_noise: bool = False
    known_noise: bool = False  # the weights are standard errors
    priors: Priors = Priors()

    @property
    def adaptive(self) -> bool:
        return self.model != "oss"

    @property
    def kicks(self) -> Kicks:
        return CUBIC if self.mesh == "cubic" else LINEAR

    @property
    def knots_by_rank(self) -> bool:
        """Whether the knots of log λ have equal numbers of points between them, not equal spans.

        That follows the data where it is dense. SDE II differentiates λ and a fixed κ is a length,
        so both need knots that are even in t.
        """
        return self.model != "sde2" and self.mesh == "cubic" and self.priors.kappa is None

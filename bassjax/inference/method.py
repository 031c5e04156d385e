"""Which method of inference runs, and how hard it works: fixed at compile time."""

from dataclasses import dataclass
from typing import Literal

from bassjax.options.declared import MethodName
from bassjax.options.settings import Laplace, Sampler

SAMPLERS: tuple[MethodName, ...] = ("nuts", "gibbs")


@dataclass(frozen=True)
class Method:
    name: MethodName = "laplace"
    laplace: Laplace = Laplace()
    sampler: Sampler = Sampler()
    penalty: Literal["fixed", "gcv"] | None = None  # for the ordinary spline

    @property
    def samples(self) -> bool:
        return self.name in SAMPLERS

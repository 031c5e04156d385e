"""The kinds of observation, one to a file. `interface.py` says what inference asks of them."""

from functools import cache

from bassjax.model.observations.binomial import Binomial
from bassjax.model.observations.correlated import Correlated
from bassjax.model.observations.cycle import Cycle
from bassjax.model.observations.gaussian import Gaussian
from bassjax.model.observations.interface import Observations
from bassjax.model.observations.jumps import Jumps
from bassjax.model.observations.known import Known
from bassjax.model.observations.negative_binomial import NegativeBinomial
from bassjax.model.observations.poisson import Poisson
from bassjax.model.observations.positive import Positive
from bassjax.model.observations.season import Season
from bassjax.model.observations.student import Student
from bassjax.model.observations.varying import Varying
from bassjax.model.spec import Spec

# Each refines those after it.
KINDS: tuple[type[Observations], ...] = (
    Jumps,
    Cycle,
    Season,
    Correlated,
    Student,
    Varying,
    Positive,
    Poisson,
    NegativeBinomial,
    Binomial,
    Known,
    Gaussian,
)


def kinds_in(spec: Spec) -> tuple[type[Observations], ...]:
    return tuple(kind for kind in KINDS if kind.asked_by(spec))


@cache
def kind_of(spec: Spec) -> type[Observations]:
    """One class that inherits from every kind that the options ask for."""
    kinds = kinds_in(spec)
    per_point = tuple(name for kind in kinds for name in kind.per_point)
    joined = {"per_point": per_point, "steps": max(kind.steps for kind in kinds)}
    return type("".join(kind.__name__ for kind in kinds), kinds, joined)

"""What a curve may have besides its open spline, one term to a file."""

from bassjax.model.terms.covariates import Covariates
from bassjax.model.terms.cycle import Cycle, NoTrend
from bassjax.model.terms.interface import Term
from bassjax.model.terms.jumps import Jumps
from bassjax.model.terms.level_walk import LevelWalk
from bassjax.model.terms.monotone import Monotone
from bassjax.model.terms.season import Season
from bassjax.model.terms.season_delay import SeasonDelay
from bassjax.model.terms.shared import Shared

TERMS: tuple[type[Term], ...] = (
    Jumps,
    Cycle,
    NoTrend,
    Season,
    LevelWalk,
    SeasonDelay,
    Shared,
    Covariates,
    Monotone,
)

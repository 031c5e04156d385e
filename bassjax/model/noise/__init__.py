"""The noise model: its level, its tails, and its pattern along t."""

from bassjax.model.noise.correlated import Correlated
from bassjax.model.noise.interface import Pattern, Tails
from bassjax.model.noise.pooled import Pooled
from bassjax.model.noise.student import Student
from bassjax.model.noise.varying import Varying

TAILS: tuple[type[Tails], ...] = (Student,)
PATTERNS: tuple[type[Pattern], ...] = (Pooled, Varying, Correlated)

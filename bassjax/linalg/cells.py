"""A curve as a chain of cells, and one step of each sweep across a cell.

A cell is a node, its observation, and the gap to the next node, in which the slope is kicked
once. Ties and padding are h = 0 and missing values are p = 0, so neither is a special case.
"""

from typing import NamedTuple

from jax import Array

from bassjax.linalg import steps
from bassjax.linalg.steps import Gain, Information, State


class Cells(NamedTuple):
    h: Array
    q: Array
    p: Array
    y: Array


class Kicks(NamedTuple):
    """Where in its gap a cell's kick falls, and the level's kick as a share of qh²."""

    position: float
    spread: float

    def level_variance(self, cell: Cells) -> Array | None:
        return cell.q * cell.h * cell.h * self.spread if self.spread else None

    def mirrored(self) -> "Kicks":
        return Kicks(1 - self.position, self.spread)


# One kick at the node: the piecewise linear finite elements.
LINEAR = Kicks(position=0.0, spread=0.0)
# White noise over the whole gap has exactly these moments: the cubic spline.
CUBIC = Kicks(position=0.5, spread=1 / 12)


class Kept(NamedTuple):
    """What crossing a gap leaves behind. The compiler drops whatever is not read."""

    at_kick: Information
    at_node: Information  # without the node's own observation
    gain: Gain


def cross(kicks: Kicks, info: Information, cell: Cells) -> Kept:
    """Move information back across a cell's gap."""
    if kicks.position < 1:
        info = steps.shift(info, cell.h * (1 - kicks.position))
    at_kick, gain = steps.kick(info, cell.q, kicks.level_variance(cell))
    at_node = steps.shift(at_kick, cell.h * kicks.position) if kicks.position else at_kick
    return Kept(at_kick, at_node, gain)


def backward_step(kicks: Kicks, info: Information, cell: Cells) -> tuple[Information, Kept]:
    kept = cross(kicks, info, cell)
    return steps.observe(kept.at_node, cell.p, cell.p * cell.y), kept


def forward_step(
    kicks: Kicks, state: State, cell: Cells, ahead: Information
) -> tuple[State, Array, Array]:
    """The posterior state at the next node, and the cell's roughness and degrees of freedom."""
    before = steps.advance(state, cell.h * kicks.position) if kicks.position else state
    after, roughness, dof = steps.condition(before, ahead, cell.q, kicks.level_variance(cell))
    return steps.advance(after, cell.h * (1 - kicks.position)), roughness, dof

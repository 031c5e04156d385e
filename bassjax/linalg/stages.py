"""A curve as a row of stages, and one step of each sweep across a stage.

A stage is a point, its observation, and the gap to the next point, in which the slope is kicked
once. Ties and padding are h = 0 and missing values are p = 0, so neither is a special case.
"""

from typing import NamedTuple

from jax import Array

from bassjax.linalg import steps
from bassjax.linalg.steps import Gain, Information, State


class Stages(NamedTuple):
    h: Array
    q: Array
    p: Array
    y: Array


class Kicks(NamedTuple):
    """Where in its gap a stage's kick falls, and the value's kick as a share of qh²."""

    position: float
    spread: float

    def value_variance(self, stage: Stages) -> Array | None:
        return stage.q * stage.h * stage.h * self.spread if self.spread else None

    def mirrored(self) -> "Kicks":
        return Kicks(1 - self.position, self.spread)


# One kick at the point: the piecewise linear finite elements.
LINEAR = Kicks(position=0.0, spread=0.0)
# White noise over the whole gap has exactly these moments: the cubic spline.
CUBIC = Kicks(position=0.5, spread=1 / 12)


class Kept(NamedTuple):
    """What crossing a gap leaves behind. The compiler drops whatever is not read."""

    at_kick: Information
    at_point: Information  # without the point's own observation
    gain: Gain


def cross(kicks: Kicks, info: Information, stage: Stages) -> Kept:
    """Move information back across a stage's gap."""
    if kicks.position < 1:
        info = steps.shift(info, stage.h * (1 - kicks.position))
    at_kick, gain = steps.kick(info, stage.q, kicks.value_variance(stage))
    at_point = steps.shift(at_kick, stage.h * kicks.position) if kicks.position else at_kick
    return Kept(at_kick, at_point, gain)


def backward_step(kicks: Kicks, info: Information, stage: Stages) -> tuple[Information, Kept]:
    kept = cross(kicks, info, stage)
    return steps.observe(kept.at_point, stage.p, stage.p * stage.y), kept


def forward_step(
    kicks: Kicks, state: State, stage: Stages, ahead: Information
) -> tuple[State, Array, Array]:
    """The posterior state at the next point, and the stage's roughness and degrees of freedom."""
    before = steps.advance(state, stage.h * kicks.position) if kicks.position else state
    after, roughness, dof = steps.condition(before, ahead, stage.q, kicks.value_variance(stage))
    return steps.advance(after, stage.h * (1 - kicks.position)), roughness, dof

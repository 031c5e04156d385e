"""Where in a period or a season each point lies."""

import numpy as np
from jax import lax

from bassjax.model.spec import Spec
from bassjax.support.arrays import AnyArray, is_traced, masked, namespace

_FLOAT32_PHASES = 1 << 14
_ON_A_LATTICE = 0.9


def season_lengths(spec: Spec, repeat: AnyArray | None) -> list[AnyArray]:
    """Each is (curves or 1, 1)."""
    return [np.full((1, 1), x.length) for x in spec.seasons] if repeat is None else [repeat]


def clock_time(
    spec: Spec, t: AnyArray, length: AnyArray, in_months: bool = False
) -> tuple[AnyArray, AnyArray | None]:
    """The time in which the pattern repeats, and its speed in t if that is not 1."""
    if spec.calendar is None:
        return t, None
    return spec.calendar.in_equal_months(t) if in_months else (spec.calendar.local(t, length), None)


def turns(t: AnyArray, observed: AnyArray, length: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The first observed t, and how far round from it each point is, from 0 to 1."""
    first = masked(t, observed, np.inf).min(axis=1, keepdims=True)
    share = (t - first) / length % 1
    if share.dtype == np.float32 and is_traced(share):
        # Rounding must not split points of one phase into clusters.
        share += lax.stop_gradient((share * _FLOAT32_PHASES).round() / _FLOAT32_PHASES - share)
    return first, share - (share > 1 - 1e-9) * share


def lattice(phase: AnyArray, observed: AnyArray, most: int) -> AnyArray:
    """On how many evenly spaced phases the observations fall, or `most` if not on fewer."""
    xp, counts = namespace(phase, observed), np.arange(1, most, dtype=np.int32)
    angles = phase[..., None] * counts.astype(phase.dtype)
    share = (observed / observed.sum(axis=-1, keepdims=True)).astype(phase.dtype)[..., None, :]
    alike = ((share @ xp.cos(angles)) ** 2 + (share @ xp.sin(angles)) ** 2)[..., 0, :]
    return xp.where(alike > _ON_A_LATTICE**2, counts, most).min(axis=-1)

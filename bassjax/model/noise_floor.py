"""A least value for the noise variance, from the size of the residuals alone.

The prior's curves have a white second derivative, and real ones are smoother. So near
interpolation the likelihood takes the noise for more of the signal, and its estimate runs to 0.
The residuals shrink there too, but by a known factor, so dividing it out gives an estimate that
signal can only raise.
"""

import jax.numpy as jnp
from jax import Array

from bassjax.backend.loops.schedule import SEQUENTIAL, Schedule
from bassjax.linalg.steps import State
from bassjax.linalg.sums import totals_of
from bassjax.model.curve import Points, Scalar

_FEWEST_DOF = 2.4
_LARGEST_EXCESS = 1000.0  # it multiplies the residuals' rounding


def _terms(p: Array, y: Array, prediction: Array, variance: Array) -> tuple[Array, ...]:
    # An observation alone at one of two times has no prediction.
    usable = (p > 0) & jnp.isfinite(variance) & (variance > 0)
    kept = usable / (1 + p * jnp.where(usable, variance, 0))  # 1 - leverage
    squares = p * (kept * (y - jnp.where(usable, prediction, 0))) ** 2
    # Noise leaves this share of its variance in a residual: `kept` where the fit is smooth or
    # there are replicates, and about 2 kept² where it interpolates.
    share = kept * jnp.minimum(1, 1.8 * kept)
    # Satterthwaite's degrees of freedom. Neighbours' residuals correlate as the leverage grows.
    return squares, share, share**2 * (3 - 2 * kept)


def noise_floor(p: Points, y: Points, left_out: State, schedule: Schedule = SEQUENTIAL) -> Scalar:
    """For observations y of precision p, given each one's prediction from the others."""
    squares, shares, spread = totals_of(_terms, p, y, left_out.w, left_out.ww, schedule=schedule)
    shares += jnp.finfo(p.dtype).tiny ** 0.2
    dof = jnp.maximum(1 / (spread / shares**2 + 1e-12), _FEWEST_DOF)
    return squares / shares * dof / (dof - 2)


def excess_of(ratio: Scalar) -> Scalar:
    """Of a floor that is `ratio` times the likelihood's estimate. A doubling is within that
    estimate's own doubt, and spares most curves a second sweep."""
    return jnp.clip(ratio / 2, 1, _LARGEST_EXCESS)

"""What a batch of curves shares, as a fit receives it."""

import hashlib
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from bassjax.support.arrays import AnyArray, namespace

# A curve is fitted three ways: by itself, by the components, and by those plus its own spline.
SEPARATE, COMPONENTS, BOTH = range(3)
_ANCHOR_MARGIN = 0.0137  # of the range
_COLUMN_STEP = 4  # components are padded to a multiple, so that batches share compiled code


@dataclass(frozen=True, eq=False, repr=False)
class SharedCurves:
    """The mean and the components, as cubic splines through `t` that go on straight beyond it.

    They are on the link's scale. The first and the last t lie far outside the data.
    """

    t: Float[np.ndarray, " nodes"]
    value: Float[np.ndarray, "1+components nodes"]  # the mean comes first
    slope: Float[np.ndarray, "1+components nodes"]
    sd: Float[np.ndarray, "1+components nodes"]  # of each, given the curves' scores
    # The sd that those leave in a typical curve, and a phase that turns as fast as such an error
    # changes. Each has a value and a slope.
    error: Float[np.ndarray, "2 2 nodes"]
    count: int  # of the curves that it was learnt from
    # A curve's noise variance, at a weight of 1, has a scaled inverse χ² prior.
    log_noise_variance: float
    noise_df: float
    log_prior: Float[np.ndarray, " 3"]  # of the three fits
    # The median and the spread of how far curves depart from the components.
    departure: Float[np.ndarray, " 2"]
    # The knots and the log variances of broken lines, in the share of the range of t and in the
    # curve's level. It has no knots if the noise is constant.
    noise_pattern: Float[np.ndarray, "2 2 knots"] = field(
        default_factory=lambda: np.zeros((2, 2, 0))
    )

    @property
    def components(self) -> int:
        return len(self.value) - 1

    @property
    def columns(self) -> int:
        return _COLUMN_STEP * max(-(-self.components // _COLUMN_STEP), 1)

    @property
    def anchors(self) -> Float[np.ndarray, " 2"]:
        """Two times just outside the population's range, where a curve's own spline is near 0."""
        ends = self.t[[1, -2]]
        return ends + _ANCHOR_MARGIN * (ends - ends[::-1])

    def shifted(self, by: float) -> "SharedCurves":
        return replace(self, t=self.t + by)

    @cached_property
    def digest(self) -> str:
        arrays = (np.asarray(getattr(self, x.name), float) for x in fields(self))
        return hashlib.sha256(b"".join(x.tobytes() for x in arrays)).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SharedCurves) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        """It names compiled code, which takes the values as arguments."""
        return f"SharedCurves(columns={self.columns})"


def hermite(
    nodes: np.ndarray, value: np.ndarray, slope: np.ndarray, t: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Splines' values, slopes and curvatures at t. Their rows come back in a new last axis."""
    xp, gaps = namespace(t), np.diff(nodes)
    chord = np.diff(value) / gaps
    square = (3 * chord - 2 * slope[:, :-1] - slope[:, 1:]) / gaps
    cube = (slope[:, :-1] + slope[:, 1:] - 2 * chord) / gaps**2
    # A straight piece before the first node, and one from the last.
    pieces = [np.hstack([x[:, :1], x]) for x in (value, slope)]
    pieces += [np.pad(x, ((0, 0), (1, 1))) for x in (square, cube)]
    piece = xp.searchsorted(xp.asarray(nodes, t.dtype), t, side="right")
    a, b, c, d = (xp.asarray(x.T.copy(), t.dtype)[piece] for x in pieces)
    u = (t - xp.asarray(np.append(nodes[0], nodes), t.dtype)[piece])[..., None]
    d = u * d
    return a + u * (b + u * (c + d)), b + u * (2 * c + 3 * d), 2 * c + 6 * d

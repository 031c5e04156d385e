"""What `read` returns. It is apart from the reader, so that `fit` need not load Polars."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bassjax.data.times import UtcOffsets

PerCurve = np.ndarray | list[np.ndarray]


def split_curves(values: np.ndarray, lengths: np.ndarray) -> PerCurve:
    """Split them as `fit` takes curves: into a list only if their lengths differ."""
    if len(lengths) == 0 or np.all(lengths == lengths[0]):
        return values.reshape(len(lengths), lengths[0] if len(lengths) else 0)
    return np.split(values, np.cumsum(lengths)[:-1])


@dataclass(frozen=True, repr=False, eq=False)
class Curves:
    """Curves with their names, for `fit`.

    Attributes:
        t: Shape (n,) if all curves share their times, and otherwise that of `y`.
        y: Shape (curves, n), or a list of curves of different lengths.
        names: One for each curve.
        labels: For each label, such as a strain or a dose, its value for each curve.
        weights: In y's shape, if its column was named. So are `yerr`, `exposure` and `trials`.
        covariates: By name, each in y's shape.
        utc_offsets: For zoned dates, pairs of a day since 1970 and the offset from then, in days.
        axis_labels: For t and for y.
        description: How the file was read.
        warnings: The warnings that reading it gave.
        settings: For each block of the first file, the keywords that would read it this way.
    """

    t: PerCurve
    y: PerCurve
    names: list[str]
    weights: PerCurve | None
    yerr: PerCurve | None
    axis_labels: tuple[str, str]
    description: str
    settings: list[Mapping[str, object]]
    exposure: PerCurve | None = None
    trials: PerCurve | None = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    utc_offsets: UtcOffsets = ()
    covariates: dict[str, PerCurve] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Curves({self.description})"

"""The groups' mean curves or their differences, as users hold them, and their axes' titles."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bassjax.groups.design import GroupDesign
from bassjax.groups.statistics import Statistics
from bassjax.options.settings import tail_of
from bassjax.output.tables import DataFrame, Library, as_frame
from bassjax.results.fits import Context
from bassjax.results.prediction import Band
from bassjax.results.scales import ScaleName, link_for


@dataclass(frozen=True, repr=False, eq=False)
class GroupCurves:
    """A comparison's `means` or `differences`. Arrays have a row for each group or comparison and a
    column for each `t`, and are NaN where there is too little data.

    Attributes:
        t: The times of the observations, binned if the curves differ in them.
        labels: What each row is: its `within`, its `group`, and for a difference its `control`.
    """

    t: np.ndarray
    labels: dict[str, np.ndarray]
    _statistics: Statistics

    @property
    def mean(self) -> np.ndarray:
        """The estimate. A difference is the group's mean minus the control's."""
        return self._statistics.estimate.copy()

    @property
    def sd(self) -> np.ndarray:
        """Its standard error, from the spread between the replicates."""
        return self._statistics.sd.copy()

    @property
    def df(self) -> np.ndarray:
        """The degrees of freedom of the t statistic `mean / sd`."""
        return self._statistics.df.copy()

    @property
    def p(self) -> np.ndarray:
        """That statistic's p-value at each t, with no allowance for looking at many."""
        return self._statistics.pointwise_p()

    def band(self, level: float = 0.95, simultaneous: bool = False) -> Band:
        """Confidence limits: for each t by itself, or for all of a row's t at once."""
        half = self._statistics.half_width(tail_of(level), simultaneous)
        return Band(self._statistics.estimate - half, self._statistics.estimate + half)

    def table(self, level: float = 0.95) -> dict[str, np.ndarray]:
        """A dict of columns, with a row for each estimate: the labels, `t`, `mean`, `sd`, `df`,
        `lower`, `upper`, `simultaneous_lower` and `simultaneous_upper`."""
        row, place = np.nonzero(~np.isnan(self._statistics.estimate))
        columns = {"mean": self.mean, "sd": self.sd, "df": self.df} | self.band(level)._asdict()
        columns |= {f"simultaneous_{k}": x for k, x in self.band(level, True)._asdict().items()}
        table = {name: x[row] for name, x in self.labels.items()} | {"t": self.t[place]}
        return table | {name: x[row, place] for name, x in columns.items()}

    def to_frame(self, level: float = 0.95, *, library: Library = "polars") -> DataFrame:
        """`table` as a dataframe. `library` may be "pandas"."""
        return as_frame(self.table(level), library)

    def __len__(self) -> int:
        return len(self._statistics.estimate)

    def __repr__(self) -> str:
        return f"GroupCurves({len(self):,} at {len(self.t):,} t), with mean, sd, band() and table()"


class Titles(NamedTuple):
    t: str
    y: str
    within: str
    difference: str

    @classmethod
    def of(cls, context: Context, deriv: int, scale: ScaleName, design: GroupDesign) -> "Titles":
        (t, y), link = context.axis_labels, link_for(context.spec)
        y = f"{type(link).__name__.lower()} {y}" if link and scale == "link" else y
        within = design.factor_names[1]
        difference = ("adjusted " if design.adjustments else "") + "difference"
        return cls(
            t, f"slope of {y}" if deriv else y, "" if within == "within" else within, difference
        )

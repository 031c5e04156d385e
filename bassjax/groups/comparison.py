"""What `compare` returns, and its section of the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bassjax.groups.design import GroupDesign
from bassjax.groups.estimates import GroupCurves, Titles
from bassjax.groups.regression import COMPARED, CONTROL, PAIRED
from bassjax.groups.study import Study
from bassjax.options.settings import tail_of
from bassjax.output.report.curves import FEATURE_MEANINGS, with_limits
from bassjax.output.report.page import Reportable
from bassjax.output.report.sections import Column, Layer, Section, drawing
from bassjax.output.tables import DataFrame, Library, as_frame
from bassjax.support.combining import false_discovery_rates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_COMPARISONS, _FOUND = 2000, 0.05
_MEANINGS = {
    "p": "For the test that the two mean curves are the same at every t",
    "q": "The false discovery rate, over all the comparisons",
    "largest": "The difference that is furthest from 0",
    "largest_t": "Where that is",
    "n_group": "The group's replicates",
    "n_control": "The control's replicates",
    "reason": "Why there is no p-value",
}


def comparison_section(
    means: GroupCurves,
    differences: GroupCurves,
    design: GroupDesign,
    table: Mapping[str, np.ndarray],
    features: Mapping[str, np.ndarray],
    titles: Titles,
    level: float,
) -> Section:
    rows = np.sort(np.argsort(table["p"], kind="stable")[:MOST_COMPARISONS])
    table, features = ({name: x[rows] for name, x in y.items()} for y in (table, features))
    labels = zip(table["group"], table["control"], table["within"], strict=True)
    names = [
        f"{a} vs {b}" + (f", {within}" if str(within) != "" else "") for a, b, within in labels
    ]
    columns = [Column("comparison", np.array(names))]
    columns += (
        [Column(titles.within or "within", table["within"], exact=True)]
        if str(table["within"][0])
        else []
    )
    columns += [Column(name, table[name], exact=True) for name in ("group", "control")]
    columns += [Column(name, table[name], meaning) for name, meaning in _MEANINGS.items()]
    meanings = {name: f"{x}: group minus control" for name, x in FEATURE_MEANINGS.items()}
    columns += with_limits(features, meanings)

    of_groups = np.array([means.mean, *means.band(level)])
    of_differences = np.array([differences.mean, *differences.band(level, simultaneous=True)])

    def drawn(row: int) -> str:
        control, group = of_groups[:, design.pairs[row]].swapaxes(0, 1)
        parts = {"control": control, "group": group, "difference": of_differences[:, row]}
        ends = ("", "_lower", "_upper")
        values = {name + end: x[k] for name, x in parts.items() for k, end in enumerate(ends)}
        return drawing({"t": means.t}, values)

    band = f"{100 * level:g}% simultaneous band"
    layers = [
        Layer("band", "", "data", ("t", "control_lower", "control_upper")),
        Layer("band", "", "curve", ("t", "group_lower", "group_upper")),
        Layer("dashes", "", "data", ("t", "control"), titled_by="control"),
        Layer("line", "", "curve", ("t", "group"), titled_by="group"),
        Layer("line", titles.difference, "accent", ("t", "difference"), panel=1),
        Layer("band", band, "accent", ("t", "difference_lower", "difference_upper"), panel=1),
    ]
    text = (
        "The two groups' mean curves, and below them the group minus the control. They differ "
        "where the lower band leaves out 0."
    )
    if len(rows) < len(differences):
        text += f" These are the {len(rows):,} of {len(differences):,} with the lowest p-values."
    return Section(
        f"Comparisons of {design.factor_names[0]}",
        text,
        columns,
        [drawn(row) for row in rows],
        layers,
        titles.t,
        [titles.y, titles.difference],
        means.t.dtype.kind == "M",
        table["q"] < _FOUND,
        f"Only q < {_FOUND}",
    )


Table = dict[str, np.ndarray]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Reportable):
    """Differences between groups of curves. Its tables are dicts of columns, which any dataframe
    takes, and begin with `within`, `group` and `control`."""

    _study: Study

    def _labels(self) -> Table:
        design = self._study.design
        control, group = design.pairs.T
        return {
            "within": design.within_names[group],
            "group": design.group_names[group],
            "control": design.group_names[control],
        }

    @property
    def t(self) -> np.ndarray:
        """The times at which the groups are compared."""
        return np.array(self._study.axis.decode(self._study.curves.t))

    @property
    def means(self) -> GroupCurves:
        """Each group's mean curve. These are not adjusted."""
        design = self._study.design
        labels = {"within": design.within_names.copy(), "group": design.group_names.copy()}
        return GroupCurves(self.t, labels, self._study.means)

    @property
    def differences(self) -> GroupCurves:
        """Each group's mean curve minus its control's, in the order of `table`."""
        return GroupCurves(self.t, self._labels(), self._study.differences)

    @cached_property
    def _p_and_q(self) -> np.ndarray:
        return np.stack([self._study.p, false_discovery_rates(self._study.p)])

    def _reasons(self) -> np.ndarray:
        """Why a comparison has no p-value: the first cause that holds."""
        study, effect = self._study, self._study.effect
        count = effect.replicates[..., 0]
        adjusted = " and ".join(x.name for x in study.design.adjustments)
        causes = {
            "": ~np.isnan(self._p_and_q[0]),
            "the groups have no t in common": ~study.have_common_times,
            f"the groups are confounded with {adjusted}": np.isnan(effect.estimate).all(axis=1),
            "the group has only one replicate": count[COMPARED] + count[PAIRED] < 2,
            "the control has only one replicate": count[CONTROL] + count[PAIRED] < 2,
            f"there are too few replicates to adjust for {adjusted}": (
                np.isnan(effect.variance).all(axis=(0, 2)) & bool(adjusted)
            ),
        }
        return np.select(list(causes.values()), list(causes), "the replicates do not vary")

    def table(self) -> Table:
        """A row for each comparison.

        `p` tests that the mean curves are the same at every t, and `q` is the false discovery rate
        over all rows. `largest` is the difference that is furthest from 0, at `largest_t`.
        `n_group` and `n_control` count the replicates, of which `n_paired` are in both. Where `p`
        is NaN, `reason` says why.
        """
        estimate, count = self._study.differences.estimate, self._study.effect.replicates[..., 0]
        place = np.argmax(np.nan_to_num(np.abs(estimate), nan=-1), axis=1)
        largest = estimate[np.arange(len(place)), place]
        return self._labels() | {
            "p": self._p_and_q[0].copy(),
            "q": self._p_and_q[1].copy(),
            "largest": largest,
            "largest_t": np.asarray(
                self._study.axis.decode(self._study.curves.t[place] + 0 * largest)
            ),
            "n_group": count[COMPARED] + count[PAIRED],
            "n_control": count[CONTROL] + count[PAIRED],
            "n_paired": count[PAIRED].copy(),
            "reason": self._reasons(),
        }

    def stretches(self, level: float = 0.95) -> Table:
        """A row for each stretch of t in which the simultaneous band leaves out 0, in the
        comparisons whose `p` is under 1 - `level`.

        `start_t` and `end_t` are its ends, `sign` is 1 where the group is higher and -1 where it is
        lower, and `largest` is at `largest_t`. `comparison` is its row in `table`, whose `q` it
        repeats: the band allows for all t, but not for the other comparisons.
        """
        estimate = self._study.differences.estimate
        half = self._study.differences.half_width(tail_of(level), True)
        half = np.where(self._study.p[:, None] < 1 - level, half, np.inf)
        sign = np.pad(
            np.where(np.abs(estimate) > half, np.sign(estimate), 0).astype(int), ((0, 0), (1, 1))
        )
        inner, t = sign[:, 1:-1], self.t
        row, start = np.nonzero((inner != 0) & (inner != sign[:, :-2]))
        _, end = np.nonzero((inner != 0) & (inner != sign[:, 2:]))
        runs = zip(row, start, end, strict=True)
        place = np.array([a + np.argmax(np.abs(estimate[i, a : b + 1])) for i, a, b in runs], int)
        return {name: x[row] for name, x in self._labels().items()} | {
            "start_t": t[start],
            "end_t": t[end],
            "sign": inner[row, start],
            "largest": estimate[row, place],
            "largest_t": t[place],
            "q": self._p_and_q[1, row],
            "comparison": row,
        }

    def features(
        self,
        level: float = 0.95,
        crossing: float | str | None = None,
        *,
        above: float | None = None,
    ) -> Table:
        """A row for each comparison, with the differences in the replicates' mean features.

        These are `max`, `min`, `max_slope` and `min_slope`, each also with `_t` for its place;
        `area`; `onset_t`; and any crossings. The arguments are those of `Result.features`. Each has
        a `_lower`, an `_upper` and a `_p`, and is NaN if a replicate lacks that feature.
        The limits and p allow for the bias that unlike noise could give. If the groups were not
        sampled alike there are none, and `reason` says so.
        """
        tail, (names, found, bias) = tail_of(level), self._study.features(crossing, above)
        half = found.half_width(tail, False) + bias
        beyond_bias = found._replace(estimate=np.maximum(np.abs(found.estimate) - bias, 0))
        columns = {"": found.estimate, "_lower": found.estimate - half}
        columns |= {"_upper": found.estimate + half, "_p": beyond_bias.pointwise_p()}
        reasons = self._reasons()
        unlike = "the groups were sampled differently, which biases their features"
        return (
            self._labels()
            | {
                name + end: x[:, k].copy()
                for k, name in enumerate(names)
                for end, x in columns.items()
            }
            | {"reason": np.where(self._study.sampled_alike | (reasons != ""), reasons, unlike)}
        )

    def plot(
        self, level: float = 0.95, *, most: int = 12, comparisons: Sequence[int] | None = None
    ) -> "Figure":
        """The groups with their bands, and below them the difference with its stretches.

        `comparisons` are rows of `table`. By default they are the `most` with the lowest p.
        """
        from bassjax.groups.plot import plot_comparisons  # Matplotlib is slow to import

        drawn = self.means, self.differences, self._study.design, self.table()
        return plot_comparisons(*drawn, self._titles(), level, most, comparisons)

    def to_frame(self, level: float = 0.95, *, library: Library = "polars") -> DataFrame:
        """The differences as a tidy dataframe, with a row for each comparison at each t.

        It has the columns of `differences.table`, and then the `p` and `q` of the whole curve.
        `library` may be "pandas". For the groups' own curves, use `means.to_frame`.
        """
        row, _ = np.nonzero(~np.isnan(self._study.differences.estimate))
        p, q = self._p_and_q[:, row]
        return as_frame(self.differences.table(level) | {"p": p, "q": q}, library)

    def _titles(self) -> Titles:
        study = self._study
        return Titles.of(study.fits.context, study.deriv, study.scale, study.design)

    def _section(self, level: float) -> Section:
        drawn = self.means, self.differences, self._study.design, self.table()
        return comparison_section(*drawn, self.features(level), self._titles(), level)

    def __len__(self) -> int:
        return len(self._study.design.pairs)

    def __repr__(self) -> str:
        return f"Comparison({summary_of(self)})"


def summary_of(comparison: Comparison) -> str:
    table, design = comparison.table(), comparison._study.design
    phrases = [f"{len(comparison):,} comparison(s) of {design.factor_names[0]}"]
    phrases += (
        [f"{np.count_nonzero(table['n_paired']):,} with paired replicates"]
        if table["n_paired"].any()
        else []
    )
    phrases += [
        f"adjusted for {x.name} as {'categories' if x.is_category else 'a number'}"
        for x in design.adjustments
    ]
    found = np.flatnonzero(table["q"] < _FOUND)
    phrases.append(f"{len(found):,} with q < {_FOUND}")
    if len(found) and (spread := len(np.setdiff1d(found, comparison.stretches()["comparison"]))):
        phrases.append(f"of which {spread:,} differ overall, with no stretch that stands out")
    return ", ".join(phrases)

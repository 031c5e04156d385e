"""A comparison's section of the report."""

from collections.abc import Mapping

import numpy as np

from bassjax.groups.design import GroupDesign
from bassjax.groups.estimates import GroupCurves
from bassjax.groups.titles import Titles
from bassjax.results.report.curves import FEATURE_MEANINGS, with_limits
from bassjax.results.report.sections import Column, Layer, Section, drawing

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
    names = [f"{a} vs {b}" + f", {within}" * (str(within) != "") for a, b, within in labels]
    columns = [Column("comparison", np.array(names))]
    columns += [Column(titles.within or "within", table["within"], exact=True)] * bool(
        str(table["within"][0])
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

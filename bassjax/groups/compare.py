"""`compare`: which groups of curves differ, and where."""

import warnings
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from bassjax.data.inputs import encode_range
from bassjax.data.labels import MEASURE, as_arrays
from bassjax.data.ragged import LARGEST_GRID
from bassjax.data.time_axis import TimeAxis
from bassjax.groups.comparison import Comparison
from bassjax.groups.design import (
    Categorical,
    GroupDesign,
    Labelling,
    combinations,
    crossed,
    factors_of,
    make_design,
)
from bassjax.groups.study import Study
from bassjax.options.advice import OptionError, Use
from bassjax.results.fits import Fits
from bassjax.results.result import Result, fits_of
from bassjax.results.scales import ScaleName, link_for
from bassjax.support.arrays import is_traced, on_host
from bassjax.support.limits import InputError, check_limit

_MOST_DIFFERENCES = 1_000_000  # They take about 1 GB.


def design_for(
    labels: dict[str, np.ndarray],
    fitted: np.ndarray,
    groups: Labelling,
    control: object,
    replicate: Labelling | None,
    within: Labelling | None,
    adjust: Labelling | None,
    warn: Callable[[str], object],
    names: Sequence[str] | None = None,
) -> GroupDesign:
    """`fitted` has the batch's shape, and says which curves can be used."""
    given = {"groups": groups, "replicate": replicate, "within": within, "adjust": adjust}
    factors = {name: factors_of(name, x, labels, fitted.shape, names) for name, x in given.items()}
    if not factors["groups"]:
        raise InputError("groups must give each curve's group, or name a label.")
    each = np.arange(fitted.size)
    design = make_design(
        crossed(factors["groups"]),
        control,
        crossed(factors["replicate"] or [Categorical("", each, each)]),
        crossed(factors["within"] or [Categorical("", np.array([""]), 0 * each)]),
        factors["adjust"],
        fitted.ravel(),
        warn,
    )
    if MEASURE in labels:
        (measure,) = factors_of(MEASURE, MEASURE, labels, (fitted.size,))
        group = design.group_of_unit
        if (
            len(combinations(group[design.unit_of_curve], measure.code[design.curves])[1])
            > group[-1] + 1
        ):
            warn(f"each group mixes several measures: compare within the label {MEASURE!r}")
    return design


def compare_fits(
    fits: Fits, design: GroupDesign, deriv: int, scale: ScaleName, t_range: tuple[float, float]
) -> Comparison:
    if fits.context.spec.quantile is not None:
        raise OptionError("Groups are compared by their means, so fit without {}.", Use("quantile"))
    flat = on_host(fits.flat())
    used = flat if len(design.curves) == flat.shape[0] else flat.select(design.curves)
    points = min(max(group.rows.y.shape[-1] for group in used.groups), LARGEST_GRID)
    if len(design.pairs) > 2 * len(design.group_names):  # More than that are all the pairs.
        what = f"{len(design.pairs):,} pairs of groups, times {points:,} points,"
        check_limit(what, len(design.pairs) * points, _MOST_DIFFERENCES, "Name a control.")
    study = Study(used.with_axis(TimeAxis()), design, fits.context.axis, deriv, scale, t_range)
    study.differences, study.p  # noqa: B018  # so that any error is raised here
    return Comparison(study)


def compare(
    result: Result,
    groups: Labelling,
    control: object = None,
    *,
    replicate: Labelling | None = None,
    within: Labelling | None = None,
    adjust: Labelling | None = None,
    deriv: Literal[0, 1] = 0,
    scale: ScaleName = "y",
    t_range: Sequence[object] | None = None,
) -> Comparison:
    """Test whether groups of fitted curves have different means, and find where.

    `groups`, `replicate`, `within` and `adjust` each take a value for every curve, the name of one
    of `result.labels`, or a list of several of those. A pandas Series goes by its index, if that
    holds the curves' names. A curve whose group is None is left out.

    Args:
        result: A fit of all the curves, by any model.
        groups: The conditions to compare.
        control: The group that each other is compared with. By default all pairs are compared.
        replicate: The independent unit, such as a culture or a person. Its curves are averaged.
            One that is in both groups is paired. By default each curve is one.
        within: Makes separate comparisons for each of its values, such as genes or doses.
        adjust: Batches or covariates whose effect is removed at each t. Text, and whole numbers
            that repeat, are categories. Other numbers have a linear effect.
        deriv: 1 compares the slopes.
        scale: "link" compares the logs or the logits of a fit that has a link.
        t_range: The first and the last t to compare. Either may be None.

    >>> import bassjax
    >>> t, rng = np.linspace(0, 1, 21), np.random.default_rng(0)
    >>> y = np.repeat([0, 2], 5)[:, None] * np.maximum(t - 0.5, 0) + rng.normal(0, 0.05, (10, 21))
    >>> found = compare(bassjax.fit(t, y), ["placebo"] * 5 + ["drug"] * 5, "placebo")
    >>> bool(found.table()["p"][0] < 0.001), found.stretches()["end_t"].tolist()
    (True, [1.0])
    """
    if not isinstance(result, Result):
        raise TypeError(f"compare takes the result of fit, not {type(result).__name__}.")
    if is_traced(result):
        raise TypeError("compare cannot run under jit, vmap or grad. Return the fit first.")
    if not result.shape:
        raise ValueError("This result holds one curve. Fit all the groups' curves in one call.")
    if deriv not in (0, 1):
        raise ValueError(f"deriv must be 0 or 1, not {deriv!r}.")
    fits, notes = fits_of(result), list[str]()
    link_for(fits.context.spec, scale)
    labels, limits = as_arrays(fits.labels), encode_range(t_range, fits.context.axis)
    design = design_for(
        labels,
        fits.has_results,
        groups,
        control,
        replicate,
        within,
        adjust,
        notes.append,
        fits.names,
    )
    for note in notes:
        warnings.warn(f"{note[0].upper()}{note[1:]}.", stacklevel=2)
    return compare_fits(fits, design, int(deriv), scale, limits)

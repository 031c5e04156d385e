"""Blank curves, whose mean is subtracted from the others."""

from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np
import polars as pl

from bassjax.data.labels import BLOCK, FILE, MEASURE, Labels, label_named
from bassjax.reading.instructions import ReadFlags, flag, some
from bassjax.reading.layouts.filters import equal_to
from bassjax.reading.notation.cells import cell_text
from bassjax.reading.notation.number_formats import Numbers
from bassjax.support.limits import InputError
from bassjax.support.missing_codes import codes_by_curve

_MOST_TIMES = 20_000  # of a mean curve
# A blank is odd if it is so many times as far from the middle one as is usual. Wells may always
# differ by a share of their level.
_ODD, _USUAL_SHARE = 5, 0.05


class Blanks(NamedTuple):
    is_blank: np.ndarray
    plate: np.ndarray  # the curves with one number have the same blanks
    by: list[str]  # the labels that tell the plates apart


def find_blanks(flags: ReadFlags, names: list[str], labels: Labels) -> Blanks:
    label, equals, wanted = (x.strip() for x in (flags.blank or "").partition("="))
    if flags.blank is None:
        raise InputError(f"{flag('blank_by')} needs {flag('blank')} to say which are blanks.")
    if not (label and equals and wanted):
        forms = "LABEL=VALUE, such as strain=blank or curve=H11,H12"
        raise InputError(f"{flag('blank')} takes {forms}, not {flags.blank!r}.")
    cells = {name: list(map(cell_text, values)) for name, values in labels}
    label = label if label == "curve" else label_named(flag("blank"), label, list(cells))
    is_blank = equal_to(pl.Series(values := cells.get(label, names)), wanted, Numbers())
    if is_blank.all() or not is_blank.any():
        cause = f"The blank {flags.blank} matches {'every' if is_blank.any() else 'no'} curve."
        raise InputError(f"{cause} Their {label} is {some(sorted(set(values) - {''}))}.")

    def plates(by: list[str]) -> tuple[list[tuple[str, ...]], set[tuple[str, ...]]]:
        """Each curve's, and those that have no blank."""
        keys = list(zip(*(cells[x] for x in by), strict=True)) or [()] * len(names)
        return keys, set(keys) - {keys[i] for i in np.flatnonzero(is_blank)}

    stated = (name for text in flags.blank_by for name in text.split(","))
    by = [label_named(flag("blank_by"), name, list(cells)) for name in stated]
    # Files, and a file's columns or blocks, are other measures or plates, if each has its blanks.
    own = [name for name in (FILE, MEASURE, BLOCK) if name in cells and name not in by]
    keys, bare = plates(by := by + [name for name in own if not plates([*by, name])[1]])
    if bare:
        which = " and ".join(f"{name} {x!r}" for name, x in zip(by, min(bare), strict=True))
        raise InputError(f"The curves with {which} have no blank. Add one, or leave them out.")
    number = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    return Blanks(is_blank, np.array([number[key] for key in keys]), by)


def _robust_mean(blanks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of rows at the same times, without odd rows or points. Also returns which rows are
    odd. Of two, the lower is trusted, since contamination only adds."""
    middle = np.quantile(blanks, 0.5, axis=0, method="lower")
    off, noise = np.abs(blanks - middle), np.median(np.abs(np.diff(blanks, prepend=middle[0])))
    apart = np.quantile(off, 0.9, axis=1)
    least = max(noise, _USUAL_SHARE * abs(np.median(middle)))
    usual = max(np.quantile(apart, 0.5, method="lower"), least)
    odd = apart > _ODD * usual
    near = off[~odd] <= 2 * _ODD * usual
    return np.where(near, blanks[~odd], middle).mean(axis=0), odd


class Baselines:
    """Each plate's mean blank. A blank is joined by straight lines, and held beyond its ends."""

    def __init__(self, blanks: Blanks, pieces: Iterable[pl.DataFrame]) -> None:
        self._plate, self._means = blanks.plate, dict[int, tuple[np.ndarray, np.ndarray]]()
        chosen = (x.filter(blanks.is_blank[x["id"].to_numpy()]).drop("label") for x in pieces)
        points = pl.concat(chosen, how="vertical_relaxed").filter(pl.col("y").is_finite())
        points, self.left_out = points.sort("id"), list[int]()
        self.doubts = list[tuple[int, str]]()  # each with its blank
        while len(points) and (codes := codes_by_curve(*(x.to_numpy() for x in points["id", "y"]))):
            self.doubts += [(i, f"holds {x}, which was taken as missing") for x, i in codes.items()]
            coded = points["y"].is_in(pl.Series(list(codes)).cast(points["y"].dtype).implode())
            points = points.filter(~coded)
        points = points.group_by("id", "t").agg(pl.col("y").cast(pl.Float64).mean()).sort("id", "t")
        for plate, rows in self._by_plate(points):
            t = np.unique(points["t"].to_numpy()[rows])
            t = t[:: 1 + len(t) // _MOST_TIMES]
            curves = points[rows].partition_by("id")
            mean, odd = _robust_mean(np.array([np.interp(t, x["t"], x["y"]) for x in curves]))
            self._means[plate] = t, mean
            self.left_out += [x["id"][0] for x in compress(curves, odd)]
        self.doubts += [(i, "is far from the others, and was not used") for i in self.left_out]
        if len(self._means) <= blanks.plate.max():
            raise InputError("On some plate, the blanks have no values.")

    def _by_plate(self, points: pl.DataFrame) -> list[tuple[int, np.ndarray]]:
        plate = self._plate[points["id"].to_numpy()]
        order = np.argsort(plate, kind="stable")
        plates, starts = np.unique(plate[order], return_index=True)
        return list(zip(plates.tolist(), np.split(order, starts[1:]), strict=False))

    def subtracted(self, points: pl.DataFrame) -> pl.DataFrame:
        t, baseline = points["t"].to_numpy(), np.empty(points.height)
        for plate, rows in self._by_plate(points):
            baseline[rows] = np.interp(t[rows], *self._means[plate])
        return points.with_columns(y=points["y"] - pl.Series(baseline).cast(points["y"].dtype))

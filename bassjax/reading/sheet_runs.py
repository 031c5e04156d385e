"""A run that goes on in further sheets of a workbook, as when an instrument was restarted."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from bassjax.data.times import SECONDS_IN
from bassjax.reading.files.workbooks import open_workbook
from bassjax.reading.notation.number_formats import Numbers
from bassjax.reading.notation.time_formats import TimeFormat, kind_of
from bassjax.reading.reader import Reader
from bassjax.support.limits import InputError

_START = re.compile(r"start(ed| ?time| ?date)?:?", re.IGNORECASE).fullmatch


def _start_time(reader: Reader) -> str | None:
    above = reader.table.head.rows[: reader.plan.header.start]
    cells = (pair for row in above for pair in pairwise(filter(None, row)))
    return next((x for name, x in cells if _START(name) and kind_of(x) == "date"), None)


def _offsets(readers: list[Reader]) -> np.ndarray:
    """What to add to each sheet's times, if each counts from a start that it states."""
    starts, named = list(map(_start_time, readers)), re.findall(r"\w+", readers[0].plan.t_name)
    unit = readers[0].times.unit_seconds or SECONDS_IN.get(named[-1].lower())
    if None in starts or not unit or readers[0].times.kind == "date":
        return np.zeros(len(readers))
    forms = TimeFormat("date", order="dmy"), TimeFormat("date", order="mdy")
    each = (form.parse(pl.Series(starts), Numbers()).to_numpy() for form in forms)
    days = min(each, key=lambda x: np.nan_to_num(np.ptp(x), nan=np.inf))
    return np.round((days - days.min()) * 86_400, 3) / unit


def over_sheets(reader: Reader, path: Path) -> list[pl.DataFrame]:
    """The reader's points. If other sheets have the same curves at other times, those too."""
    own = list(reader)
    flags, alike = reader.flags, (reader.names, reader.plan.form)
    if flags.sheet or flags.t_range or flags.log_t or not own:
        return own
    sheets = {"": (reader, pl.concat(own, how="vertical_relaxed"))}
    for sheet in reader.table.other_sheets:
        with suppress(InputError):
            other = Reader(open_workbook(path, replace(flags, sheet=sheet)), flags)
            if (points := list(other)) and (other.names, other.plan.form) == alike:
                sheets[sheet] = other, pl.concat(points, how="vertical_relaxed")
    readers, frames = map(list, zip(*sheets.values(), strict=True))
    for i, offset in enumerate(_offsets(readers)):
        if offset:
            t = frames[i]["t"] + offset
            frames[i] = frames[i].with_columns(t=t, label=reader.times.write(t.to_numpy()))
    frames.sort(key=lambda x: x["t"].min())
    if not all(a["t"].max() < b["t"].min() for a, b in pairwise(frames)):
        return own
    reader.joined = {name: other.ledger for name, (other, _) in sheets.items() if name}
    return frames

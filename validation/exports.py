"""Known curves, written in random layouts as instruments and people write them."""

import datetime
import re
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

Rows = list[list[str]]
_WORDS = [
    "control",
    "wild type",
    "mutant",
    "blank",
    "high salt",
    "low salt",
    "north",
    "south",
    "age",
]
_PREAMBLE = [
    ["Instrument", "Reader 200"],
    ["Date", "2024-03-01"],
    ["Start time", "14:02:11"],
    [],
    ["Wavelengths", "600", "450"],
    ["Gain", "35"],
    ["Exported by the lab's software"],
    [],
    ["Operator", "nobody"],
    ["Shaking", "30", "s", "432", "rpm"],
    ["# version 3.1"],
]
_FOOTERS = [[["End of run"]], [[], ["End time", "18:00:03"]], [[], ["Checksum", "8812"], ["~End"]]]
_TITLES = [
    ["OD600", "GFP", "RFP"],
    ["Density", "Glow", "Turbidity"],
    ["Plate 1", "Plate 2", "Plate 3"],
]


@dataclass
class Export:
    text: str
    names: list[str]
    t: np.ndarray  # in the units that the reader gives
    y: np.ndarray  # (curves, points)
    ambiguous: bool  # so that a refusal is the best that can be asked
    traits: list[str] = field(default_factory=list)


def _pick(rng, options):
    return options[rng.integers(len(options))]


def _names(rng, count):
    style = _pick(rng, ["wells", "wells", "numbered", "words", "codes"])
    return {
        "wells": [f"{'ABC'[i // 3]}{i % 3 + 1}" for i in range(count)],
        "numbered": [f"Sample {i + 1}" for i in range(count)],
        "words": _WORDS[:count],
        "codes": [
            "".join(rng.choice(list("BCDFGHKLPRVZ"), 4)) + "AEIOUYXWQ"[i] for i in range(count)
        ],
    }[style]


def _times(rng, count):
    """As they are read, as they are written, and the name of their column."""
    steps, style = (
        np.arange(count),
        _pick(rng, ["even", "even", "uneven", "clock", "date", "years", "down", "unit"]),
    )
    if style == "clock":
        return (
            steps * 0.75 + 0.25,
            [f"{(1 + 3 * i) // 4}:{(1 + 3 * i) % 4 * 15:02}:00" for i in steps],
            "Time",
        )
    if style == "date":
        days = [datetime.date(2024, 1, 5) + datetime.timedelta(8 * int(i)) for i in steps]
        return 19727.0 + 8 * steps, list(map(str, days)), _pick(rng, ["date", "Taken"])
    if style == "unit":
        return 600.0 * steps, [f"{600 * i}s" for i in steps], "Time"
    t, names = {
        "even": (steps * _pick(rng, [1, 0.5, 600, 15]), ["Time [s]", "t", "hours", "Exposure"]),
        "uneven": (np.round(np.cumsum(rng.uniform(0.2, 3, count)), 2), ["time", "day", "dose"]),
        "years": (2001 + steps, ["Year"]),
        "down": (700 - 5 * steps, ["Wavelength (nm)"]),
    }[style]
    return t.astype(float), [f"{x:g}" for x in t], _pick(rng, names)


def _values(rng, curves, count):
    style, x = _pick(rng, ["growth", "noise", "counts", "trend"]), np.linspace(0, 1, count)
    shift, noise = rng.uniform(size=(curves, 1)), rng.normal(size=(curves, count))
    return {
        "growth": np.round(0.1 + shift / 9 + 1 / (1 + np.exp(4 - 9 * x)) + 0.002 * noise, 3),
        "noise": np.round(noise * 30, 2),
        "counts": np.cumsum(rng.poisson(40, (curves, count)), axis=1) * 1.0,
        "trend": np.round(50 + 9 * shift + 7 * x + 0.05 * noise, 2),
    }[style]


@dataclass
class _Style:
    """What all the blocks of a file share."""

    layout: str
    names: list[str]
    times: list[str]
    t_name: str
    corner: str
    has: set[str]

    def wide(self, cells: Rows) -> tuple[Rows, Rows]:
        count = len(self.names)
        header = [[self.t_name, *self.names]]
        if "units" in self.has:
            header.append(["[h]", *["[AU]"] * count])
        if "more header" in self.has:
            header.insert(0, ["", *(["treated", "plain"] * count)[:count]])
        body = [[t, *own] for t, *own in zip(self.times, *cells, strict=True)]
        if "settings" in self.has and self.names[0] == "A1":
            added = ["", "Temp. [°C]", "[°C]"]["more header" not in self.has :][: len(header)]
            added += [f"{37 + i % 3 / 10:g}" for i in range(len(body))]
            for row, cell in zip(header + body, added, strict=True):
                row.insert(1, cell)
        if "counter" in self.has:
            added = ["RECORD", "[n]"][: len(header)] + [str(5000 + i) for i in range(len(body))]
            for row, cell in zip(header + body, added, strict=True):
                row.insert(1, cell)
        return header, body

    def rows(self, cells: Rows) -> tuple[Rows, Rows]:
        count = len(self.times)
        header, body = (
            [[self.corner, *self.times]],
            [[x, *own] for x, own in zip(self.names, cells, strict=True)],
        )
        if "settings" in self.has:
            header[0][0] = "Time [s]"
            header.insert(0, ["Cycle Nr.", *map(str, range(1, count + 1))])
            header.append(["Temp. [°C]", *(f"{37 + i % 3 / 10:g}" for i in range(count))])
        elif "more header" in self.has:
            for k, row in enumerate(header + body):
                row.insert(1, "Group" if k == 0 else ["first batch", "second batch"][k % 2])
        return header, body

    def long(self, cells: Rows) -> tuple[Rows, Rows]:
        header = [[self.corner or "strain", self.t_name, "reading"]]
        if "units" in self.has:
            header.append(["-", "[h]", "[AU]"])
        pairs = [(k, i) for k in range(len(self.names)) for i in range(len(self.times))]
        if "more header" in self.has:
            pairs.sort(key=lambda pair: pair[1])
        body = [[self.names[k], self.times[i], cells[k][i]] for k, i in pairs]
        if "endpoints" in self.has:  # a column of numbers tells three curves of one name apart
            for row, cell in zip(header, ["DVID", "-"], strict=False):
                row.insert(1, cell)
            body = [
                [self.names[k - k % 3], str(k % 3 + 1), *row[1:]]
                for (k, _), row in zip(pairs, body, strict=True)
            ]
        return header, body


def _as_text(rng, rows: Rows, delimiter: str, has: set[str]) -> str:
    def cell(text):
        if "decimal commas" in has and text.replace(".", "").lstrip("-").isdigit():
            text = text.replace(".", ",")
        return f'"{text}"' if delimiter in text and "bare spaces" not in has else text

    width = max(map(len, rows)) * ("padded" in has)
    lines = (delimiter.join(map(cell, row + [""] * (width - len(row)))) for row in rows)
    end = delimiter * ("trailing delimiters" in has) + _pick(rng, ["\n", "\r\n"])
    return "".join(line + end for line in lines)


_CHANCES = {
    "preamble": 0.4,
    "footer": 0.25,
    "units": 0.2,
    "more header": 0.2,
    "settings": 0.25,
    "empty wells": 0.3,
    "holes": 0.3,
    "blank lines": 0.2,
    "blocks": 0.3,
    "one header": 0.25,
    "tight": 0.3,
    "no header": 0.1,
    "padded": 0.3,
    "trailing delimiters": 0.25,
    "total": 0.1,
    "decimal commas": 0.2,
    "bare spaces": 0.3,
    "comment": 0.15,
}
# These are drawn apart, so that a seed's other traits do not depend on them.
_LATER_CHANCES = {
    "first value is a word": 0.15,
    "marks": 0.1,
    "format row": 0.1,
    "year first": 0.5,
    "counter": 0.1,
    "endpoints": 0.25,
    "second table": 0.1,
}
_NEED_A_FLAG = {"endpoints", "second table"}


def _traits(rng, layout: str, delimiter: str) -> set[str]:
    has = {name for name, chance in _CHANCES.items() if rng.uniform() < chance}
    has -= {"padded"} if delimiter == " " else {"bare spaces"}
    has -= set() if delimiter in ";\t" else {"decimal commas"}
    has -= set() if layout == "rows" else {"total"}
    has -= {"no header"} if layout == "long" else set()
    return has - {"units", "more header", "settings", "one header"} if "no header" in has else has


def random_export(seed: int) -> Export:
    rng = np.random.default_rng(seed)
    layout, delimiter = _pick(rng, ["wide", "rows", "long"]), _pick(rng, ",,\t\t; ")
    has, count, points = _traits(rng, layout, delimiter), rng.integers(3, 10), rng.integers(6, 15)
    names, (t, times, t_name) = _names(rng, count), _times(rng, points)
    draws = np.random.default_rng([seed, 1]).uniform(size=len(_LATER_CHANCES))
    has |= {name for (name, p), x in zip(_LATER_CHANCES.items(), draws, strict=True) if x < p}
    has -= {"format row", "counter"} if has & {"no header", "more header"} else set()
    has -= {"format row"} if "endpoints" in has else set()
    has -= {"endpoints"} if layout != "long" or count % 3 else set()
    has -= {"year first", "marks"} if "decimal commas" in has else set()
    if "year first" in has and layout != "rows":
        times = [re.sub(r"20(\d\d)-(\d\d)-", r"\1.\2.", x) for x in times]
    style = _Style(layout, names, times, t_name, _pick(rng, ["Well", "sample", "Strain", ""]), has)
    titles = _pick(rng, _TITLES)[: rng.integers(2, 4)] if "blocks" in has else [""]
    y = _values(rng, count * len(titles), points).reshape(len(titles), count, points)
    if "endpoints" in has:
        y = np.round(y + 90 * (np.arange(count) % 3)[:, None], 3)
    if "holes" in has:
        y[rng.uniform(size=y.shape) < 0.08] = np.nan
    if "empty wells" in has:
        y[:, rng.choice(count, max(count // 3, 1), replace=False)] = np.nan
    blank = _pick(rng, ["NA", "NaN"] if delimiter == " " else ["", "", "NA", "OVRFLW"])
    blank = ":" if "marks" in has else blank
    if worded := "first value is a word" in has and layout != "rows" and np.sum(y[0, 0] > -1e9) > 3:
        y[0, 0, 0] = np.nan

    rows = [list(x) for x in _PREAMBLE if rng.uniform() < 0.6] + [[]] if "preamble" in has else []
    for k, (title, values) in enumerate(zip(titles, y, strict=True)):
        cells = [[blank if np.isnan(x) else f"{x:g}" for x in own] for own in values]
        if "marks" in has and not np.isnan(values[-1, -1]):
            cells[-1][-1] += "#"
        if worded and k == 0:
            cells[0][0] = "BDL"
        header, body = getattr(style, layout)(cells)
        if (
            "format row" in has
            and layout == "long"
            and "units" not in has
            and not times[1].endswith("s")
        ):
            header.append(["5s", "20d", "14n"])
        if "total" in has:
            sums = [f"{x:g}" for x in np.nansum(values, axis=0)]
            body.append(["Total", *[""] * (len(body[0]) - points - 1), *sums])
        for trait, line in [("blank lines", []), ("comment", ["# paused"])]:
            if trait in has:
                body.insert(rng.integers(1, len(body)), line)
        header, heading = header * ("no header" not in has), [[title]] * bool(title)
        rows += [[]] * (k > 0 and "tight" not in has)
        rows += (header * (k == 0) + heading if "one header" in has else heading + header) + body
    if "second table" in has and "no header" not in has:
        peaks = [[str(k), f"{k / 3:.3f}", str(900 + 37 * k * k % 101), "V"] for k in range(1, 13)]
        rows += [[], ["[Peaks]"], ["Peak#", "R.Time", "Area", "Mark"], *peaks]
    rows += _pick(rng, _FOOTERS) * ("footer" in has)

    if "no header" in has:
        t = np.arange(points) * 1.0 if layout == "rows" else t
        names = names if layout == "rows" else [f"column {j + 2}" for j in range(count)]
    if "endpoints" in has:
        names = [f"{names[k - k % 3]}/{k % 3 + 1}" for k in range(count)]
    full = [f"{title}/{name}" if title else name for title in titles for name in names]
    y = y.reshape(-1, points)
    if "no header" in has and layout == "wide" and not blank:
        there = ~np.isnan(y).all(axis=1)  # the others have left no trace
        full, y = list(compress(full, there)), y[there]
    # Between spaces, an empty cell or an unquoted space leaves no trace of which column is which.
    inner = [row for row in rows if len(row) > 2]
    blurred = delimiter == " " and any(
        x == "" or (" " in x and "bare spaces" in has) for row in inner for x in row
    )
    text, ambiguous = _as_text(rng, rows, delimiter, has), blurred or bool(has & _NEED_A_FLAG)
    return Export(text, full, t, y, ambiguous, [layout, repr(delimiter), *sorted(has)])

"""Known curves, written as tables."""

import numpy as np

NAMES = ["Café", "wild type", "B2"]
T = np.arange(8) * 0.5
Y = np.round(np.random.default_rng(0).normal(size=(3, 8)) + 400 * T, 3)
Y[1, 2] = np.nan


def rows_of(layout, names=NAMES, t=T, y=Y):
    t, y = (
        np.asarray(t).tolist(),
        [[None if np.isnan(v) else v for v in curve] for curve in y.tolist()],
    )
    if layout == "wide":
        return [["time", *names], *map(list, zip(t, *y, strict=True))]
    if layout == "rows":
        return [["sample", *t], *([name, *curve] for name, curve in zip(names, y, strict=True))]
    points = (
        [name, x, curve[i]] for i, x in enumerate(t) for name, curve in zip(names, y, strict=True)
    )
    return [["sample", "time", "value"], *points]


def as_text(rows, separator=",", number=str, missing="", quote=False, end="\n"):
    def cell(x):
        word = missing if x is None else number(x) if isinstance(x, float) else str(x)
        special = any(mark in word for mark in (separator.strip() or separator, '"'))
        return '"' + word.replace('"', '""') + '"' if quote or special else word

    return "".join(separator.join(map(cell, row)) + end for row in rows)

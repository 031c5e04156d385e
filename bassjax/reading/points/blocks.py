"""The curves of one file as they are met, block by block, and what was odd about its rows."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import polars as pl

from bassjax.data.labels import BLOCK, MEASURE, NO_LABEL, Cells, stacked
from bassjax.reading.headers.naming import SEPARATOR, block_names
from bassjax.reading.labelling.label_columns import LabelColumns
from bassjax.reading.layouts.plan import Plan


@dataclass
class Tally:
    """How often something odd was met, with the first few places."""

    count: int = 0
    places: list[str] = field(default_factory=list)

    def add(self, count: int, places: Iterable[str]) -> None:
        self.count += count
        self.places += islice(places, 3 - len(self.places))

    def __str__(self) -> str:
        return "; ".join(self.places) + ("; ..." if self.count > len(self.places) else "")


@dataclass
class Notes:
    unreadable: Tally = field(default_factory=Tally)  # cells
    flagged: Tally = field(default_factory=Tally)  # cells
    timeless: Tally = field(default_factory=Tally)  # rows with values
    remarks: Tally = field(default_factory=Tally)  # rows without
    totals: Tally = field(default_factory=Tally)
    filtered: int = 0  # rows


class Latest:
    """For each group of rows with one key, a number that is carried from batch to batch."""

    def __init__(self, start: float) -> None:
        self._values, self._start = np.empty(0), start

    def _make_room(self, groups: np.ndarray) -> None:
        more = max(int(groups.max(initial=-1)) + 1 - len(self._values), 0)
        self._values = np.append(self._values, np.full(more, self._start)) if more else self._values

    def __getitem__(self, groups: np.ndarray) -> np.ndarray:
        self._make_room(groups)
        return self._values[groups]

    def before(self, groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The value in the row before each, in its own group."""
        order = np.argsort(groups, kind="stable")
        first = np.diff(groups[order], prepend=-1) != 0
        previous = np.empty(len(groups))
        previous[order] = np.where(first, self[groups[order]], np.roll(values[order], 1))
        return previous

    def running(self, groups: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The total in each row's group, up to and with that row."""
        rows = pl.DataFrame({"group": groups, "amount": amounts.astype(float)})
        return self[groups] + rows.select(pl.col("amount").cum_sum().over("group")).to_numpy()[:, 0]

    def update(self, groups: np.ndarray, values: np.ndarray) -> None:
        self._make_room(groups)
        self._values[groups] = values  # where a group repeats, the last one stays


@dataclass
class Block:
    """Curves under one title. A table that only continues another adds to its block."""

    plan: Plan
    first_id: int
    titles: list[str]
    end: int = 0  # the line after its last row of data, counting from 0
    names: list[str] = field(default_factory=list)
    groups: dict[tuple[str, ...], int] = field(default_factory=dict)  # by their keys
    time: Latest = field(default_factory=lambda: Latest(np.nan))  # as written
    count: Latest = field(default_factory=lambda: Latest(0))  # of rows, or of midnights
    label_columns: LabelColumns = field(default_factory=LabelColumns)

    def labels(self) -> dict[str, Cells]:
        """The columns that name a curve label it too, unless one of them is all of its name."""
        layout, name = self.plan.layout, self.plan.columns.name
        if layout.kind != "long":
            return self.label_columns.cells(len(self.names))
        labels: dict[str, Cells] = {}
        y = layout.y[: len(self.names) // max(len(self.groups), 1)]  # months may be one curve
        for k, j in enumerate(layout.by if len(layout.by) + len(y) > 2 else ()):
            labels[name(j)] = [None if key[k] in NO_LABEL else key[k] for key in self.groups]
        labels |= self.label_columns.cells(len(self.groups))
        labels = {key: [x for x in cells for _ in y] for key, cells in labels.items()}
        if len(y) > 1:
            labels.setdefault(MEASURE, [name(j) for _ in self.groups for j in y])
        return labels


def titles_of(blocks: list[Block]) -> list[str] | None:
    """The blocks' titles, or None if the curves need none to tell them apart."""
    if len(blocks) < 2:
        return None
    corners = [block.plan.header.names[:1] for block in blocks]
    titles = block_names([block.titles for block in blocks]) or (
        block_names(corners) if blocks[0].plan.layout.kind == "rows" else None
    )
    names = [name for block in blocks for name in set(block.names)]
    if titles or len(set(names)) == len(names):
        return titles
    numbered = [f"block {k + 1}" for k in range(len(blocks))]
    titled = [[*block.titles, name][0] for block, name in zip(blocks, numbered, strict=True)]
    return titled if len(set(titled)) == len(blocks) else numbered


def curve_names(blocks: list[Block]) -> list[str]:
    titles = titles_of(blocks)
    if titles is None:
        return [name for block in blocks for name in block.names]
    unnamed = all(
        len(x.names) == 1 and not any(x.plan.header.names) and not x.plan.layout.by for x in blocks
    )
    return [
        title if unnamed else title + SEPARATOR + name
        for title, block in zip(titles, blocks, strict=True)
        for name in block.names
    ]


def curve_labels(blocks: list[Block]) -> dict[str, Cells]:
    labels = stacked((len(block.names), block.labels()) for block in blocks)
    if titles := titles_of(blocks):
        labels.setdefault(
            BLOCK, [x for x, block in zip(titles, blocks, strict=True) for _ in block.names]
        )
    return labels

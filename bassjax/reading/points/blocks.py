"""The curves of one file as they are met. Where t starts again, a new block of them begins."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from bassjax.data.labels import BLOCK, MEASURE, NO_LABEL, SEPARATOR, Cells, stacked
from bassjax.reading.headers.header import titles_in
from bassjax.reading.layouts.plan import Plan
from bassjax.reading.notation.cells import cell_at, is_value, tidy
from bassjax.reading.points.runs import Run, Runs

_JOINER = "\0"  # between the cells of a key


def _keys(cells: pl.DataFrame, by: list[int]) -> pl.Series:
    texts = [pl.nth(j).cast(pl.String).fill_null("") for j in by] or [pl.repeat("", pl.len())]
    return cells.select(pl.concat_str(texts, separator=_JOINER)).to_series()


def _within(groups: np.ndarray | pl.Series, values: np.ndarray, how: pl.Expr) -> np.ndarray:
    rows = pl.DataFrame({"group": groups, "value": values.astype(float)})
    return rows.select(how.over("group")).to_numpy()[:, 0]


def _tidied(key: str) -> str:
    return _JOINER.join(map(tidy, key.split(_JOINER))) if _JOINER in key else tidy(key)


class Block:
    """Curves under one title. Its rows fall into groups, by their cells in the layout's `by`."""

    def __init__(self, plan: Plan, first_id: int, titles: list[str]) -> None:
        self.plan, self.first_id, self.titles = plan, first_id, titles
        self.end = plan.header.start  # its last line of data, counting from 1
        self.groups: dict[str, int] = {}
        # What each group, or row, has a curve of.
        joined = plan.layout.kind == "rows" or plan.flags.join_months
        self._measures = ["monthly"] if joined else list(map(plan.columns.name, plan.layout.y))
        # These are carried from run to run: each group's last t, and its rows or midnights so far.
        self.time, self._count = np.empty(0), np.empty(0)
        self.rows: list[int] = []  # each row's group, where each row is a curve
        self._labels: dict[int, pl.DataFrame | None] = {}  # None once the column has varied

    def groups_of(self, cells: pl.DataFrame) -> np.ndarray:
        """Each row's group. New ones are numbered in the order in which they come."""
        known, by = self.groups, self.plan.layout.by
        if by:
            runs = cells[:, by].to_struct().rle_id().to_numpy()
            keys = _keys(cells[np.flatnonzero(np.diff(runs, prepend=-1))], by)
            distinct, add = keys.unique(maintain_order=True), known.setdefault
            found = [known[x] if x in known else add(_tidied(x), len(known)) for x in distinct]
            groups = keys.replace_strict(distinct, found, return_dtype=pl.Int32).to_numpy()[runs]
        else:
            groups = np.full(cells.height, known.setdefault("", 0), np.int32)
        new = np.zeros(len(known) - len(self.time))
        self.time, self._count = np.append(self.time, new + np.nan), np.append(self._count, new)
        return groups

    def steps(self, groups: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The step of t to each row from the last of its group."""
        steps = _within(groups, t, pl.col("value").diff())
        return np.where(np.isnan(steps), t - self.time[groups], steps)

    def count(self, groups: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The total in each row's group, up to and with that row."""
        counts = self._count[groups] + _within(groups, amounts, pl.col("value").cum_sum())
        self._count[groups] = counts  # Where a group repeats, the last one stays.
        return counts

    def note_labels(self, cells: pl.DataFrame, groups: np.ndarray) -> None:
        """An empty cell is no change, since a label may stand in one row alone."""
        text = pl.col("cell").cast(pl.String).str.normalize("NFC").str.strip_chars()
        for j in self.plan.layout.labels:
            if (before := self._labels.get(j, pl.DataFrame())) is not None:
                pairs = pl.DataFrame({"group": groups, "cell": cells[:, j]}).unique()
                pairs = pairs.with_columns(text).filter(~pl.col("cell").is_in(NO_LABEL))
                pairs = pl.concat([before, pairs], how="diagonal").unique()
                self._labels[j] = pairs if pairs["group"].is_unique().all() else None

    @property
    def _curve_keys(self) -> list[str]:
        keys = list(self.groups)
        return [keys[i] for i in self.rows] or keys

    def __len__(self) -> int:
        return len(self.rows or self.groups) * len(self._measures)

    @property
    def names(self) -> list[str]:
        measures, keys = self._measures, [x.replace(_JOINER, SEPARATOR) for x in self._curve_keys]
        if not self.plan.layout.by:
            return [f"row {i + 1}" for i in range(len(self.rows))] or measures
        return [key + SEPARATOR + x for key in keys for x in measures] if measures[1:] else keys

    def labels(self) -> dict[str, Cells]:
        """The columns that name a curve label it too, unless one of them is all of its name."""
        by, measures, keys = self.plan.layout.by, self._measures, self._curve_keys
        cells: dict[int, Cells] = {}
        for k, j in enumerate(by if len(by) + len(measures) > 2 else ()):
            cells[j] = [None if (x := key.split(_JOINER)[k]) in NO_LABEL else x for key in keys]
        for j, pairs in self._labels.items():
            if pairs is not None and (found := dict(pairs.rows())):
                cells[j] = [tidy(found[i]) if i in found else None for i in range(len(keys))]
        labels = {self.plan.columns.name(j): [x for x in cells[j] for _ in measures] for j in cells}
        if by and measures[1:]:
            labels.setdefault(MEASURE, [x for _ in keys for x in measures])
        return labels


def _restarts(run: Run, plan: Plan, blocks: list[Block]) -> np.ndarray:
    """The rows at which t may start again, right after an interruption."""
    if not len(places := np.flatnonzero(np.diff(run.sections) > 0) + 1):
        return places
    keys, known = _keys(run.cells, plan.layout.by), blocks[-1].groups if blocks else {}
    steps = _within(keys, run.t, pl.col("value").diff())[places]
    met = np.isnan(steps) & [_tidied(key) in known for key in keys[places]]
    return places[met | (steps * plan.layout.direction < 0)]


def _goes_on(block: Block, plan: Plan, run: Run, titles: list[str], by_text: bool) -> bool:
    """Whether the run adds to the block, after an interruption: `by_text`, or by blank lines."""
    layout, old, flags = plan.layout, block.plan, plan.flags
    used = [[(j, x.header.names[j]) for j in x.layout.y + x.layout.by] for x in (plan, old)]
    if used[0] != used[1] or flags.join_blocks:
        return used[0] == used[1]
    retitled = by_text and titles[:1] not in ([], block.titles[:1]) and layout.kind != "long"
    if retitled and (block.end <= plan.header.start or (old.header.titled and layout.t)):
        return False
    group = block.groups.get(_tidied(_keys(run.cells[:1], layout.by)[0]))
    if group is None or flags.clock == "time-of-day" or (block.rows and group and not by_text):
        return True
    step = (run.t[0] - block.time[group]) * (layout.direction or (by_text and bool(layout.by)))
    return bool(step > 0 if by_text else step >= 0)


def in_blocks(runs: Runs, blocks: list[Block]) -> Iterator[tuple[Block, Run]]:
    """A table's runs, each with its block. New blocks are added to those of the tables before."""
    plan, section = runs.plan, None
    for run in (part for whole in runs for part in whole.split(_restarts(whole, plan, blocks))):
        first, end, headed = int(run.lines[0]), blocks[-1].end if blocks else 0, section is None
        between = [runs.texts[x] for x in range(max(end, first - 99), first) if x in runs.texts]
        titles = titles_in(between) + (plan.header.titles if headed else [])
        by_text = headed or runs.last_remark > end
        interrupted = by_text or run.sections[0] > section
        if not blocks or (interrupted and not _goes_on(blocks[-1], plan, run, titles, by_text)):
            titled = plan.header.titled if headed else bool(titles)
            own = replace(plan, header=replace(plan.header, start=first - 1, titled=titled))
            first_id = blocks[-1].first_id + len(blocks[-1]) if blocks else 0
            blocks.append(Block(own, first_id, titles))
        section, blocks[-1].end = run.sections[-1], int(run.lines[-1])
        yield blocks[-1], run


def _telling_apart(titles: Sequence[list[str]]) -> list[str] | None:
    """Name the blocks by the nearest of the lines around each that tells them all apart."""
    for candidates in zip(*titles, strict=False):
        timed = any(re.search(r"\d:\d\d", x) and not is_value(x) for x in candidates)
        if len(set(candidates)) == len(titles) and not timed:
            return [re.sub(r"(?i)^(label|name|measure|title):? +", "", x) for x in candidates]
    return None


def titles_of(blocks: list[Block]) -> list[str] | None:
    """The blocks' titles, or None if the curves need none to tell them apart."""
    if len(blocks) < 2:
        return None
    corners = [[cell_at(row, 0) for row in x.plan.header.rows if x.rows] for x in blocks]
    titles = _telling_apart([block.titles for block in blocks]) or _telling_apart(corners)
    names = [name for block in blocks for name in set(block.names)]
    if titles or len(set(names)) == len(names):
        return titles
    numbered = [f"block {k + 1}" for k in range(len(blocks))]
    titled = [[*block.titles, name][0] for block, name in zip(blocks, numbered, strict=True)]
    return titled if len(set(titled)) == len(blocks) else numbered


def names_and_labels(blocks: list[Block]) -> tuple[list[str], dict[str, Cells]]:
    names = [name for block in blocks for name in block.names]
    labels = stacked((len(block), block.labels()) for block in blocks)
    if not (titles := titles_of(blocks)):
        return names, labels
    each = [title for title, block in zip(titles, blocks, strict=True) for _ in range(len(block))]
    labels.setdefault(BLOCK, list(each))
    if each == titles and not any(x.plan.layout.by or any(x.plan.header.names) for x in blocks):
        return each, labels
    return list(map(SEPARATOR.join, zip(each, names, strict=True))), labels

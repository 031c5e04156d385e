"""One name for each column from a header of several rows, and one for each block of a file."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

from bassjax.reading.notation.cells import Row, cell_at, is_value
from bassjax.reading.notation.column_names import UNIT, WELL_NAME, time_rank

SEPARATOR = "/"  # between the parts of a curve's name


def is_units(row: Row) -> bool:
    """The first cell, which is that of t, may be anything."""
    filled = list(filter(None, row))
    units = [bool(UNIT.fullmatch(cell)) for cell in filled]
    mostly = 2 * sum(units) > len(units) or (len(units) > 3 and 2 * sum(units[1:]) > len(units) - 1)
    return mostly and set(filled) != {"-"}


def regrouped(words: Row, line: str, width: int) -> Row:
    """The names in a line that spaces separate. A unit in brackets is part of the name before it,
    and wider gaps may show which words belong together."""
    if len(words) > width and len(names := re.split(r"\t|\s{2,}", line.strip())) == width:
        return names
    if is_units(words):
        return words
    names = words[:1]
    for word in words[1:]:
        unclosed = re.search(r"[(\[][^)\]]*$", names[-1])
        if unclosed or word.startswith(("(", "[")):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _joined(rows: list[Row], valued: list[int]) -> Row:
    """A merged cell leaves blanks to its right, in any row but the last."""
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    for row in rows[:-1]:
        for before, j in itertools.pairwise(j for j in valued[1:] if j < width):
            row[j] = row[j] or row[before]
    return [SEPARATOR.join(dict.fromkeys(filter(None, cells))) for cells in zip(*rows, strict=True)]


def names_from(
    rows: dict[int, Row], lines: range, valued: list[int], choose: bool
) -> tuple[Row, range]:
    """The names in these lines. With `choose`, other lines are taken in if the names repeat."""

    def names(lines: range) -> Row:
        return _joined([rows[line] for line in lines if line in rows], valued)

    def are_distinct(lines: range) -> bool:
        candidates = names(lines)
        return len({cell_at(candidates, j) for j in valued}) == len(valued)

    def merit(line: int) -> tuple[bool, bool, bool]:
        """Wells name curves best, and then a row that names t."""
        cells = [cell_at(rows[line], j) for j in valued]
        sound = all(cells[1:]) and are_distinct(range(line, line + 1))
        wells = sound and len(cells) > 2 and all(map(WELL_NAME.fullmatch, cells[-2:]))
        timed = sound and time_rank(cells[0]) == 0 and not any(map(is_value, cells))
        return wells, timed, line == lines[0]

    lowest = rows.get(lines[0], [])[: valued[0] + 1]
    if choose:
        best = max(rows, key=merit)
        lines = range(best, best + 1)
    if choose and not are_distinct(lines):
        ends = [line for line, row in rows.items() if not is_units(row)]
        spans = [range(a, b + 1) for a, b in itertools.combinations_with_replacement(ends, 2)]
        spans.sort(key=lambda span: (len(span), lines[0] not in span, -span.start))
        lines = next(filter(are_distinct, spans), lines)
    # The column of times, or of names, is often named in one row alone.
    candidates, others = names(lines), [row for row in rows.values() if not is_units(row)]
    if choose and len(lines) == 1 and merit(lines[0])[0]:
        candidates[: len(lowest)] = lowest
    for j in range(min(valued[0] + 1, len(candidates))):
        candidates[j] = candidates[j] or next(
            filter(None, (cell_at(row, j) for row in others[::-1])), ""
        )
    return candidates, lines


def block_names(titles: Sequence[list[str]]) -> list[str] | None:
    """Name the blocks by the nearest of the lines around each that tells them all apart."""
    for candidates in zip(*titles, strict=False):
        timed = any(re.search(r"\d:\d\d", x) and not is_value(x) for x in candidates)
        if len(set(candidates)) == len(titles) and not timed:
            return [re.sub(r"(?i)^(label|name|measure|title):? +", "", x) for x in candidates]
    return None


def distinct(names: list[str]) -> list[str]:
    taken, seen, renamed = set(names), Counter[str](), []
    if len(taken) == len(names):
        return names
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        renamed.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return renamed


def some(items: list[str]) -> str:
    """The first few, for a message."""
    return ", ".join(items[:5]) + (f" and {len(items) - 5} more" if len(items) > 5 else "")

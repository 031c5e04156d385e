"""A table's columns: what their first cells look like, and how flags name them."""

import fnmatch
import re
from collections.abc import Mapping, Sequence, Set
from itertools import compress, filterfalse, groupby

import numpy as np
import polars as pl

from bassjax.reading.headers.header import Header
from bassjax.reading.instructions import ReadFlags, Settings, flag, spelt
from bassjax.reading.layouts.filters import Filter
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.cells import cell_at, is_text, is_value, tidy
from bassjax.reading.notation.number_formats import Numbers, is_plain_number
from bassjax.support.limits import InputError

_MOST_SHOWN = 40


class Columns:
    """`keys` come from the names of folders, and are never readings."""

    def __init__(self, header: Header, numbers: Numbers, keys: Set[int], flags: ReadFlags) -> None:
        self.header, self.names, self.cells = header, header.names, header.columns
        self.numbers, self.keys = numbers, keys
        self.present = [j for j, name in enumerate(self.names) if name or any(self.cells[j])]
        self.text = {j for j in self.present if self._is_mostly_text(self.cells[j][:200])}
        self.words, self._filters = self.text | keys, list[tuple[int, Filter]]()
        for one in map(Filter, flags.where):
            if len(places := self.find("where", one.column)) > 1:
                raise InputError(f"{flag('where')} matches {self.listed(places)}. Give one.")
            self._filters.append((places[0], one))
        self.filtered = [j for j, _ in self._filters]
        if flags.where and (keep := self.passing(pl.DataFrame(self.cells, orient="col"))).any():
            self.cells = [list(compress(cells, keep)) for cells in self.cells]
        self.height = len(self.cells[0])

    def _is_mostly_text(self, cells: list[str]) -> bool:
        others = list(filterfalse(is_value, filterfalse(is_plain_number, cells)))
        missing = {word.lower() for word in self.numbers.missing}
        words = sum(is_text(cell) and cell.lower() not in missing for cell in others)
        return words > len(cells) - len(others)

    def passing(self, batch: pl.DataFrame) -> np.ndarray:
        """Which rows the user asked for."""
        passes = (one.passes(batch.to_series(j), self.numbers) for j, one in self._filters)
        return np.all([np.ones(batch.height, bool), *passes], axis=0)

    def name(self, j: int) -> str:
        return self.names[j] or f"column {j + 1}"

    def aliases(self, j: int) -> list[str]:
        """A column's name, and its cells in the header's other rows."""
        return [self.names[j], *filter(None, (cell_at(row, j) for row in self.header.rows))]

    def label(self, j: int) -> str:
        if self.names.count(self.names[j]) > 1 and self.names[j]:
            return f"{self.names[j]!r} (column {j + 1})"
        return repr(self.names[j]) if self.names[j] else f"column {j + 1}"

    def listed(self, columns: Sequence[int]) -> str:
        return ", ".join(map(self.label, columns[:8])) + (", ..." if len(columns) > 8 else "")

    def asking(self, cause: str, others: Mapping[str, Settings] | None = None) -> InputError:
        """A refusal that shows the columns, for the user to say what they are. `others` are any
        readings that need no column to be named."""
        wanted = f"the times with {flag('t')}, the values with {flag('y')}, and with {flag('by')}"
        cause = f"{cause} {self.header.doubt}".strip()
        lines = [f"{cause} Name {wanted} what tells the curves apart:"]
        for j in self.present[:_MOST_SHOWN]:
            examples = list(dict.fromkeys(filter(None, self.cells[j])))[:4]
            lines.append(f"  {self.label(j)}: {', '.join(examples)}"[:100])
        if (more := len(self.present) - _MOST_SHOWN) > 0:
            lines.append(f"  and {more} more")
        lines += [f"Or, {what}: {spelt(**how)}" for what, how in (others or {}).items()]
        return InputError("\n".join(lines))

    def _matches(self, text: str) -> list[int]:
        lower, indexed = tidy(text).lower(), [(j, self.names[j]) for j in self.present]
        span = re.fullmatch(r"@?(\d+)(?::(\d+))?", text)
        numbered = range(int(span[1]) - 1, int(span[2] or span[1])) if span else ()
        return (
            [j for j, name in indexed if name == text]
            or [j for j, name in indexed if name.lower() == lower]
            or [j for j, name in indexed if fnmatch.fnmatchcase(name.lower(), lower)]
            or [j for j in self.present if j in numbered]
            or [j for j in self.present if lower in map(str.lower, self.aliases(j))]
        )

    def find(self, setting: str, wanted: Sequence[str] | str | None) -> list[int]:
        """Find columns by name in any case, pattern, number or range, or by a list of those."""
        places: list[int] = []
        for text in [wanted] if isinstance(wanted, str) else wanted or ():
            matches = self._matches(text)
            matches = matches or (self.find(setting, text.split(",")) if "," in text else [])
            if not matches:
                there = f"There are {self.listed(self.present)}. {self.header.doubt}".strip()
                raise InputError(f"{flag(setting)} {text!r} matches no column. {there}")
            places += matches
        return list(dict.fromkeys(places))

    def spell(self, columns: Sequence[int]) -> str:
        """Text from which `find` gets just these."""
        parts = []
        for _, pairs in groupby(enumerate(columns), lambda pair: pair[1] - pair[0]):
            run = [j for _, j in pairs]
            for wanted in [run] if len(run) > 3 else [[j] for j in run]:
                name, first, last = self.names[wanted[0]], wanted[0] + 1, wanted[-1] + 1
                numbers = f"{first}:{last}" if last > first else str(first)
                misleading = "," in name or (self.header.holds_times and column_names.is_time(name))
                forms = [numbers] if misleading or not name else [name, numbers]
                parts.append(next((x for x in forms if self._matches(x) == wanted), f"@{numbers}"))
        return ",".join(parts)

    def values(self, j: int) -> np.ndarray:
        """Those of its cells that hold a number or a time."""
        return evidence.values_of(self.cells[j], self.numbers)

    def readings(self, j: int) -> np.ndarray:
        """A number for each row, with NaN where it has none."""
        return self.numbers.parse(pl.Series(self.cells[j])).to_numpy()

    def direction(self, j: int) -> int:
        return evidence.direction_of(np.diff(self.values(j)))

    def groups(self, *chosen: int) -> int:
        """How many combinations of cells these columns hold."""
        return len(set(zip(*(self.cells[j] for j in chosen), strict=True)))

    def is_id(self, j: int) -> bool:
        return bool(column_names.ID_NAME.fullmatch(self.names[j]))

    def is_index(self, j: int) -> bool:
        named = any(self.names) and column_names.COUNTER_NAME.fullmatch(self.names[j])
        return bool(named) and evidence.is_counting(self.values(j), self.names[j].isalpha())

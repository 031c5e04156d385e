"""A table's columns: what their first cells look like, and how flags name them."""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from itertools import compress, filterfalse, groupby

import numpy as np

from bassjax.reading.headers.header import Header
from bassjax.reading.instructions import Settings, flag, spelt
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.cells import cell_at, is_text, is_value, tidy
from bassjax.reading.notation.number_formats import Numbers, is_plain_number
from bassjax.support.limits import InputError

_MOST_SHOWN = 40


class Columns:
    """`keys` come from the names of folders, and are never readings."""

    def __init__(self, header: Header, numbers: Numbers, keys: set[int]) -> None:
        self.header, self.names, self.cells = header, header.names, header.columns
        self.numbers, self.keys = numbers, keys
        self.present = [j for j, name in enumerate(self.names) if name or any(self.cells[j])]
        missing = {word.lower() for word in numbers.missing}

        def is_mostly_text(cells: list[str]) -> bool:
            others = list(filterfalse(is_value, filterfalse(is_plain_number, cells)))
            texts = sum(is_text(cell) and cell.lower() not in missing for cell in others)
            return texts > len(cells) - len(others)

        self.text = {j for j in self.present if is_mostly_text(self.cells[j][:200])}
        self.words = self.text | keys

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
                raise InputError(
                    f"{flag(setting)} {text!r} matches no column. There are "
                    f"{self.listed(self.present)}. {self.header.doubt}".strip()
                )
            places += matches
        return list(dict.fromkeys(places))

    def spell(self, columns: Sequence[int]) -> str:
        """Text from which `find` gets just these."""

        def sure(text: str, wanted: list[int]) -> bool:
            return bool(text) and self._matches(text) == wanted

        parts = []
        for _, pairs in groupby(enumerate(columns), lambda pair: pair[1] - pair[0]):
            run = [j for _, j in pairs]
            for adjacent in [run] if len(run) > 3 else [[j] for j in run]:
                name, first, last = self.names[adjacent[0]], adjacent[0] + 1, adjacent[-1] + 1
                numbers = f"{first}:{last}" if last > first else str(first)
                misleading = self.header.holds_times and column_names.is_time(name)
                forms = [numbers] if misleading else [name, numbers]
                parts.append(
                    next((x for x in forms if "," not in x and sure(x, adjacent)), f"@{numbers}")
                )
        return ",".join(parts)

    def values(self, j: int) -> np.ndarray:
        return evidence.values_of(self.cells[j], self.numbers)

    def groups(self, *chosen: int) -> int:
        """How many combinations of cells these columns hold."""
        return len(set(zip(*(self.cells[j] for j in chosen), strict=True)))

    def is_index(self, j: int) -> bool:
        named = any(self.names) and column_names.COUNTER_NAME.fullmatch(self.names[j])
        return bool(named) and evidence.is_counting(self.values(j), self.names[j].isalpha())

    def keep_rows(self, keep: np.ndarray) -> None:
        self.cells = [list(compress(cells, keep)) for cells in self.cells]

"""What one cell, or one row of cells, looks like."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice, zip_longest

from bassjax.reading.notation.number_formats import is_flagged, is_no_reading, is_plain_number
from bassjax.reading.notation.time_formats import kind_of

Row = list[str]
COMMENT = re.compile(r"(#|//)(?!N/A|NA$|[A-Z/0]+[!?]$)")
_WORD = re.compile(r"[^\W\d_]{2,}|[a-z]")
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_DIGITS_AS_ONES = bytes.maketrans(b"0123456789", b"1" * 10)


def is_value(cell: str) -> bool:
    return bool(is_plain_number(cell) or kind_of(cell) or is_flagged(cell))


def is_text(cell: str) -> bool:
    return not (is_value(cell) or is_no_reading(cell))


def is_comment(row: Row) -> bool:
    """A curve may be called #3, so a comment also has hardly any values."""
    if not (row and COMMENT.match(row[0])):
        return False
    return row[0] in ("#", "//") or 2 * sum(map(is_value, row)) < sum(map(bool, row))


def cell_at(row: Row, j: int) -> str:
    return row[j] if j < len(row) else ""


def first_cell(cells: Iterable[str]) -> str:
    return next(filter(None, cells), "")


def columns_of(rows: list[Row], width: int) -> list[Row]:
    columns = zip_longest([""] * width, *rows, fillvalue="")
    return [list(cells[1:]) for cells in islice(columns, width)]


def form_of(line: str) -> str:
    """Most lines of a table differ only in their digits, and need not be judged again."""
    return line.encode().translate(_DIGITS_AS_ONES).decode()


def reach(row: Row) -> int:
    return max((j + 1 for j, cell in enumerate(row) if cell), default=0)


def tidy(name: str) -> str:
    """Names that look the same become the same."""
    if name.isascii():
        return name.strip()
    return re.sub(r"[^\S\t]", " ", unicodedata.normalize("NFC", name).translate(_INVISIBLE)).strip()


@lru_cache(maxsize=1 << 12)
def family(name: str) -> str:
    """What the names of a series have in common.

    >>> [family(name) for name in ("B12", "Sample 3", "Land C", "wild type", "END")]
    ['A9', 'Sample 9', 'Aa A', 'a a', 'AA']
    """
    name = re.sub(r"(?<![^\W\d_])[A-Z](?![^\W\d_])", "A", name)
    if re.search(r"\d", name):
        return re.sub(r"\d+", "9", name)
    return _WORD.sub(lambda x: "AA" if x[0].isupper() else "Aa" if x[0].istitle() else "a", name)


def in_series(name: str, others: list[str]) -> bool:
    """Whether this is numbered as some of the others are, like A1 among wells."""
    return "9" in (own := family(name)) and own != "9" and own in map(family, others)


def cell_text(cell: object) -> str:
    """A typed cell as a text file would hold it."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(abs(cell.total_seconds()), 6), 60)
        text = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        return ("-" if cell.days < 0 else "") + text.rstrip("0").removesuffix(".")
    return "" if cell is None else " ".join(str(cell).splitlines()).strip()

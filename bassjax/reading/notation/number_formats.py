"""Numbers as people write them."""

import re
from dataclasses import dataclass
from itertools import chain

import polars as pl

from bassjax.reading.instructions import ReadFlags, Unclear
from bassjax.support.limits import InputError

_MISSING_WORDS = r"na n/a n.a. n.a nan -nan null none nil missing nd n.d. #n/a #na <na> nat \n"
MISSING = frozenset([*_MISSING_WORDS.split(), "", "-", "--", "---", "–", "—", ".", "..", "?", ":"])
# What instruments and spreadsheets put where a reading should be.
_FAILED_READING = re.compile(
    r"ov(e)?r(fl(o)?w)?|under(flow)?|sat(urated)?|err(or)?|invalid|[#*?]+.*|[<>].+", re.IGNORECASE
)
# Statistics offices mark a value as estimated, provisional and so on, with letters after it.
FLAGGED = r"^(-?\d[\d.,]*|:) +[bcdefimnprsuz]{1,3}$"
is_flagged = re.compile(FLAGGED).match
_GROUPING = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str) -> str:
    marks = _GROUPING + ("," if decimal == "." else ".")
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+|\d+)"
    # A star or a hash marks an estimate.
    size = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+−]?\d+)?\s?%?[*#]?"
    return rf"^(?:[-+−]?{size}|\({size}\)|{size}-)$"  # accountants write -1 as (1) or 1-


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_MATCHERS = {decimal: re.compile(pattern).match for decimal, pattern in _PATTERNS.items()}


is_typed_number = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?").fullmatch  # in a flag
is_plain_number = re.compile(r"-?\d+\.?\d*").fullmatch


def is_number(cell: str) -> bool:
    if is_plain_number(cell):
        return True
    return any(match(cell) for match in _MATCHERS.values()) or cell.lower() in ("inf", "-inf")


def is_no_reading(cell: str) -> bool:
    return cell.lower() in MISSING or bool(_FAILED_READING.fullmatch(cell))


def _decimal_mark(rows: list[list[str]], delimiter: str | None) -> str:
    """The decimal mark, from cells that only one convention can read."""
    evidence: dict[str, str] = {}
    either = None
    for cell in chain.from_iterable(rows[:500]):
        if "," in cell or cell.count(".") > ("." in evidence):
            readers = [decimal for decimal, match in _MATCHERS.items() if match(cell)]
            if len(readers) == 1:
                evidence.setdefault(readers[0], cell)
            elif readers and (either is None or "," in cell):
                either = cell
    if len(evidence) == 2:
        both = " and ".join(map(repr, evidence.values()))
        raise InputError(f"Both {both} occur, so the decimal mark is unclear. Make them agree.")
    if evidence or either is None:
        return next(iter(evidence), ".")
    if ("," in either) == (delimiter == ";"):
        return "," if delimiter == ";" else "."
    each = {"with decimal points": {"decimal": "."}, "with decimal commas": {"decimal": ","}}
    raise Unclear(f"In {either!r}, the mark could be a decimal one or group thousands.", each)


@dataclass(frozen=True)
class Numbers:
    decimal: str = "."
    missing: tuple[str, ...] = ()  # the user's own spellings

    def is_missing(self, cells: pl.Series) -> pl.Series:
        if cells.dtype != pl.String:
            return cells.is_null() | cells.is_nan() if cells.dtype.is_float() else cells.is_null()
        spellings = [*MISSING, *(word.lower() for word in self.missing)]
        return cells.str.strip_chars().str.to_lowercase().is_in(spellings).fill_null(True)

    def plain(self, cells: pl.Series) -> pl.Series:
        """Numbers with a decimal point and no grouping, and null for anything else."""
        cells = cells.str.normalize("NFKC").str.strip_chars()
        spelt = dict.fromkeys(_GROUPING + "%*#.,", "") | {self.decimal: ".", "−": "-"}
        signed = cells.str.replace(r"^\((.*)\)$|^(.*)-$", "-$1$2").str.replace("[dD]", "e")
        readable = cells.str.contains(_PATTERNS[self.decimal])
        return pl.select(pl.when(readable).then(signed.str.replace_many(spelt))).to_series()

    def parse(self, cells: pl.Series) -> pl.Series:
        """Floats, with null for what is missing or unreadable."""
        values = cells if cells.dtype == pl.Float32 else cells.cast(pl.Float64, strict=False)
        if cells.dtype == pl.String and self.decimal == ",":
            values = values.set(values.is_finite().fill_null(False), None)
        if cells.dtype == pl.String and values.null_count() > cells.null_count():
            rest = (values.is_null() & cells.is_not_null()).arg_true()
            values = values.scatter(rest, self.plain(cells[rest]).cast(pl.Float64, strict=False))
        if codes := [float(word) for word in self.missing if is_typed_number(word)]:
            return values.set(values.cast(pl.Float64).is_in(codes).fill_null(False), None)
        return values


def numbers_in(rows: list[list[str]], delimiter: str | None, flags: ReadFlags) -> Numbers:
    return Numbers(flags.decimal or _decimal_mark(rows, delimiter), flags.missing)

"""Numbers as people write them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from bassjax.reading.instructions import Unclear
from bassjax.support.limits import InputError

_MISSING_WORDS = r"na n/a n.a. n.a nan -nan null none nil missing nd n.d. #n/a #na <na> nat \n"
MISSING = frozenset([*_MISSING_WORDS.split(), "", "-", "--", "---", "–", "—", ".", "..", "?", ":"])
# What instruments and spreadsheets put where a reading should be.
FAILED_READING = re.compile(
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


is_plain_number = re.compile(r"-?\d+\.?\d*").fullmatch


def is_number(cell: str) -> bool:
    if is_plain_number(cell):
        return True
    return any(match(cell) for match in _MATCHERS.values()) or cell.lower() in ("inf", "-inf")


def detect_decimal(cells: Iterable[str], delimiter: str | None) -> str:
    """The decimal mark, from cells that only one convention can read."""
    evidence: dict[str, str] = {}
    either = None
    for cell in cells:
        if "," in cell or cell.count(".") > ("." in evidence):
            readers = [decimal for decimal, match in _MATCHERS.items() if match(cell)]
            if len(readers) == 1:
                evidence.setdefault(readers[0], cell)
            elif readers and (either is None or "," in cell):
                either = cell
    if len(evidence) == 2:
        raise InputError(
            f"Both {evidence['.']!r} and {evidence[',']!r} occur, so the decimal mark is unclear. "
            "Make them agree."
        )
    if evidence or either is None:
        return next(iter(evidence), ".")
    if ("," in either) == (delimiter == ";"):
        return "," if delimiter == ";" else "."
    raise Unclear(
        f"In {either!r}, the mark could be a decimal one or group thousands.",
        {"with decimal points": {"decimal": "."}, "with decimal commas": {"decimal": ","}},
    )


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
        marks = _GROUPING + "%*#" + ("," if self.decimal == "." else ".")
        signed = cells.str.replace(r"^\((.*)\)$|^(.*)-$", "-${1}${2}")
        bare = signed.str.replace_all(f"[{marks}]", "").str.replace_many(
            [",", "−", "d", "D"], [".", "-", "e", "e"]
        )
        return pl.select(
            pl.when(cells.str.contains(_PATTERNS[self.decimal])).then(bare)
        ).to_series()

    def parse(self, cells: pl.Series) -> pl.Series:
        """Floats, with null for what is missing or unreadable."""
        if cells.dtype != pl.String:
            values = cells if cells.dtype == pl.Float32 else cells.cast(pl.Float64, strict=False)
        else:
            values = cells.cast(pl.Float64, strict=False)
            if self.decimal == ",":
                values = values.set(values.is_finite().fill_null(False), None)
            if values.null_count() > cells.null_count():
                rest = (values.is_null() & cells.is_not_null()).arg_true()
                values = values.scatter(
                    rest, self.plain(cells[rest]).cast(pl.Float64, strict=False)
                )
        codes = [
            float(word) for word in self.missing if re.fullmatch(r"[-+]?[\d.]*\d(e[-+]?\d+)?", word)
        ]
        return (
            values.set(values.cast(pl.Float64).is_in(codes).fill_null(False), None)
            if codes
            else values
        )

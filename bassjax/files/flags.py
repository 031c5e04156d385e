"""What the user said about how to read a file. Whatever is None or empty is detected."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ReadFlags:
    t: str | None = None
    y: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    yerr: str | None = None
    weights: str | None = None
    exclude: tuple[str, ...] = ()
    layout: str | None = None  # "wide", "rows" or "long"
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None  # "dmy" or "mdy"
    clock: str | None = None  # "elapsed" or "time-of-day"
    missing: tuple[str, ...] = ()
    header_line: int | None = None
    last_line: int | None = None

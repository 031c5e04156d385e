"""What the user said about how to read a file. Whatever is None or empty is detected."""

from dataclasses import dataclass
from typing import Literal

LayoutName = Literal["wide", "rows", "long"]
DateOrder = Literal["dmy", "mdy"]
Clock = Literal["elapsed", "time-of-day"]


@dataclass(frozen=True, kw_only=True)
class ReadFlags:
    t: str | None = None
    y: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    yerr: str | None = None
    weights: str | None = None
    exclude: tuple[str, ...] = ()
    layout: LayoutName | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: DateOrder | None = None
    clock: Clock | None = None
    missing: tuple[str, ...] = ()
    header_line: int | None = None
    last_line: int | None = None

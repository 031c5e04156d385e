"""Times as people write them: numbers, numbers with a unit, clock times and dates."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import get_args

import numpy as np
import polars as pl

from bassjax.data.times import SECONDS_IN
from bassjax.reading.instructions import DateOrder, flag
from bassjax.reading.notation.number_formats import Numbers, is_number, is_plain_number
from bassjax.support.limits import InputError

_OTHER_UNITS = "nm µm μm um mm cm km å cm-1 hz khz mhz ghz ev kev ppm y yr year years"
_UNIT = "|".join(sorted([*SECONDS_IN, *_OTHER_UNITS.split()], key=len, reverse=True))
_TERM = rf"([-+−]?[\d.,]*\d(?:e[-+]?\d+)?)\s*({_UNIT})"
_WITH_UNIT = rf"(?i)^{_TERM}" + 3 * rf"(?:\s*{_TERM})?" + "$"
_DAYS = r"(?:(\d+)(?:\.|\s*d(?:ays?)?,?\s*))?"  # 1.02:00:00, or 1 day, 2:00:00
_CLOCK = rf"(?i)^(-)?{_DAYS}(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap]m)?$"
_ISO_DURATION = r"^(-)?P\B(?:([\d.]+)D)?(?:T\B(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.]+)S)?)?$"
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(MONTHS)})[a-z]*"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d{{4}}-\d\d|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} (?:\d\d?,? )?\d{{4}}"
    rf"|\d{{4}}[- ]?(?:Q[1-4]|M(?:0?[1-9]|1[0-2])|{_MONTH})|Q[1-4][- ]\d{{4}}"
)
_DATE = (
    rf"(?i)^({_DAY})(?:[T ,]+(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]m)?))?"
    r"\s*(?:z|utc|gmt|([-+])(\d\d):?(\d\d)?)?(?:/\d{4}-[-\dT:.Z]+)?$"  # or a period's start
)
_COMPACT_TIME = r"(?:[T:_ ]?([0-2]\d)([0-5]\d)([0-5]\d)?)?"
_COMPACT = rf"((?:18|19|20)\d\d)(0[1-9]|1[0-2])(?:([0-3]\d){_COMPACT_TIME})?"
# Each way to write a day, and how it becomes year-month-day. A month or a quarter is its first day.
_YEAR_FIRST = {
    r"^(\d\d?)-([a-z]{3})[a-z]*-(\d+)$": "$3-$2-$1",
    r"^([a-z]{3})[a-z]*-(\d\d?)-(\d+)$": "$3-$1-$2",
    r"^(q\d|[a-z]{3})[a-z]*-(\d{4})$": "$2-$1-1",
    r"^(\d{4})-?(?:(q\d|[a-z]{3})[a-z]*|m?(\d+))$": "$1-$2$3-1",
}
_IN_ORDER = {"dmy": "$3-$2-$1", "mdy": "$3-$1-$2", "ymd": "$1-$2-$3"}
MONTH_NUMBERS = {name: str(k + 1) for k, name in enumerate(MONTHS)}
MONTH_NUMBERS |= {f"q{k + 1}": str(3 * k + 1) for k in range(4)}
_is_compact = re.compile(_COMPACT).fullmatch
PREFIXED = r"^([^\W\d][^\d]*?)(\d+(?:\.\d+)?)$"  # headers such as t0, day_7 or X400
_DURATION = f"{_WITH_UNIT}|(?-i:{_ISO_DURATION})"
_KINDS = {"date": f"{_DATE}|{_COMPACT}$", "clock": _CLOCK, "unit": _DURATION}
_IS_KIND = {kind: re.compile(pattern).match for kind, pattern in _KINDS.items()}
_FIRST_YEAR_IF_UNSAID = 1970  # as in fits that were saved without one
needs_order = re.compile(r"\d\d?[-/.]\d").match
# As a statistics office writes one.
PERIOD = rf"(?i)(?P<year>\d{{4}})$|(?P<quarter>.*Q\d)|\d{{4}}[- ]?(?P<month>M\d+|{_MONTH})$"
has_short_year = re.compile(rf"(?i)\d\d?[-/. ](?:\d\d?|{_MONTH})[-/. ]\d\d(?!\d)").match
has_zone = re.compile(r"(?i).*:\d\d(?:[.,]\d+)?\s*(?:z|utc|gmt|[-+]\d\d:?(?:\d\d)?)$").match


@lru_cache(maxsize=1 << 14)
def kind_of(cell: str) -> str | None:
    if not cell or is_number(cell):
        return "number" if cell else None
    return next((kind for kind, match in _IS_KIND.items() if match(cell)), None)


def _groups(cells: pl.Series, pattern: str) -> list[pl.Series]:
    return cells.str.strip_chars().str.extract_groups(pattern).struct.unnest().get_columns()


def _hours(cells: pl.Series) -> pl.Series:
    sign, *parts, half = _groups(cells, _CLOCK)
    days, hours, minutes, seconds = (x.str.replace(",", ".").cast(pl.Float64) for x in parts)
    afternoon = half.str.to_lowercase() == "pm"
    hours = (hours % 12 + 12 * afternoon.cast(pl.Float64)).fill_null(hours)
    total = 24 * days.fill_null(0) + hours + minutes / 60 + seconds.fill_null(0) / 3600
    return total * (1 - 2 * sign.is_not_null().cast(pl.Float64))


def utc_offset_days(dates: pl.Series) -> pl.Series:
    sign, hours, minutes = _groups(dates.cast(pl.String), _DATE)[2:]
    size = hours.cast(pl.Float64) + minutes.cast(pl.Float64).fill_null(0) / 60
    return (size * (sign + "1").cast(pl.Float64)).fill_null(0) / 24


def _days(cells: pl.Series, order: str, first_year: int | None = None) -> pl.Series:
    cells = cells.str.replace(rf"^\s*{_COMPACT}\s*$", "$1-$2-$3 $4:$5:$6")
    day, clock, *_ = _groups(cells := cells.str.replace(r"-? ::$|:$", ""), _DATE)
    text = pl.lit(day).str.to_lowercase().str.replace_all(r"[-/., ]+", "-")
    for pattern, rewritten in {r"^(\d\d?)-(\d\d?)-(\d+)$": _IN_ORDER[order], **_YEAR_FIRST}.items():
        text = text.str.replace(pattern, rewritten)
    year, rest = _groups(pl.select(text.str.replace_many(MONTH_NUMBERS)).to_series(), r"(\d+)(.*)")
    first_year = first_year or _FIRST_YEAR_IF_UNSAID
    in_century = (first_year + (year.cast(pl.Int32) - first_year) % 100).cast(pl.String)
    year = in_century.zip_with(year.str.len_bytes() == 2, year)
    dates = (year + rest).str.to_date("%Y-%m-%d", strict=False).set(year.str.len_bytes() < 4, None)
    return dates.cast(pl.Int32) + _hours(clock.fill_null("0:00")) / 24 - utc_offset_days(cells)


@dataclass(frozen=True)
class TimeFormat:
    """Dates count in days since 1970 (UTC), clock times in hours, and the rest in `unit`."""

    kind: str = "number"  # or "unit", "clock", "date" or "prefixed"
    unit: str = ""
    order: DateOrder = "dmy"
    first_year: int | None = None  # of the century in which two-digit years lie
    zoned: bool = False
    log: bool = False  # the curves are fitted against log10 of these times

    @property
    def words(self) -> str:
        words = {"date": "dates, in days", "clock": "clock times, in hours"}
        return f"in {self.unit}" if self.unit else words.get(self.kind, "")

    def parse(self, cells: pl.Series, numbers: Numbers) -> pl.Series:
        """Floats, with null for what is missing or unreadable."""
        if cells.dtype in (pl.Date, pl.Datetime):
            sub_us = cells.dtype == pl.Datetime("ns") and (cells.dt.nanosecond() % 1000 > 0).any()
            if sub_us and cells.dt.round("10us").n_unique() < cells.n_unique():
                raise InputError("Some dates are under 10 µs apart. Give them as durations.")
            return cells.dt.epoch("us") / 86_400e6
        if cells.dtype in (pl.Duration, pl.Time):
            elapsed = cells.cast(pl.Duration("ns")) if cells.dtype == pl.Time else cells
            return elapsed.dt.total_hours(fractional=True)
        if self.kind == "date" and cells.dtype.is_numeric():
            cells = cells.cast(pl.Int64, strict=False).cast(pl.String)
        if self.kind == "number" or cells.dtype != pl.String:
            return pl.Series(numbers.parse(cells).cast(pl.Float64).to_numpy(), nan_to_null=True)
        distinct = cells.drop_nulls().unique()
        values = self._parse_text(distinct, numbers)
        return cells.replace_strict(distinct, values, default=None, return_dtype=pl.Float64)

    def _parse_text(self, cells: pl.Series, numbers: Numbers) -> pl.Series:
        if self.kind == "date":
            return _days(cells, self.order, self.first_year)
        if self.kind == "clock":
            return _hours(cells)
        if self.kind == "prefixed":
            return _groups(cells, PREFIXED)[1].cast(pl.Float64)
        unit = self.unit.lower()
        sizes = SECONDS_IN if unit in SECONDS_IN else {unit: 1.0}
        factors = {name: size / sizes[unit] for name, size in sizes.items()}
        spelt = cells.str.replace(_ISO_DURATION, "${1}0${2}d 0${3}h 0${4}min 0${5}s")
        parts = _groups(spelt, _WITH_UNIT)
        first, *later = (
            numbers.parse(value)
            * name.str.to_lowercase().replace_strict(factors, default=None, return_dtype=pl.Float64)
            for value, name in zip(parts[::2], parts[1::2], strict=True)
        )
        sign, bare = 1 - 2 * parts[0].str.contains("^[-−]").cast(pl.Float64), numbers.parse(cells)
        total = first + sign * sum(term.fill_null(0) for term in later)
        return total.fill_null(bare.set((bare != 0).fill_null(False), None))  # 0 needs no unit

    def typed(self, texts: list[str]) -> list[float] | None:
        """Times that a user typed, as the data's are written or as plain numbers."""
        cells = pl.Series(texts)
        values = self.parse(cells, Numbers())
        values = values if self.kind == "date" else values.fill_null(Numbers().parse(cells))
        return None if values.has_nulls() or not values.is_finite().all() else values.to_list()

    def limits(self, t_range: str | None) -> tuple[float, float]:
        """The ends of `--t-range`, before any log is taken."""
        first, comma, last = map(str.strip, ("," if t_range is None else t_range).partition(","))
        low = self.typed([first]) if first else [-np.inf]
        high = self.typed([last]) if last else [np.inf]
        if not (comma and low and high) or "," in last or low > high:
            like = f"in times like the data's ({self.words or 'numbers'}), not {t_range!r}"
            raise InputError(f"{flag('t_range')} is FIRST,LAST {like}. Either may be left out.")
        return low[0], high[0]

    @property
    def unit_seconds(self) -> float | None:
        """The seconds in one unit of these times' numbers, if that is a unit of time."""
        unit = {"date": "d", "clock": "h", "unit": self.unit.lower()}.get(self.kind, "")
        return None if self.log else SECONDS_IN.get(unit)

    def axis_label(self, name: str) -> str:
        unit = {"clock": "h", "unit": self.unit}.get(self.kind)
        label = f"{name} ({unit})" if unit and not re.search(r"[(\[]", name) else name
        return f"log10 {label}" if self.log else label

    def write(self, values: np.ndarray) -> pl.Series:
        """New times, such as a grid's, in the file's own manner."""
        series = pl.Series(10.0**values if self.log else values, dtype=pl.Float64, nan_to_null=True)
        if self.kind == "date":
            stamps = pl.Datetime("ms", "UTC" if self.zoned else None)
            return (series * 86_400e3).round().cast(pl.Int64).cast(stamps)
        if self.kind != "clock":
            return series
        total = (series.abs() * 3.6e6).round().cast(pl.Int64)
        clock = (total % 3_600_000).cast(pl.Datetime("ms")).dt.to_string(":%M:%S%.f")
        sign = (series < 0).replace_strict({True: "-", False: ""}, return_dtype=pl.String)
        return sign + (total // 3_600_000).cast(pl.String) + clock


def _unevenness(days: np.ndarray) -> float:
    """The longest step over the usual one. It is infinite for times that turn back, or that keep to
    one day of the month which no calendar of readings would choose."""
    steps, dates = np.diff(days), days.astype(int).astype("M8[D]")
    day = set((dates - dates.astype("M8[M]")).astype(int) + 1)
    odd = len(day) == 1 and len(set(dates)) > 3 and day.isdisjoint([1, 15, 16, 28, 30, 31])
    if odd or len(steps) < 2 or min(np.mean(steps < 0), np.mean(steps > 0)) > 0.02:
        return np.inf
    return float(np.abs(steps).max() / max(np.median(np.abs(steps)), 1e-9))


def date_orders(cells: pl.Series, first_year: int | None = None) -> list[DateOrder]:
    """Among the orders that read the most dates, those that make an orderly series, if any do.
    Where dots part day and month, the day is first."""
    distinct = cells.drop_nulls().unique(maintain_order=True)
    example = next((x for x in distinct[:50] if kind_of(x) == "date"), "")
    if not needs_order(example):
        return ["dmy"]
    read = {order: _days(distinct, order, first_year) for order in get_args(DateOrder)}
    fewest, parsed = min(x.null_count() for x in read.values()), dict[DateOrder, np.ndarray]()
    for order, days in read.items():
        again = any(days.equals(read[other]) for other in parsed)
        dotted = order == "mdy" and parsed and example.count(".") > 1
        if days.null_count() == fewest and not (again or dotted):
            parsed[order] = days.drop_nulls().to_numpy()
    for arrange in (np.asarray, np.sort):  # the rows may be in no order
        uneven = {order: _unevenness(arrange(days)) for order, days in parsed.items()}
        orderly = [order for order, x in uneven.items() if x < 10 * min(uneven.values())]
        if orderly and (arrange is np.asarray or len(orderly) == 1):
            return orderly
    return [order for order in parsed if order != "ymd"] or ["ymd"]


def detect_time_format(cells: list[str], name: str) -> TimeFormat:
    """The commonest kind among the cells. The order of day and month is settled later."""
    if len(set(cells)) > 3 and all(map(_is_compact, cells)):  # as 20240131 is
        return TimeFormat("date")
    if cells and all(map(is_plain_number, cells)):
        return TimeFormat()
    kinds = [kind for kind in map(kind_of, cells) if kind]
    if not kinds:
        if cells and all(re.match(PREFIXED, cell) for cell in cells):
            return TimeFormat("prefixed")
        example = f", such as {cells[0]!r}" if cells else ""
        raise InputError(f"{name} holds no times{example}. Choose another with {flag('t')}.")
    kind = max(sorted(set(kinds)), key=kinds.count)
    if kind != "unit":
        return TimeFormat(kind)
    matches = filter(None, (re.match(_WITH_UNIT, cell) for cell in cells))
    units = sorted({unit for match in matches for unit in match.groups()[1::2] if unit}) or ["h"]
    return TimeFormat("unit", min(units, key=lambda unit: SECONDS_IN.get(unit.lower(), np.inf)))


def rough_format(cells: list[str], name: str = "") -> TimeFormat:
    """Dates are read so as to keep them in order."""
    times = detect_time_format(cells[:99], name)
    return replace(times, order=date_orders(pl.Series(cells))[0]) if times.kind == "date" else times

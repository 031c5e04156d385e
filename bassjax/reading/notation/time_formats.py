"""Times as people write them: numbers, numbers with a unit, clock times and dates."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from bassjax.options.durations import SECONDS_IN
from bassjax.reading.instructions import DateOrder, flag
from bassjax.reading.notation.number_formats import Numbers, is_number
from bassjax.support.limits import InputError

_OTHER_UNITS = "nm µm μm um mm cm km å cm-1 hz khz mhz ghz ev kev ppm y yr year years"
_UNIT = "|".join(sorted([*SECONDS_IN, *_OTHER_UNITS.split()], key=len, reverse=True))
_TERM = rf"([-+−]?[\d.,]*\d(?:e[-+]?\d+)?)\s*({_UNIT})"
_WITH_UNIT = rf"(?i)^{_TERM}(?:\s*{_TERM})?(?:\s*{_TERM})?$"
_DAYS = r"(?:(\d+)(?:\.|\s*d(?:ays?)?,?\s*))?"  # 1.02:00:00, or 1 day, 2:00:00
_CLOCK = rf"(?i)^(-)?{_DAYS}(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap]m)?$"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d{{4}}-\d\d|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} (?:\d\d?,? )?\d{{4}}"
)
_DATE = (
    rf"(?i)^({_DAY})(?:[T ,]+(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]m)?))?"
    r"\s*(?:z|utc|gmt|([-+])(\d\d):?(\d\d)?)?$"
)
PREFIXED = r"^([^\W\d][^\d]*?)(\d+(?:\.\d+)?)$"  # headers such as t0, day_7 or X400
_KINDS = {
    kind: re.compile(p).match
    for kind, p in [("date", _DATE), ("clock", _CLOCK), ("unit", _WITH_UNIT)]
}
_MICROSECONDS_PER_DAY = 86_400e6
_FIRST_YEAR_IF_UNSAID = 1970  # as in fits that were saved without one
has_short_year = re.compile(rf"(?i)\d\d?[-/. ](?:\d\d?|{_MONTH})[-/. ]\d\d(?!\d)").match
has_zone = re.compile(r"(?i).*:\d\d(?:[.,]\d+)?\s*(?:z|utc|gmt|[-+]\d\d:?(?:\d\d)?)$").match


def kind_of(cell: str) -> str | None:
    if is_number(cell):
        return "number"
    return next((kind for kind, match in _KINDS.items() if match(cell)), None)


def _groups(cells: pl.Series, pattern: str) -> list[pl.Series]:
    return cells.str.strip_chars().str.extract_groups(pattern).struct.unnest().get_columns()


def _hours(cells: pl.Series) -> pl.Series:
    sign, *parts, half = _groups(cells, _CLOCK)
    days, hours, minutes, seconds = (x.str.replace(",", ".").cast(pl.Float64) for x in parts)
    afternoon = half.str.to_lowercase() == "pm"
    hours = (hours % 12 + 12 * afternoon.cast(pl.Float64)).fill_null(hours)
    total = 24 * days.fill_null(0) + hours + minutes / 60 + seconds.fill_null(0) / 3600
    return total * (1 - 2 * sign.is_not_null().cast(pl.Float64))


def _with_century(day: pl.Series, first_year: int) -> pl.Series:
    start, year = _groups(day, r"^(\d\d?-\w+-)(\d\d)$")
    year = first_year + (year.cast(pl.Int32) - first_year) % 100
    return (start + year.cast(pl.String)).fill_null(day)


def _zone_hours(sign: pl.Series, hours: pl.Series, minutes: pl.Series) -> pl.Series:
    size = hours.cast(pl.Float64) + minutes.cast(pl.Float64).fill_null(0) / 60
    return (size * (sign + "1").cast(pl.Float64)).fill_null(0)


def utc_offset_days(dates: pl.Series) -> np.ndarray:
    return _zone_hours(*_groups(dates.cast(pl.String), _DATE)[2:]).to_numpy() / 24


def _days(cells: pl.Series, order: str, first_year: int | None = None) -> pl.Series:
    day, clock, *zone = _groups(cells, _DATE)
    day = day.str.replace_all(r"[-/., ]+", "-").str.replace(r"([A-Za-z]{3})[A-Za-z]+", "${1}")
    day = _with_century(day, first_year or _FIRST_YEAR_IF_UNSAID)
    numeric = "%d-%m" if order == "dmy" else "%m-%d"
    forms = [
        (r"^\d{4}-\d+-", "%Y-%m-%d"),
        (r"^\d{4}-\d+$", "%Y-%m"),
        (r"^\d\d?-\d+-\d{4}$", f"{numeric}-%Y"),
        (r"^\d+-\D+-\d{4}$", "%d-%b-%Y"),
        (r"^\D+-\d+-\d{4}$", "%b-%d-%Y"),
        (r"^\D+-\d{4}$", "%b-%Y"),
    ]
    dates = pl.select(
        pl.coalesce(
            pl.when(day.str.contains(shape)).then(day).str.to_date(form, strict=False)
            for shape, form in forms
        )
    ).to_series()
    return dates.cast(pl.Int32) + (_hours(clock.fill_null("0:00")) - _zone_hours(*zone)) / 24


@dataclass(frozen=True)
class TimeFormat:
    """Dates count in days since 1970 (UTC), clock times in hours, and the rest in `unit`."""

    kind: str = "number"  # or "unit", "clock", "date" or "prefixed"
    unit: str = ""
    order: str = "dmy"
    first_year: int | None = None  # of the century in which two-digit years lie
    zoned: bool = False
    log: bool = False  # the curves are fitted against log10 of these times

    @property
    def words(self) -> str:
        return {
            "date": "dates, in days",
            "clock": "clock times, in hours",
            "unit": f"in {self.unit}",
        }.get(self.kind, "")

    def parse(self, cells: pl.Series, numbers: Numbers) -> pl.Series:
        """Floats, with null for what is missing or unreadable."""
        if cells.dtype in (pl.Date, pl.Datetime):
            return cells.dt.epoch("us") / _MICROSECONDS_PER_DAY
        if cells.dtype in (pl.Duration, pl.Time):
            return cells.cast(pl.Duration("us")).dt.total_microseconds() / 3.6e9
        if self.kind == "number" or cells.dtype != pl.String:
            return numbers.parse(cells).cast(pl.Float64).fill_nan(None)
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
        unit_seconds = SECONDS_IN.get(self.unit.lower())
        factors = (
            {name: seconds / unit_seconds for name, seconds in SECONDS_IN.items()}
            if unit_seconds
            else {self.unit.lower(): 1.0}
        )
        parts = _groups(cells, _WITH_UNIT)
        first, *later = (
            numbers.parse(value)
            * unit.str.to_lowercase().replace_strict(factors, default=None, return_dtype=pl.Float64)
            for value, unit in zip(parts[::2], parts[1::2], strict=True)
        )
        bare = numbers.parse(cells)
        total = first + later[0].fill_null(0) + later[1].fill_null(0)
        return total.fill_null(bare.set((bare != 0).fill_null(False), None))  # 0 needs no unit

    def typed(self, texts: list[str]) -> list[float] | None:
        """Times that a user typed, as the data's are written or as plain numbers."""
        cells = pl.Series(texts)
        values = self.parse(cells, Numbers())
        values = values if self.kind == "date" else values.fill_null(Numbers().parse(cells))
        return None if values.has_nulls() or not values.is_finite().all() else values.to_list()

    def limits(self, t_range: str | None) -> tuple[float, float]:
        """Of `--t-range`, before any log is taken."""
        if t_range is None:
            return -np.inf, np.inf
        ends = [text.strip() for text in t_range.split(",")]
        limits = [
            self.typed([x]) if x else [y] for x, y in zip(ends, (-np.inf, np.inf), strict=False)
        ]
        if len(ends) != 2 or not (limits[0] and limits[1]) or limits[0] > limits[1]:
            raise InputError(
                f"{flag('t_range')} is FIRST,LAST in times like the data's "
                f"({self.words or 'numbers'}), not {t_range!r}. Either may be left out."
            )
        return limits[0][0], limits[1][0]

    @property
    def unit_seconds(self) -> float | None:
        """Of the numbers that these times become, if they have a unit of time."""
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
        minutes, seconds, fraction = (
            x.cast(pl.String).str.zfill(digits)
            for x, digits in [(total // 60_000 % 60, 2), (total // 1000 % 60, 2), (total % 1000, 3)]
        )
        sign = (series < 0).replace_strict({True: "-", False: ""}, return_dtype=pl.String)
        hours = sign + (total // 3_600_000).cast(pl.String)
        return (hours + ":" + minutes + ":" + seconds + "." + fraction).str.strip_suffix(".000")


def date_order(cells: pl.Series) -> DateOrder | None:
    """Whether the day or the month comes first, if these dates show it."""
    distinct = cells.drop_nulls().unique()
    day_first, month_first = _days(distinct, "dmy"), _days(distinct, "mdy")
    if day_first.null_count() != month_first.null_count():
        return "dmy" if day_first.null_count() < month_first.null_count() else "mdy"
    return "dmy" if day_first.equals(month_first) else None


def detect_time_format(cells: list[str], name: str) -> TimeFormat:
    """The commonest kind among the cells. The order of day and month is settled later."""
    kinds = [kind for kind in map(kind_of, cells) if kind]
    if not kinds:
        if cells and all(re.match(PREFIXED, cell) for cell in cells):
            return TimeFormat("prefixed")
        example = f", such as {cells[0]!r}" if cells else ""
        raise InputError(
            f"{name} holds no times or numbers{example}. Choose another with {flag('t')}."
        )
    kind = max(sorted(set(kinds)), key=kinds.count)
    if kind != "unit":
        return TimeFormat(kind)
    matches = filter(None, map(_KINDS["unit"], cells))
    units = sorted({unit for match in matches for unit in match.groups()[1::2] if unit})
    return TimeFormat("unit", min(units, key=lambda unit: SECONDS_IN.get(unit.lower(), np.inf)))

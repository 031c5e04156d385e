"""What the user said about how to read a file, and how messages name those settings."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal

from bassjax.options.declared import WEIGHTS
from bassjax.support.limits import InputError

LayoutName = Literal["wide", "rows", "long"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Clock = Literal["elapsed", "time-of-day"]
Settings = Mapping[str, object]  # by the names of the fields of `ReadFlags`

Say = Callable[[str], None]
QUOTE_NAMES = "Quote the names that hold spaces, or save the file with commas or tabs."
IN_PYTHON = ContextVar("in_python", default=False)


@dataclass(frozen=True, kw_only=True)
class ReadFlags:
    """Whatever is None or empty is detected."""

    t: str | None = None
    y: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    yerr: str | None = None
    weights: str | None = None
    exposure: str | None = None
    trials: str | None = None
    covariates: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    layout: LayoutName | None = None
    interval: str | None = None
    where: tuple[str, ...] = ()
    t_range: str | None = None
    log_t: bool = False
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: DateOrder | None = None
    first_year: int | None = None
    clock: Clock | None = None
    missing: tuple[str, ...] = ()
    header_line: int | None = None
    header_rows: int | None = None
    first_line: int | None = None
    last_line: int | None = None
    join_blocks: bool = False
    join_months: bool = False
    samples: str | None = None
    blank: str | None = None
    blank_by: tuple[str, ...] = ()

    @property
    def companions(self) -> dict[str, str | None]:
        """The columns that may go with y, of which a fit takes one."""
        return {x: getattr(self, x) or None for x in WEIGHTS}

    @property
    def companion(self) -> str:
        return next((name for name, x in self.companions.items() if x), "weights")


def flag(name: str) -> str:
    return name if IN_PYTHON.get() else "--" + name.replace("_", "-")


def some(items: Sequence[str]) -> str:
    """The first few, for a message."""
    return ", ".join(items[:5]) + (f" and {len(items) - 5} more" if len(items) > 5 else "")


def _quoted(value: object) -> str:
    """Double quotes, where they do, work in every system's shell."""
    text = str(value)
    if re.fullmatch(r"[\w.,:/=+-]+", text):
        return text
    return "'" + text.replace("'", "'\\''") + "'" if re.search(r'["$`\\!]', text) else f'"{text}"'


def spelt(**settings: object) -> str:
    """Write settings as the user would type them.

    >>> spelt(header_line=3, y=("A*", "B1"), log_t=True)
    '--header-line 3 --y "A*" --y B1 --log-t'
    """
    if IN_PYTHON.get():
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())
    return " ".join(
        flag(name) if one is True else f"{flag(name)} {_quoted(one)}"
        for name, value in settings.items()
        for one in (value if isinstance(value, tuple) else [value])
    )


class Unclear(InputError):
    """No reading explains the file, or several do. `readings` has the settings for each."""

    def __init__(self, cause: str, readings: Mapping[str, Settings]) -> None:
        self.readings = readings
        choices = "".join(f"\n  {what}: {spelt(**how)}" for what, how in readings.items())
        super().__init__(f"{cause} Say how to read it:{choices}")

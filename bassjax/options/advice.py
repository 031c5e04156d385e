"""Messages that name options. They are data, so that Python and the command can each word them."""

from collections.abc import Callable
from typing import NamedTuple


class Use(NamedTuple):
    """An option of `fit`, and perhaps a value for it."""

    option: str
    value: str | bool | float | None = None


Wording = Callable[[Use], str]
MISSING = "missing"  # the command has a flag for it; Python has NaN


def as_keyword(use: Use) -> str:
    if use.option == MISSING:
        return "NaN"
    if isinstance(use.value, bool | float):
        return f"{use.option}={use.value}"
    return use.option if use.value is None else f'{use.option}="{use.value}"'


class Advice:
    """Text with a `{}` for each option that it names.

    >>> print(Advice("{} resists them", Use("errors", "student")))
    errors="student" resists them
    """

    def __init__(self, text: str, *uses: Use) -> None:
        self.text, self.uses = text, uses

    def worded(self, wording: Wording) -> str:
        # Not `format`: the text may quote a user's value, braces and all.
        *before, last = self.text.split("{}", len(self.uses))
        return "".join(x + wording(use) for x, use in zip(before, self.uses, strict=True)) + last

    def __str__(self) -> str:
        return self.worded(as_keyword)


class OptionError(ValueError):
    """An option's value, or a combination of options, is not offered."""

    def __init__(self, text: str, *uses: Use) -> None:
        self.advice = Advice(text, *uses)
        super().__init__(str(self.advice))

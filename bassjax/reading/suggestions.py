"""Try each reading that a refusal would offer, and keep those that work."""

from collections.abc import Callable

from bassjax.reading.instructions import ReadFlags, Settings, Unclear
from bassjax.support.limits import InputError

_MOST_TRIALS, _PARTS = 40, ({"first_line"}, {"last_line"})


def tried(refusal: Unclear, flags: ReadFlags, attempt: Callable[[ReadFlags], str]) -> InputError:
    """`attempt` describes a reading, or raises. If that is a refusal with readings of its own, they
    are tried on top of it, and keep its place in the list."""
    waiting, failure = list(refusal.readings.items()), ""
    working: dict[str, tuple[str, Settings]] = {}
    for _ in range(_MOST_TRIALS):
        if not waiting:
            break
        what, settings = waiting.pop(0)
        try:
            working.setdefault(attempt(flags.with_settings(settings)), (what, settings))
        except Unclear as error:
            # One that works only on a part of the table's lines is no reading of it.
            further = [x for x in error.readings.items() if set(x[1]) not in _PARTS][:4]
            joined = [(f"{what}, and {more}", {**settings, **x}) for more, x in further]
            waiting[:0] = [x for x in joined if x[1] != settings and what.count(", and ") < 4]
            failure = failure or error.cause
        except InputError as error:
            failure = failure or str(error)
    if working:
        return Unclear(refusal.cause, dict(working.values()))
    return InputError(f"{refusal.cause} No flag that was tried reads it. {failure}")

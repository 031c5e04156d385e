"""Try each reading that a refusal would offer, and keep those that work."""

from collections.abc import Callable

from bassjax.reading.instructions import ReadFlags, Settings, Unclear
from bassjax.support.limits import InputError

_MOST_TRIALS = 40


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
            further = [(f"{what}, and {k}", {**settings, **x}) for k, x in error.readings.items()]
            waiting[:0] = [x for x in further[:4] if x[1] != settings and what.count(", and ") < 2]
            failure = failure or error.cause
        except InputError as error:
            failure = failure or str(error)
    if working:
        return Unclear(refusal.cause, dict(working.values()))
    return InputError(f"{refusal.cause} No flag that was tried reads it. {failure}")

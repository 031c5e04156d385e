"""What people call their columns."""

import re
from functools import partial

_any_case = partial(re.compile, flags=re.IGNORECASE)


def _words(pattern: str) -> re.Pattern[str]:
    """A name that starts with one of these words: `Time [s]`, `time_h`, but not `timer`."""
    return _any_case(rf"(?:{pattern})(?![^\W_]|°)")


# The surest first.
TIME_NAMES = [
    _words(r"times?|date|datetime|timestamp|time_?points?|elapsed|zeit|datum|temps|tiempo|fecha"),
    _words(r"t|x"),
    _words(
        r"seconds?|secs?|minutes|mins?|hours?|hrs?|days?|weeks?|months?|years?|yr|doy|dayofyear|age"
        r"|[mhb]?jd|wavelength|wavenumber|wave|lambda|nm|freq(uency)?|energy|distance|depth"
    ),
]
ID_NAME = _any_case(
    r"(curve|id|name|sample|well|subject|site|series|group|rep(licate)?|object|star|pixel|patient"
    r"|station|run|label|pos(ition)?|band|filter|channel)([ _.]?(id|name|no|nr|number))?|.*[ _.]id"
)
# These head a column of names too, but may as well describe curves that another column names.
_KIND_NAME = _any_case(
    r"strain|species|gene|compound|treatment|condition|country|region|location|sensor|variable"
)
COUNTER_NAME = _any_case(r"|index|row|n|n[or]\.?|#|(cycle|unnamed).*|round|record|scan|__index.*")
ERROR_NAME = _any_case(
    r"(.*[ _.]|y|mag|flux)?(err|error|sd|se|sem|std|sigma|uncertainty)|weights?_?y|weights"
)
TEMPERATURE_NAME = _any_case(r"t[°∞\ufffd]|temp(\b|_|erature)")  # A ° is often garbled.
TOTAL_NAME = _any_case(r"((grand|sub)[ -]?)?totals?:?|sum:?|gesamt|summe")
REMARK_NAME = _any_case(
    r"(.*[ _.]|summary)?(flags?|qa|qc|quality|status|comments?|notes?|remarks?)|weekday|season"
)
UNIT = _any_case(
    r"[(\[].*[)\]]|s|secs?|ms|min|h|hrs?|hours|d|days?|[nck]m|[mµuk]?[vagmk]|a\.?u\.?|od|r[fl]u"
    r"|(°|deg ?)[cf]?|[hk]?pa|pp[mb]|[km]?hz|counts|%|-|\w{1,4}/\w{1,3}"
)
WELL_NAME = re.compile(r"[A-P]\d\d?")


def is_time(name: str) -> bool:
    return any(words.match(name) for words in TIME_NAMES)


def time_rank(name: str) -> int | None:
    """How surely this names a row of times, as `Time [s]` does but not `Day 3`. The surest is 0."""
    bare = re.sub(r"[(\[].*[)\]]", "", name)
    _, *later = re.split(r"[ _/,]+", bare.strip(" :"))
    fitting = (UNIT.fullmatch(x) or is_time(x) or x.lower() in ("in", "point") for x in later)
    if re.search(r"\d", bare) or not all(fitting):
        return None
    return next((rank for rank, words in enumerate(TIME_NAMES) if words.match(bare)), None)


def heads_names(name: str) -> bool:
    return bool(not name or ID_NAME.fullmatch(name) or _KIND_NAME.fullmatch(name))


def is_setting(name: str) -> bool:
    """Whether a row of this name, above the curves, describes the readings."""
    return time_rank(name) == 0 or any([TEMPERATURE_NAME.match(name), COUNTER_NAME.fullmatch(name)])

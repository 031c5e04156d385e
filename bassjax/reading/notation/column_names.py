"""What people call their columns."""

import re


def _words(pattern: str) -> re.Pattern[str]:
    """A name that starts with one of these words: `Time [s]`, `time_h`, but not `timer`."""
    return re.compile(rf"(?:{pattern})(?![^\W_]|°)", re.IGNORECASE)


# The surest first.
TIME_NAMES = [
    _words(r"times?|date|datetime|timestamp|time_?points?|elapsed|zeit|datum|temps|tiempo|fecha"),
    _words(r"t|x"),
    _words(
        r"seconds?|secs?|minutes|mins?|hours?|hrs?|days?|weeks?|months?|years?|yr|doy|dayofyear|age"
        r"|[mhb]?jd|wavelength|wavenumber|wave|lambda|nm|freq(uency)?|energy|distance|depth"
    ),
]
ID_NAME = re.compile(
    r"(curve|id|name|sample|well|subject|site|series|group|rep(licate)?|object|star|pixel|patient"
    r"|station|run|label|pos(ition)?|band|filter|channel)([ _.]?(id|name|no|nr|number))?|.*[ _.]id",
    re.IGNORECASE,
)
# These head a column of names too, but may as well describe curves that another column names.
KIND_NAME = re.compile(
    r"strain|species|gene|compound|treatment|condition|country|region|location|sensor|variable",
    re.IGNORECASE,
)
COUNTER_NAME = re.compile(
    r"|index|row|n|no\.?|nr\.?|#|cycle.*|round|record|scan|unnamed.*|__index_level_\d+__",
    re.IGNORECASE,
)
ERROR_NAME = re.compile(
    r"(.*[ _.]|y|mag|flux)?(err|error|sd|se|sem|std|sigma|uncertainty)|weights?_?y|weights",
    re.IGNORECASE,
)
TEMPERATURE_NAME = re.compile(r"t°|temp(\b|_|erature)", re.IGNORECASE)
TOTAL_NAME = re.compile(r"((grand|sub)[ -]?)?totals?:?|sum:?|gesamt|summe", re.IGNORECASE)
REMARK_NAME = re.compile(
    r"(.*[ _.]|summary)?(flags?|qa|qc|quality|status|comments?|notes?|remarks?)|weekday|season",
    re.IGNORECASE,
)
UNIT = re.compile(
    r"[(\[].*[)\]]|s|secs?|ms|min|h|hrs?|hours|d|days?|[nck]m|[mµuk]?[vagmk]|a\.?u\.?|od|r[fl]u"
    r"|(°|deg ?)[cf]?|[hk]?pa|pp[mb]|[km]?hz|counts|%|-|\w{1,4}/\w{1,3}",
    re.IGNORECASE,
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

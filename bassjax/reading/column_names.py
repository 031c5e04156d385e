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
    r"|station|run|label)([ _.]?(id|name|no|nr|number))?|.*[ _.]id",
    re.IGNORECASE,
)
COUNTER_NAME = re.compile(
    r"|index|row|n|no\.?|nr\.?|#|cycle.*|unnamed.*|__index_level_\d+__", re.IGNORECASE
)
ERROR_NAME = re.compile(
    r"(.*[ _.]|y|mag|flux)?(err|error|sd|se|sem|std|sigma)|weights?_?y|weights", re.IGNORECASE
)
TEMPERATURE_NAME = re.compile(r"t°|temp(\b|_|erature)", re.IGNORECASE)
WELL_NAME = re.compile(r"[A-P]\d\d?")


def is_time(name: str) -> bool:
    return any(words.match(name) for words in TIME_NAMES)

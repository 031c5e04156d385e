"""Curves by their names."""

import fnmatch
from collections.abc import Sequence

from bassjax.support.limits import InputError


def place_of(name: str, names: Sequence[str] | None) -> int:
    if names is None:
        raise KeyError(f"These curves have no names, so none is {name!r}. Index them by number.")
    if name not in names:
        raise KeyError(f"No curve is called {name!r}. The first are {list(names[:5])}.")
    return names.index(name)


def matching(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """The places of these names, or of patterns such as A*, or of lists of those with commas."""
    places: list[int] = []
    for text in wanted:
        matches = [i for i, name in enumerate(names) if name == text]
        matches = matches or [
            i for i, x in enumerate(names) if fnmatch.fnmatchcase(x.lower(), text.lower())
        ]
        matches = matches or (matching(text.split(","), names) if "," in text else [])
        if not matches:
            raise InputError(f"No curve is called {text!r}. The first are {list(names[:5])}.")
        places += matches
    return list(dict.fromkeys(places))

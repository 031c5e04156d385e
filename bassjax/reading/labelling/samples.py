"""Join a sample sheet to curves, by whichever of its columns name them."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from bassjax.data.labels import SEPARATOR, Labels, typed
from bassjax.reading.instructions import Say, some
from bassjax.reading.labelling.sample_sheet import Sheet, read_sheet
from bassjax.reading.notation.cells import cell_at, cell_text
from bassjax.support.limits import InputError

Keys = list[str]
_WHOLE_NAME = ""
_WELL = re.compile(r"([A-Z]|A[A-F])0*([1-9]\d?)", re.IGNORECASE)
_FILE_ENDING = re.compile(r"\.(csv|tsv|txt|xlsx?|dat|asc|parquet)(\.gz)?$", re.IGNORECASE)


def _key(name: object) -> str:
    """One spelling for names that mean the same.

    >>> [_key(x) for x in ("a01", "plate 1.csv/B10", 2.0, "2.0", None)]
    ['A1', 'plate 1/B10', '2', '2', '']
    """

    def part(text: str) -> str:
        if well := _WELL.fullmatch(text := _FILE_ENDING.sub("", text)):
            return well[1].upper() + well[2]
        return re.sub(r"^(\d+)\.0+$", r"\1", text)

    return SEPARATOR.join(map(part, cell_text(name).split(SEPARATOR)))


def _ways_to_name(names: Sequence[str], labels: Labels) -> dict[str | int, Keys]:
    """The whole name, each of its parts from the last, and each label."""
    whole = list(map(_key, names))
    parts = [name.split(SEPARATOR)[::-1] for name in whole]
    depth = max(map(len, parts))
    ways: dict[str | int, Keys] = {_WHOLE_NAME: whole}
    ways |= {k: [cell_at(x, k) for x in parts] for k in range(depth if depth > 1 else 0)}
    return ways | {name: list(map(_key, values)) for name, values in labels}


def _key_columns(columns: dict[str, Keys], ways: dict[str | int, Keys]) -> dict[str, str | int]:
    """The column that has the most of the curves' names. If those are only parts of names, as
    wells are on several plates, also any column that is mostly another part."""
    known = {way: set(keys) - {""} for way, keys in ways.items()}
    found = {
        (name, way): len(known[way].intersection(keys))
        for name, keys in columns.items()
        for way in ways
        if not isinstance(way, str) or way.lower() in (_WHOLE_NAME, name.lower())
    }
    chosen: dict[str, str | int] = {}
    for (name, way), count in sorted(found.items(), key=lambda x: -x[1]):
        mostly = 2 * count >= min(len(set(columns[name]) - {""}), len(known[way]))
        fresh = name not in chosen and not any(ways[way] == ways[x] for x in chosen.values())
        if count and fresh and _WHOLE_NAME not in chosen.values() and (mostly or not chosen):
            chosen[name] = way
    return chosen


def _joined(sheet: Sheet, names: Sequence[str], labels: Labels, say: Say) -> Labels:
    columns = {name: list(map(_key, cells)) for name, cells in sheet.columns.items()}
    ways = _ways_to_name(names, labels)
    if not (keys := _key_columns(columns, ways)):
        raise InputError(f"None of its columns holds the curves' names, such as {some(names)}.")
    rows = list(zip(*(columns[name] for name in keys), strict=True))
    curves = list(zip(*(ways[way] for way in keys.values()), strict=True))
    if twice := [SEPARATOR.join(x) for x, count in Counter(rows).items() if count > 1 and all(x)]:
        raise InputError(f"It gives {some(twice)} twice. Keep one row for each.")
    row_of, met = {key: i for i, key in enumerate(rows) if all(key)}, set(curves)
    if lacking := [name for name, key in zip(names, curves, strict=True) if key not in row_of]:
        say(f"{len(lacking):,} curve(s) are not in it, and get no labels: {some(lacking)}")
    if spare := [SEPARATOR.join(key) or "(no name)" for key in rows if key not in met]:
        say(f"{len(spare):,} of its name(s) match no curve: {some(spare)}")
    if sheet.unread:
        say(f"the sheet(s) {some(sheet.unread)} were not read")
    added = {
        name: typed([cells[row_of[x]] if x in row_of else None for x in curves], sheet.decimal)
        for name, cells in sheet.columns.items()
        if not isinstance(keys.get(name), str)
    }
    return tuple((dict(labels) | added).items())


def with_samples(path: str, names: Sequence[str], labels: Labels, say: Say) -> Labels:
    """The curves' labels, with those of the sheet."""
    try:
        if not (file := Path(path).expanduser()).is_file():
            raise InputError("There is no such file.")
        sheet = read_sheet(file)
        joined = _joined(sheet, names, labels, lambda text: say(f"warning: {path}: {text}"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    say(f"{path}: labels {some([repr(name) for name, _ in joined if name in sheet.columns])}")
    return joined

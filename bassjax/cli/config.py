"""Options of `fit` from a TOML file, or from the flags' text."""

import contextlib
import tomllib
from collections.abc import Mapping
from pathlib import Path

from bassjax.configure import settings_class
from bassjax.options.declared import OPTIONS, Option
from bassjax.support.limits import InputError

_WRITTEN = {name: declared for name, declared in OPTIONS.items() if not declared.python_only}
_KEYS = [name for name, declared in _WRITTEN.items() if not declared.classes]
_TABLES = {kind.__name__.lower(): kind for option in _WRITTEN.values() for kind in option.classes}


def _value(name: str, declared: Option, given: object) -> object:
    if isinstance(given, str) and (declared.whole or declared.positive):
        with contextlib.suppress(ValueError):
            given = int(given) if declared.whole else float(given)
    declared.check(name, given)
    return given


def _instance(kind: type, fields: object) -> object:
    if not isinstance(fields, dict):
        raise InputError(f"{kind.__name__.lower()} must be a table, as [{kind.__name__.lower()}].")
    if unknown := [name for name in fields if name not in kind.__annotations__]:
        names = ", ".join(kind.__annotations__)
        raise InputError(f"{kind.__name__} has no {unknown[0]!r}. It has {names}.")
    try:
        return kind(**fields)
    except ValueError as error:
        raise InputError(str(error)) from None


def to_options(table: Mapping[str, object]) -> dict[str, object]:
    """Keyword arguments of `fit`. Of [laplace] and [sampler], the method takes its own."""
    allowed = [*_KEYS, *_TABLES]
    if unknown := [name for name in table if name not in allowed]:
        raise InputError(f"There is no setting {unknown[0]!r}. There are {', '.join(allowed)}.")
    options = {name: _value(name, OPTIONS[name], table[name]) for name in _KEYS if name in table}
    objects = {kind: _instance(kind, table.get(name, {})) for name, kind in _TABLES.items()}
    for name, declared in _WRITTEN.items():
        if len(declared.classes) == 1:
            options[name] = objects[declared.classes[0]]
    return options | {"settings": objects[settings_class(table.get("method"))]}


def read_config(path: Path) -> dict[str, object]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None

"""Options of `fit` from a TOML file."""

import tomllib
from pathlib import Path
from typing import Any

from bassjax.files.limits import InputError
from bassjax.inference.settings import Laplace, Sampler
from bassjax.model.spec import Priors

_PLAIN = ("model", "method", "errors", "df", "noise", "knots", "mesh", "lam", "dtype", "key")


def to_options(table: dict[str, Any]) -> dict[str, Any]:
    """Keyword arguments of `fit`. Of [laplace] and [sampler], the method takes its own."""
    allowed = (*_PLAIN, "priors", "laplace", "sampler")
    if unknown := [name for name in table if name not in allowed]:
        raise InputError(f"There is no setting {unknown[0]!r}. There are {', '.join(allowed)}.")
    options = {name: table[name] for name in _PLAIN if name in table}
    try:
        options["priors"] = Priors(**table.get("priors", {}))
        laplace, sampler = Laplace(**table.get("laplace", {})), Sampler(**table.get("sampler", {}))
    except (TypeError, ValueError) as error:
        raise InputError(
            str(error).replace(".__init__() got an unexpected keyword argument", " has no")
        ) from None
    return options | {"settings": sampler if table.get("method") in ("nuts", "gibbs") else laplace}


def read_config(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None

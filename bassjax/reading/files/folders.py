"""The files that a folder stands for."""

import re
from collections.abc import Iterable
from pathlib import Path

_TABLES = {".csv", ".tsv", ".txt", ".dat", ".asc", ".xy", ".gz", ".xlsx", ".xlsm", ".xls", ".ods"}
_NOT_DATA = re.compile(r"[._]|~\$|readme|licen[cs]e", re.IGNORECASE)


def _in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """part.2 comes before part.10."""

    def order(path: Path) -> tuple[str, str]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)), str(path)

    return sorted((path for path in paths if path.is_file()), key=order)


def parquet_files(folder: Path) -> list[Path]:
    """Hidden files, such as those in Spark's _temporary, are left out. A key may start with _."""

    def is_hidden(path: Path) -> bool:
        return any(x[0] in "._" and "=" not in x for x in path.relative_to(folder).parts)

    return _in_natural_order(x for x in folder.rglob("*.parquet") if not is_hidden(x))


def table_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files that are named like tables, and the others, but for hidden ones and read-mes."""
    files = _in_natural_order(
        path
        for path in folder.rglob("*")
        if not any(map(_NOT_DATA.match, path.relative_to(folder).parts))
    )
    tables = [path for path in files if path.suffix.lower() in _TABLES]
    return tables, [path for path in files if path.suffix.lower() not in _TABLES]

"""The commands' inputs as files, and their tables written as CSV or Parquet."""

import gzip
import itertools
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, cast

import polars as pl
from polars.io.plugins import register_io_source

from bassjax.reading.chunks import Input
from bassjax.reading.notation.number_formats import Numbers
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.support.atomic import whole_file
from bassjax.support.limits import InputError


def spool(given: str, scratch: Path, number: int) -> Input:
    """Readers go over a file more than once, which a pipe does not allow."""
    path = Path(given)
    if given != "-" and (path.is_file() or path.is_dir()):
        return Input(given, path)
    copy = scratch / f"input-{number}"
    with ExitStack() as stack:
        source = sys.stdin.buffer if given == "-" else stack.enter_context(path.open("rb"))
        shutil.copyfileobj(source, stack.enter_context(copy.open("wb")))
    return Input("stdin" if given == "-" else given, copy)


STDOUT = Path("-")
_NOT_TABLES = ("--plot", "--overview", "--save", "--report")
_PART = re.compile(r"part-\d{6,}\.parquet")


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def sources_of(*given: str | Path | None) -> list[Path]:
    """The files and folders among a command's inputs."""
    return [Path(x) for x in given if x and x != "-" and Path(x).exists()]


def _check_folder(path: Path, others: Iterable[Path]) -> None:
    """It will be replaced, so it may hold nothing but an earlier output."""
    if inside := [x for x in others if x != STDOUT and path.resolve() in x.resolve().parents]:
        raise InputError(
            f"{inside[0]} lies in the folder of -o, which is replaced. Put it outside."
        )
    if path.exists() and not path.is_dir():
        raise InputError(f"-o {path} is a file. Leave out the slash, or choose another name.")
    if path.exists() and (strange := [x for x in path.iterdir() if not _PART.fullmatch(x.name)]):
        raise InputError(f"-o {path} holds {strange[0].name}. Name a file, or a folder of its own.")
    if path.resolve() == Path.cwd() or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"-o {path} cannot be replaced. Name a new folder inside one that exists.")


def check_destinations(
    outputs: dict[str, Path], inputs: Sequence[Path], to_folder: bool = False
) -> None:
    """Check the paths before any work, so that none is lost to a slip. The keys are the flags."""
    seen: dict[Path, str] = {}
    for flag, path in outputs.items():
        resolved = path if path == STDOUT else path.resolve()
        if resolved in seen:
            raise InputError(f"{seen[resolved]} and {flag} both write to {path}.")
        seen[resolved] = flag
        if path == STDOUT:
            if flag in _NOT_TABLES:
                raise InputError(f"{flag} needs a file's name.")
            continue
        for source in inputs:
            if (path.exists() and path.samefile(source)) or source.resolve() in resolved.parents:
                raise InputError(
                    f"{flag} {path} would overwrite or join the input. Choose another name."
                )
        if flag == "-o" and to_folder:
            _check_folder(path, [*outputs.values(), *inputs])
            continue
        if path.is_dir() or not resolved.parent.is_dir():
            raise InputError(f"{flag} {path} must be a file's name in a folder that exists.")
        if not os.access(path if path.exists() else resolved.parent, os.W_OK):
            raise InputError(f"{flag} {path} is not writable.")
        if flag not in _NOT_TABLES and path.suffix.lower() in (".xlsx", ".xls", ".json"):
            raise InputError(f"{flag} writes CSV or Parquet: end its name with .csv or .parquet.")


def check_picture(flag: str, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"{flag} {path} must end in .png, .pdf, .svg or .jpg.")


def _as_text(place: int) -> pl.Expr:
    """A spreadsheet would run a name such as =1+1. The apostrophe is its own mark for text."""
    cell = pl.nth(place)
    risky = cell.str.contains(r"^[=+\-@\t\r]") & cell.cast(pl.Float64, strict=False).is_null()
    return pl.when(~risky).then(cell).otherwise("'" + cell)


def _write_csv(file: IO[bytes], tables: Iterable[pl.DataFrame], separator: str) -> None:
    header = True
    for table in tables:
        if table.schema.get("t") == pl.Duration:
            hours = TimeFormat("clock").parse(table["t"], Numbers()).to_numpy()
            table = table.with_columns(t=TimeFormat("clock").write(hours))
        zoned = any(isinstance(x, pl.Datetime) and x.time_zone for x in table.dtypes)
        stamp = "%Y-%m-%dT%H:%M:%S%.f%:z" if zoned else "%Y-%m-%dT%H:%M:%S%.f"
        texts = [
            j for j, (name, x) in enumerate(table.schema.items()) if x == pl.String and name != "t"
        ]
        # Through Python's own write, so that a full disk or a closed pipe raises as usual.
        names = pl.DataFrame([table.columns]).select(_as_text(0)).to_series()
        table = table.with_columns(map(_as_text, texts))
        table.columns = names.to_list()
        for rows in table.iter_slices(1 << 18):
            text = rows.write_csv(include_header=header, separator=separator, datetime_format=stamp)
            file.write(text.encode())
            header = False
    file.flush()


def _write_parquet(file: IO[bytes], tables: Iterator[pl.DataFrame]) -> None:
    if (first := next(tables, None)) is None:
        return
    # Later pieces may need the float64 that the first did not, unless the data is float32.
    schema = first.schema
    if schema.get("y") != pl.Float32:
        schema = first.cast({pl.Float32: pl.Float64}).schema
    rest = (table.cast(schema) for table in itertools.chain([first], tables))
    try:
        # Fitted values hardly compress, so a stronger codec would only cost time.
        register_io_source(lambda *_: rest, schema=schema).sink_parquet(
            file, compression="lz4", row_group_size=1 << 18
        )
    except pl.exceptions.ComputeError as error:  # as Polars reports a full disk
        raise OSError(str(error)) from error


def write_table(pieces: Iterable[pl.DataFrame], path: Path) -> None:
    """The file appears whole or not at all."""
    if path == STDOUT:
        _write_csv(sys.stdout.buffer, pieces, ",")
        return
    with whole_file(path) as draft, draft.open("wb") as file:
        separator = "\t" if ".tsv" in path.name.lower() else ","
        if is_parquet(path):
            _write_parquet(file, iter(pieces))
        elif path.suffix.lower() == ".gz":
            with gzip.GzipFile(path.name, "wb", 3, file, mtime=0) as packed:
                _write_csv(cast(IO[bytes], packed), pieces, separator)
        else:
            _write_csv(file, pieces, separator)

"""Write tables as CSV or Parquet, and plots as pictures."""

import gzip
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO

import polars as pl

from bassjax.results.fits import Fits
from bassjax.support.atomic import whole_file
from bassjax.support.limits import InputError

STDOUT = Path("-")
PLOTTED = 24
Piece = pl.DataFrame | Path  # a table, or a file that holds one


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def check_destinations(outputs: dict[str, Path], inputs: Sequence[Path]) -> None:
    """Before any work, so that none is lost to a slip in a path. The keys are the flags."""
    seen: dict[Path, str] = {}
    for flag, path in outputs.items():
        resolved = path if path == STDOUT else path.resolve()
        if resolved in seen:
            raise InputError(f"{seen[resolved]} and {flag} both write to {path}.")
        seen[resolved] = flag
        if path == STDOUT:
            if flag in ("--plot", "--save"):
                raise InputError(f"{flag} needs a file's name.")
            continue
        for source in inputs:
            if (path.exists() and path.samefile(source)) or source.resolve() in resolved.parents:
                raise InputError(
                    f"{flag} {path} would overwrite or join the input. Choose another name."
                )
        if path.is_dir() or not resolved.parent.is_dir():
            raise InputError(f"{flag} {path} must be a file's name in a folder that exists.")
        if not os.access(path if path.exists() else resolved.parent, os.W_OK):
            raise InputError(f"{flag} {path} is not writable.")
        if flag not in ("--plot", "--save") and path.suffix.lower() in (".xlsx", ".xls", ".json"):
            raise InputError(f"{flag} writes CSV or Parquet: end its name with .csv or .parquet.")


def _as_text(column: str) -> pl.Expr:
    """A spreadsheet would run a name such as =1+1. The apostrophe is its own mark for text."""
    cell = pl.col(column)
    risky = cell.str.contains(r"^[=+\-@\t\r]") & cell.cast(pl.Float64, strict=False).is_null()
    return pl.when(risky).then("'" + cell).otherwise(cell).alias(column)


def _write_csv(pieces: Iterable[Piece], file: IO[bytes], separator: str) -> None:
    for i, piece in enumerate(pieces):
        frame = pl.read_ipc(piece) if isinstance(piece, Path) else piece
        frame = frame.with_columns(_as_text("curve"))
        # Through Python's own write, so that a full disk or a closed pipe raises as usual.
        for j, rows in enumerate(frame.iter_slices(1 << 18)):
            text = rows.write_csv(
                include_header=i == j == 0,
                separator=separator,
                datetime_format="%Y-%m-%dT%H:%M:%S%.f",
            )
            file.write(text.encode())
    file.flush()


def write_table(pieces: Iterable[Piece], path: Path) -> None:
    """The file appears whole or not at all. Standard output gets each piece as it comes."""
    if path == STDOUT:
        _write_csv(pieces, sys.stdout.buffer, ",")
        return
    with whole_file(path) as draft:
        if is_parquet(path):
            scans = [
                pl.scan_ipc(p, glob=False) if isinstance(p, Path) else p.lazy() for p in pieces
            ]
            # Fitted values hardly compress, so a stronger codec would only cost time.
            pl.concat(scans, how="vertical_relaxed", parallel=False).sink_parquet(
                draft, compression="lz4", row_group_size=1 << 18
            )
            return
        opener: Callable[..., IO[bytes]] = open
        if path.suffix.lower() == ".gz":
            opener = lambda name, mode: gzip.GzipFile(name, mode, compresslevel=3, mtime=0)  # type: ignore[assignment,return-value] # noqa: E731
        with opener(draft, "wb") as file:
            _write_csv(pieces, file, "\t" if ".tsv" in path.name.lower() else ",")


def write_plot(fits: Fits, path: Path, level: float, total: int) -> None:
    import matplotlib

    matplotlib.use("agg")
    from bassjax.results.plot import plot_fits, say_how_many

    figure = plot_fits(fits, level, fits.names, PLOTTED)
    if total > PLOTTED:
        say_how_many(figure, min(fits.shape[0], PLOTTED), total)
    with whole_file(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=110)

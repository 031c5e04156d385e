"""The commands `fit` and `predict`."""

from pathlib import Path

import click

from bassjax.cli import flags, startup
from bassjax.cli.messages import Messages
from bassjax.reading.instructions import ReadFlags
from bassjax.version import __version__

NOTHING_FITTED = 1


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="bassjax")
def command() -> None:
    """Bayesian adaptive smoothing splines for every curve in a table."""


@command.command()
@click.argument("files", nargs=-1, required=True, type=click.Path(exists=True, allow_dash=True))
@flags.column_flags
@flags.output_flags
@click.option(
    "--save", "fit", type=flags.PATH, help="Keep the fit, for `bassjax predict` and bassjax.load."
)
@flags.model_flags
@flags.reading_flags
@click.option(
    "--resume", is_flag=True, help="Continue an interrupted run from its finished chunks."
)
@click.option("--scheduler", metavar="ADDRESS", help="Fit on the workers of this Dask scheduler.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def fit(
    files: tuple[str, ...], resume: bool, scheduler: str | None, quiet: bool, **given: flags.Value
) -> int:
    """Fit every curve in FILES: text, gzip, Excel, Parquet, or - for standard input.

    The layout is detected, and one line on standard error says how each file was read. A COL is a
    name in any letter case, a pattern such as 'A*', or a number counted from 1.

    \b
    Exit codes: 0 done (see the status column), 1 no curve could be fitted,
    2 a mistake in the flags or files, 3 the system failed, 130 interrupted.
    """
    startup.speed_up_start()
    from bassjax.cli.config import read_config, to_options
    from bassjax.cli.fit_files import run_fit
    from bassjax.cli.request import Request

    reading = ReadFlags(**{name: given[name] for name in ReadFlags.__dataclass_fields__})
    table = read_config(given["config"]) if given["config"] else {}
    table |= {name: given[name] for name in flags.FIT_OPTIONS if given[name] is not None}
    options, request = to_options(table), Request.from_flags(given)
    fitted = run_fit(files, reading, options, request, Messages(quiet), resume, scheduler)
    return 0 if fitted else NOTHING_FITTED


@command.command()
@click.argument("saved", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@flags.output_flags
def predict(saved: Path, **given: flags.Value) -> int:
    """Answer from a SAVED fit, without fitting again."""
    startup.speed_up_start()
    from bassjax.cli.predict_saved import run_predict
    from bassjax.cli.request import Request

    run_predict(saved, Request.from_flags(given))
    return 0

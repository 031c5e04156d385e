"""The `bassjax` command. Nothing heavy is imported until there is work to do."""

import contextlib
import errno
import gc
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import bassjax
from bassjax.files.flags import ReadFlags
from bassjax.files.limits import InputError

NOTHING_FITTED, BAD_INPUT, SYSTEM_FAILURE, INTERRUPTED, BROKEN_PIPE = 1, 2, 3, 130, 141
_PATH = click.Path(path_type=Path, allow_dash=True)
_BESIDE_NOTHING = "\0"  # --features without a path
_MODEL_FLAGS = ("model", "method", "errors", "df", "noise", "knots", "lam", "dtype", "key")
option = click.option


def _together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for add in reversed(options):
            command = add(command)
        return command

    return decorate


def _choice(*words: str) -> Any:
    return click.Choice(words, case_sensitive=False)


_column_options = _together(
    option("--t", metavar="COL", help="The column of times."),
    option("--y", metavar="COL", multiple=True, help="The columns of values."),
    option(
        "--by", metavar="COL", multiple=True, help="The columns that name a long table's curves."
    ),
    option("--yerr", metavar="COL", help="Known standard errors."),
    option("--weights", metavar="COL", help="Relative precisions."),
    option("--exclude", metavar="COL", multiple=True, help="Columns to leave out."),
    option(
        "--layout",
        type=_choice("wide", "rows", "long"),
        help="A curve per column, per row, or by --by.",
    ),
)
_reading_options = _together(
    option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    option("--encoding", metavar="NAME", help="The text's encoding, such as cp1250."),
    option("--delimiter", metavar="CHAR", help="A character, or tab or space."),
    option("--decimal", type=_choice(".", ","), help="The decimal mark."),
    option(
        "--date-order", type=_choice("dmy", "mdy"), help="Whether the day or the month is first."
    ),
    option(
        "--clock",
        type=_choice("elapsed", "time-of-day"),
        help="Whether clock times restart at midnight.",
    ),
    option(
        "--missing",
        metavar="TEXT",
        multiple=True,
        help="A further spelling of missing, such as -999.",
    ),
    option(
        "--header-line", type=click.IntRange(0), metavar="N", help="The header's line; 0 for none."
    ),
    option("--last-line", type=click.IntRange(1), metavar="N", help="The table's last line."),
)
_model_options = _together(
    option("--model", type=_choice("sde1", "sde2", "oss"), help="[default: sde1]"),
    option("--method", type=_choice("laplace", "inla", "nuts", "gibbs"), help="[default: laplace]"),
    option("--errors", type=_choice("gaussian", "student", "cauchy"), help="[default: gaussian]"),
    option("--df", type=float, help="The degrees of freedom of Student errors."),
    option("--noise", type=_choice("constant", "varying"), help="[default: constant]"),
    option("--knots", type=int, help="How many knots the smoothing function has."),
    option("--lam", metavar="NUMBER|gcv", help="The penalty of --model oss."),
    option("--dtype", type=_choice("float32", "float64"), help="The precision of the arithmetic."),
    option(
        "--seed",
        "key",
        type=click.IntRange(0, 2**31 - 1),
        metavar="N",
        help="For the samplers. [default: 0]",
    ),
    option(
        "--config",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="Settings in TOML; flags win.",
    ),
)
_output_options = _together(
    option(
        "-o",
        "--output",
        "points",
        type=_PATH,
        help="The table of points, as .csv or .parquet. [default: stdout]",
    ),
    option("--summary", type=_PATH, help="A table of each curve's status, in words, and figures."),
    option(
        "--features",
        metavar="[PATH]",
        is_flag=False,
        flag_value=_BESIDE_NOTHING,
        help="A table of extremes, slopes and areas; without a path, in place of the points.",
    ),
    option(
        "--crossing",
        type=float,
        metavar="Y",
        help="Add to the features where each curve first reaches Y.",
    ),
    option("--plot", type=_PATH, help="A picture of the first 24 curves."),
    option(
        "--grid", metavar="[FIRST,LAST,]COUNT", help="Predict on an even grid, not at the data."
    ),
    option("--at", metavar="T,T,...", help="Predict at these times."),
    option(
        "--deriv", type=click.IntRange(0, 2), default=0, help="1 for the slope, 2 for its change."
    ),
    option(
        "--level",
        type=click.FloatRange(0, 1, min_open=True, max_open=True),
        default=0.95,
        show_default=True,
        help="The bands' probability.",
    ),
    option("--simultaneous", is_flag=True, help="Bands that hold the whole curve at once."),
)


def _say(message: str) -> None:
    click.echo(f"bassjax: {message}", err=True)


def _prepare_jax() -> None:
    """This process is ours, so it may set what a library must leave alone."""
    from bassjax.files.caches import speed_up_start

    speed_up_start()


def _request(given: dict[str, Any]) -> Any:
    from bassjax.files.job import Request
    from bassjax.files.output import STDOUT
    from bassjax.files.tables import Report

    if given["crossing"] is not None and given["features"] is None:
        raise InputError("--crossing adds to the table of --features: give that too.")
    if given["features"] == _BESIDE_NOTHING:
        given |= {"features": given["points"] or STDOUT, "points": None}
    elif given["points"] is None and "-" not in (given["features"], str(given["summary"])):
        given["points"] = STDOUT
    names = ("points", "summary", "features", "fit", "plot")
    outputs = {name: Path(given[name]) for name in names if given.get(name) is not None}
    report = Report(
        **{name: given[name] for name in ("level", "simultaneous", "deriv", "crossing")}
    )
    return Request(outputs=outputs, report=report, grid=given["grid"], at=given["at"])


def _fit_options(given: dict[str, Any]) -> dict[str, Any]:
    from bassjax.files.config import read_config, to_options

    table = read_config(given["config"]) if given["config"] else {}
    table |= {name: given[name] for name in _MODEL_FLAGS if given[name] is not None}
    if table.get("lam", "gcv") != "gcv":
        table["lam"] = click.FloatRange(0, sys.float_info.max, min_open=True).convert(
            table["lam"], None, None
        )
    return to_options(table)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(bassjax.__version__, prog_name="bassjax")
def command() -> None:
    """Bayesian adaptive smoothing splines for every curve in a table."""


@command.command()
@click.argument("files", nargs=-1, required=True, type=click.Path(exists=True, allow_dash=True))
@_column_options
@_output_options
@option("--save", "fit", type=_PATH, help="Keep the fit, for `bassjax predict` and bassjax.load.")
@_model_options
@_reading_options
@option("--resume", is_flag=True, help="Continue an interrupted run from its finished chunks.")
@option("--scheduler", metavar="ADDRESS", help="Fit on the workers of this Dask scheduler.")
@option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def fit(
    files: tuple[str, ...], resume: bool, scheduler: str | None, quiet: bool, **given: Any
) -> int:
    """Fit every curve in FILES: text, gzip, Excel, Parquet, or - for standard input.

    The layout is detected, and one line on standard error says how each file was read. A COL is a
    name in any letter case, a pattern such as 'A*', or a number counted from 1.

    \b
    Exit codes: 0 done (see the status column), 1 no curve could be fitted,
    2 a mistake in the flags or files, 3 the system failed, 130 interrupted.
    """
    _prepare_jax()
    from bassjax.files.job import run_fit

    def say(message: str) -> None:
        if not quiet or message.startswith("warning"):
            _say(message)

    flags = ReadFlags(**{name: given[name] for name in ReadFlags.__dataclass_fields__})
    fitted = run_fit(
        files,
        flags,
        _fit_options(given),
        _request(given),
        resume=resume,
        scheduler=scheduler,
        quiet=quiet,
        say=say,
    )
    return 0 if fitted else NOTHING_FITTED


@command.command()
@click.argument("saved", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@_output_options
def predict(saved: Path, **given: Any) -> int:
    """Answer from a SAVED fit, without fitting again."""
    _prepare_jax()
    from bassjax.files.job import run_predict

    run_predict(saved, _request(given))
    return 0


def run(arguments: list[str] | None = None) -> int:
    """The exit code. A user's mistake or a failing system gets a message, not a traceback."""
    try:
        return int(command.main(arguments, "bassjax", standalone_mode=False))
    except click.ClickException as error:
        error.show()
        return BAD_INPUT
    except (InputError, ImportError) as error:
        _say(f"error: {error}")
        return BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        _say("interrupted. With -o, the same command with --resume continues from here.")
        return INTERRUPTED
    except (OSError, MemoryError) as error:
        if getattr(error, "errno", None) == errno.EPIPE:
            return BROKEN_PIPE
        _say(
            f"error: {str(error) or 'out of memory'}. Once that is mended, --resume continues a "
            "run with -o."
        )
        return SYSTEM_FAILURE


def main() -> None:
    # Loading JAX and tracing make many objects that stay: collecting so often wastes a second.
    gc.set_threshold(200_000)
    code = run()
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    # Every file is closed by now. A normal exit would wait for kernels that were interrupted.
    os._exit(code)

"""The commands `fit`, `compare`, `inspect` and `predict`, and their exit codes."""

import contextlib
import gc
import os
import re
import sys
from pathlib import Path

import click

from bassjax.cli import flags
from bassjax.cli.flags import CommandInSections
from bassjax.cli.messages import Messages, as_flag, say
from bassjax.options.advice import OptionError
from bassjax.options.settings import Compute
from bassjax.reading.instructions import ReadFlags
from bassjax.support.limits import InputError
from bassjax.version import __version__


def speed_up_start() -> None:
    # --help must not wait for JAX.
    from bassjax.backend.jax_version import SLOW_CPU_LOOPS, WHOLE_LOOPS_FLAG

    flags = os.environ.get("XLA_FLAGS", "")
    if SLOW_CPU_LOOPS and "xla_backend_extra_options" not in flags:
        # Later versions compile a CPU loop as one kernel by themselves.
        os.environ["XLA_FLAGS"] = f"{flags} {WHOLE_LOOPS_FLAG}".strip()


NOTHING_FITTED = 1


class ReaderGone(Exception):
    """Whatever read standard output has closed it. Click would exit with 1 on the plain error."""


class _Commands(click.Group):
    command_class = CommandInSections

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise ReaderGone from None


def _reading(given: dict[str, flags.Value]) -> ReadFlags:
    return ReadFlags(**{name: given[name] for name in ReadFlags.__dataclass_fields__})


def _options(given: dict[str, flags.Value]) -> dict[str, object]:
    from bassjax.cli.request import read_config, to_options

    table = read_config(given["config"]) if given["config"] else {}
    return to_options(table | {x: given[x] for x in flags.FIT_OPTIONS if given[x] is not None})


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="bassjax")
def command() -> None:
    """Smooth every curve in a table, with uncertainty bands, and compare groups of curves.

    \b
    Examples:
      bassjax inspect plate.csv
      bassjax fit plate.csv --report plate.html
      bassjax compare plate.csv --samples map.csv --group strain --control wt

    For a command's flags, give --help after its name.
    """


@command.command()
@flags.files
@flags.fit_output_flags
@flags.model_flags
@flags.column_flags
@flags.label_flags
@flags.prediction_flags
@flags.fit_feature_flags
@flags.reading_flags
@flags.job_flags
@flags.method_flags
def fit(
    files: tuple[str, ...], resume: bool, scheduler: str | None, quiet: bool, **given: flags.Value
) -> int:
    """Fit a smooth curve, with a band, to every series in FILES.

    FILES are text, gzip, Excel or Parquet files, a folder, or - for standard input. The layout is
    detected, and the first message says how each file was read: check it.

    \b
    Examples:
      bassjax fit plate.csv --report plate.html
      bassjax fit plate.csv -o fitted.csv --features growth.csv
      bassjax fit visits.csv --t age --y height --by child --share -o fit.csv
      bassjax fit cases.csv --errors poisson --season 7d -o rates.csv

    A COL is a column's name in any letter case, a pattern such as 'A*', its number counted from 1,
    or a range such as 2:9.

    \b
    Exit codes: 0 done (see the status column), 1 no curve could be fitted,
    2 a mistake in the flags or files, 3 the system failed, 130 interrupted.
    """
    speed_up_start()
    from bassjax.cli.fit_files import run_fit
    from bassjax.cli.request import Request

    # The reader keeps to --t-range, so the features need it only to start their windows.
    asked = given | {"t_range": given["every"] and given["t_range"]}
    options, request = _options(given), Request.from_flags(asked, folders=True)
    options["compute"] = Compute(chunk_size=given["chunk_size"])
    job = files, _reading(given), options, request, Messages(quiet)
    fitted = run_fit(*job, resume, scheduler, given["share_from"], given["config"])
    return 0 if fitted else NOTHING_FITTED


@command.command()
@flags.files
@flags.design_flags
@flags.comparison_output_flags
@flags.label_flags
@flags.model_flags
@flags.column_flags
@flags.reading_flags
@flags.method_flags
def compare(files: tuple[str, ...], quiet: bool, **given: flags.Value) -> int:
    """Test which groups of curves differ, and find where.

    FILES are data, as for fit, or one saved fit.

    \b
    Examples:
      bassjax compare chicks.csv --group diet --control 1 --report diets.html
      bassjax compare plate.csv --samples map.csv --group strain --control wt --within dose
        --replicate strain,culture -o tests.csv --plot figure.pdf

    A LABEL is a column of the sample sheet, or a column of the data that is constant within each
    curve. Join several with commas.

    \b
    Exit codes: 0 done, 1 no comparison has a p-value, and the others as for fit.
    """
    speed_up_start()
    from bassjax.cli.compare_files import run_compare

    fitting = [x for x in (*flags.FIT_OPTIONS, "share_from", "config") if given[x] is not None]
    tested = run_compare(files, _reading(given), _options(given), fitting, given, Messages(quiet))
    return 0 if tested else NOTHING_FITTED


@command.command()
@flags.files
@flags.column_flags
@flags.label_flags
@flags.reading_flags
def inspect(files: tuple[str, ...], **given: flags.Value) -> int:
    """Show how FILES would be read, without fitting them.

    It lists the curves, their times, a few values, what was left out, and the flags that state
    this reading.

    \b
    Examples:
      bassjax inspect plate.csv
      bassjax inspect sites.xlsx --t date --y ndvi --by site
    """
    from bassjax.cli.inspect_files import inspect_files

    text, encoding = inspect_files(files, _reading(given)), sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0


@command.command()
@click.argument("saved", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@flags.output_flags
@flags.prediction_flags
@flags.feature_flags
def predict(saved: Path, **given: flags.Value) -> int:
    """Write tables and pictures from a SAVED fit.

    \b
    Examples:
      bassjax predict plate.bassjax --grid 100 --deriv 1 -o slopes.csv
      bassjax predict plate.bassjax --report plate.html
    """
    speed_up_start()
    from bassjax.cli.predict_saved import run_predict
    from bassjax.cli.request import Request

    run_predict(saved, Request.from_flags(given))
    return 0


BAD_INPUT, SYSTEM_FAILURE, INTERRUPTED, BROKEN_PIPE = 2, 3, 130, 141


def run(arguments: list[str] | None = None) -> int:
    """The exit code. A user's mistake or a failing system gets a message, not a traceback."""
    try:
        return int(
            command.main(arguments, "bassjax", standalone_mode=False, windows_expand_args=False)
        )
    except click.ClickException as error:
        error.show()
        return BAD_INPUT
    except OptionError as error:
        say(f"error: {error.advice.worded(as_flag)}")
        return BAD_INPUT
    except (InputError, ImportError) as error:
        say(f"error: {error}")
        return BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        say("interrupted. With -o, the same command with --resume continues from here.")
        return INTERRUPTED
    except ReaderGone:
        return BROKEN_PIPE
    except RuntimeError as error:
        # JAX has one class for all that a device reports.
        if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
            raise
        say(
            f"error: the device ran out of memory ({str(error).splitlines()[0]}). Give a smaller "
            "--chunk-size; --resume continues a run with -o."
        )
        return SYSTEM_FAILURE
    except (OSError, MemoryError) as error:
        say(
            f"error: {str(error) or 'out of memory'}. Once that is fixed, --resume continues a "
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

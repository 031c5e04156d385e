"""The commands' flags, by task. Those of the model follow from the declared options."""

import glob
import os
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, get_args

import click

from bassjax.cli.messages import as_flag
from bassjax.options.advice import Use
from bassjax.options.declared import INPUTS, OPTIONS, WEIGHTS
from bassjax.reading.instructions import Clock, DateOrder, LayoutName


class FlagInSection(click.Option):
    def __init__(self, *arguments: Any, section: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


class CommandInSections(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = defaultdict(list)
        for flag in self.get_params(ctx):
            if isinstance(flag, click.Option) and (record := flag.get_help_record(ctx)):
                sections[flag.section if isinstance(flag, FlagInSection) else "Help"].append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)


PATH = click.Path(path_type=Path, allow_dash=True)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_SHELL_EXPANDS = os.name != "nt"
BESIDE_NOTHING = "\0"  # --features without a path
FIT_OPTIONS = {
    name: declared
    for name, declared in OPTIONS.items()
    if not (declared.python_only or declared.classes)
}
_ADVANCED = ("model", "method", "df", "knots", "lam", "mesh", "dtype", "key")
Value: TypeAlias = Any  # whatever a flag's type makes of its text
Command = Callable[..., int]
Decorator = Callable[[Command], Command]
Flag = Callable[..., Decorator]  # it lacks only its section


def _flag(*names: str, **settings: Value) -> Flag:
    return partial(click.option, *names, **settings)


def _section(title: str, *flags: Flag) -> Decorator:
    """Flags that the help lists together, under this title."""

    def decorate(command: Command) -> Command:
        for flag in reversed(flags):
            command = flag(cls=FlagInSection, section=title)(command)
        return command

    return decorate


def _choice(*words: str) -> click.Choice[str]:
    return click.Choice(words, case_sensitive=False)


def _flag_for(name: str) -> Flag:
    """The flag for an option of `fit`. Its value is checked later, with those of a config file."""
    flag, declared = as_flag(Use(name)), FIT_OPTIONS[name]
    meaning = declared.meaning + (f" [default: {declared.default}]" if declared.default else "")
    if declared.switch:
        return _flag(flag, name, is_flag=True, default=None, help=meaning)
    if declared.listed:
        return _flag(flag, name, metavar=declared.listed, help=meaning)
    if declared.whole or declared.positive:
        forms = [
            "N" if declared.whole else "NUMBER",
            *declared.words,
            *(["24h"] if declared.duration else []),
        ]
        return _flag(flag, name, metavar="|".join(forms), help=meaning)
    return _flag(flag, name, type=_choice(*declared.words), help=meaning)


def _several(name: str, metavar: str, meaning: str, required: bool = False) -> Flag:
    return _flag(name, metavar=metavar, multiple=True, required=required, help=meaning)


def _whole(name: str, least: int, meaning: str) -> Flag:
    return _flag(name, type=click.IntRange(least), metavar="N", help=meaning)


def _output(name: str, meaning: str) -> Flag:
    return _flag(name, type=PATH, help=meaning)


def _existing(
    context: click.Context, parameter: click.Parameter, names: tuple[str, ...]
) -> tuple[str, ...]:
    """Windows's shells leave patterns to the program. Only those for files are expanded here."""
    expanded = (glob.glob(x) if not (_SHELL_EXPANDS or os.path.exists(x)) else [] for x in names)
    paths = [
        path
        for name, matches in zip(names, expanded, strict=True)
        for path in sorted(matches) or [name]
    ]
    kind = click.Path(exists=True, allow_dash=True)
    return tuple(str(kind.convert(path, parameter, context)) for path in paths)


files = click.argument("files", nargs=-1, required=True, type=click.Path(), callback=_existing)
column_flags = _section(
    "Choose the data (if it is not detected)",
    _flag("--t", metavar="COL", help="The column of times, or their parts, as in year,month,day."),
    _several("--y", "COL", "The columns of values."),
    _several("--by", "COL", "The columns that say which curve a row belongs to."),
    *(_flag(f"--{name}", metavar="COL", help=INPUTS[name].meaning) for name in WEIGHTS),
    _several("--covariates", "COL", INPUTS["covariates"].meaning),
    _several("--exclude", "COL", "Columns to leave out."),
    _flag(
        "--layout",
        type=_choice(*get_args(LayoutName)),
        help="wide: a curve in each column. rows: a curve in each row. long: a point in each row.",
    ),
    _flag("--interval", metavar="STEP", help="The time between rows, if no column gives times."),
    _several("--where", "TEST", "Keep only the rows that pass a test, such as band=g or 'qa<2'."),
    _flag("--t-range", metavar="[FIRST],[LAST]", help="Keep only the points in this range of t."),
    _flag("--log-t", is_flag=True, help="Fit against log10 of t, as for doses."),
)
label_flags = _section(
    "Label the curves",
    _flag(
        "--samples",
        metavar="FILE",
        type=click.Path(exists=True, dir_okay=False),
        help="A sample sheet, with a row of labels for each curve, or grids shaped like the plate.",
    ),
    _flag(
        "--blank",
        metavar="LABEL=VALUE",
        help="Subtract the mean of these curves from the others, as in strain=blank.",
    ),
    _several("--blank-by", "LABEL", "Use separate blanks for each value of this label."),
)
reading_flags = _section(
    "Read an unusual file",
    _flag("--sheet", metavar="NAME", help="The sheet of a workbook."),
    _flag("--encoding", metavar="NAME", help="The text's encoding, such as cp1250."),
    _flag("--delimiter", metavar="CHAR", help="What separates cells: a character, tab or space."),
    _flag("--decimal", type=_choice(".", ","), help="The decimal mark."),
    _flag(
        "--date-order", type=_choice(*get_args(DateOrder)), help="The order of day, month and year."
    ),
    _flag(
        "--first-year",
        type=click.IntRange(1000, 9000),
        metavar="YEAR",
        help="The earliest year that a two-digit year can mean.",
    ),
    _flag(
        "--clock",
        type=_choice(*get_args(Clock)),
        help="Whether clock times that jump back have passed midnight.",
    ),
    _several("--missing", "TEXT", "A code that marks missing values, as in --missing=-999."),
    _whole("--header-line", 0, "The line of the header, or 0 if there is none."),
    _whole("--header-rows", 1, "How many lines of the header make up the columns' names."),
    _whole("--first-line", 1, "The first line of data."),
    _whole("--last-line", 1, "The last line of data."),
    _flag("--join-blocks", is_flag=True, help="Read a file's blocks of rows as one table."),
    _flag("--join-months", is_flag=True, help="Read a table of years by months as one series."),
)
model_flags = _section(
    "Describe the data",
    *(_flag_for(name) for name in FIT_OPTIONS if name not in _ADVANCED),
    _flag(
        "--share-from",
        metavar="FIT",
        type=_FILE,
        help="As --share, with the mean and the components of a saved fit.",
    ),
)
method_flags = _section(
    "Change the method (rarely needed)",
    *map(_flag_for, _ADVANCED),
    _flag("--config", type=_FILE, help="A TOML file of options. Flags override it."),
)
_scale = _flag(
    "--scale",
    type=_choice("y", "link"),
    default="y",
    help="link: use the log or the logit of a fit to counts, shares or positive values.",
)
_level = _flag(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="P",
    default=0.95,
    show_default=True,
    help="The probability of the bands and intervals.",
)
_report = _output("--report", "One HTML file in which to sort, filter and view all the results.")
_save = _output("--save", "The fit itself, for bassjax predict, compare and bassjax.load.")
_quiet = _flag("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
_outputs = (
    _flag(
        "-o",
        "--output",
        "points",
        type=click.Path(),  # as text, which keeps a last slash
        help="The fitted curves and their bands, as .csv or .parquet. With fit, a name such as "
        "fitted/ gives a folder of Parquet files. [default: standard output, unless --report]",
    ),
    _report,
    _output("--summary", "A row for each curve, with its status, noise level and warnings."),
    _flag(
        "--features",
        metavar="[PATH]",
        is_flag=False,
        flag_value=BESIDE_NOTHING,
        help="Each curve's maximum, top slope, lag and area. With no path, in place of -o's table.",
    ),
    _output("--peaks", "Every real peak's time, height, prominence, width and area."),
    _output(
        "--test", "Whether each curve changes at all: its p-value and false discovery rate (q)."
    ),
    _output("--jump-table", "With --jumps, each jump's place, size and probability."),
    _output("--coefficients", "With --covariates, their effects in each curve."),
    _output("--plot", "A picture of the first 24 fitted curves, as .png, .pdf or .svg."),
    _several("--plot-curves", "NAME", "The curves for --plot, such as 'A1,B*'."),
    _output("--overview", "One picture of all the curves. Those with a warning are red."),
    _flag(
        "--one-scale/--own-scales",
        default=None,
        help="For the curves of --overview. [default: one for a plate, or if it flattens few]",
    ),
    _output("--population-plot", "With --share, a picture of the mean and the components."),
)
fit_output_flags = _section("Write the results", *_outputs, _save)
output_flags = _section("Write the results", *_outputs)
_crossing = _flag(
    "--crossing",
    metavar="Y|50%",
    help="Add where each curve first and last passes this value, or this share of its range.",
)
_above = _flag(
    "--above",
    type=float,
    metavar="Y",
    help="Read slopes only above this value. [default for growth rates: clear of the noise]",
)
_every = _flag("--every", metavar="LENGTH", help="A row for each window this long, such as 1y.")
_window = _flag("--t-range", metavar="[FIRST],[LAST]", help="Look only at this range of t.")
fit_feature_flags = _section("Choose the features", _crossing, _above, _every)
feature_flags = _section("Choose the features", _crossing, _above, _every, _window)
prediction_flags = _section(
    "Choose what -o holds",
    _flag("--grid", metavar="[FIRST,LAST,]COUNT", help="Evenly spaced times, not the data's."),
    _flag("--at", metavar="T,T,...", help="These times, not the data's."),
    _flag(
        "--deriv",
        type=click.IntRange(0, 2),
        metavar="N",
        default=0,
        help="1 for the slope, 2 for the second derivative.",
    ),
    _scale,
    _flag(
        "--part",
        metavar="whole|trend|season|covariates|NAME",
        default="whole",
        help="One part of a fit with a season or covariates. NAME is one of its --seasons.",
    ),
    _level,
    _flag("--simultaneous", is_flag=True, help="Bands that hold at all points at once."),
)
job_flags = _section(
    "Run a long job",
    _flag("--resume", is_flag=True, help="Continue an interrupted run from where it stopped."),
    _whole("--chunk-size", 1, "How many curves are computed at once. Fewer need less memory."),
    _flag("--scheduler", metavar="ADDRESS", help="Fit on the workers of this Dask scheduler."),
    _quiet,
)
design_flags = _section(
    "Say what to compare",
    _several("--group", "LABEL", "The conditions to compare, such as strain.", required=True),
    _flag("--control", metavar="VALUE", help="The group to compare with. [default: all pairs]"),
    _several(
        "--replicate",
        "LABEL",
        "The independent unit, such as a culture or a person. [default: each curve]",
    ),
    _several("--within", "LABEL", "Compare separately for each of its values, such as each dose."),
    _several("--adjust", "LABEL", "A batch or a covariate whose effect is removed."),
    _flag(
        "--deriv",
        type=click.IntRange(0, 1),
        metavar="N",
        default=0,
        help="1 to compare the slopes.",
    ),
    _scale,
    _level,
)
comparison_output_flags = _section(
    "Write the results",
    _flag(
        "-o",
        "--output",
        type=PATH,
        help="A row for each comparison, with its p-value and false discovery rate (q). "
        "[default: standard output]",
    ),
    _report,
    _output("--stretches", "The ranges of t in which the groups differ, and which is higher."),
    _output("--features", "The differences in peaks, steepest slopes, lags and areas."),
    _crossing,
    _above,
    _output("--differences", "The differences at each t, with their bands."),
    _output("--means", "The groups' mean curves, with their bands."),
    _output("--plot", "A picture of the groups and their difference, as .png, .pdf or .svg."),
    _flag(
        "--plot-most",
        type=click.IntRange(1, 96),
        default=12,
        show_default=True,
        metavar="N",
        help="How many comparisons --plot shows. It takes those with the lowest p-values.",
    ),
    _save,
    _quiet,
)

"""The commands' flags. Those of the model follow from the declared options."""

import glob
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, get_args

import click
from click import option

from bassjax.cli.messages import as_flag
from bassjax.options.advice import Use
from bassjax.options.declared import OPTIONS, Option
from bassjax.options.inputs import INPUTS, WEIGHTS
from bassjax.reading.instructions import Clock, DateOrder, LayoutName

PATH = click.Path(path_type=Path, allow_dash=True)
_SHELL_EXPANDS = os.name != "nt"
BESIDE_NOTHING = "\0"  # --features without a path
FIT_OPTIONS = {
    name: declared
    for name, declared in OPTIONS.items()
    if not (declared.python_only or declared.classes)
}
Value: TypeAlias = Any  # whatever a flag's type makes of its text
Command = Callable[..., int]
Decorator = Callable[[Command], Command]


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for add in reversed(options):
            command = add(command)
        return command

    return decorate


def _choice(*words: str) -> click.Choice[str]:
    return click.Choice(words, case_sensitive=False)


def _flag_for(name: str, declared: Option) -> Decorator:
    """Its value is checked later, with those of a config file."""
    flag = as_flag(Use(name))
    meaning = declared.meaning + f" [default: {declared.default}]" * bool(declared.default)
    if declared.switch:
        return option(flag, name, is_flag=True, default=None, help=meaning)
    if declared.listed:
        return option(flag, name, metavar=declared.listed, help=meaning)
    if declared.whole or declared.positive:
        forms = ["N" if declared.whole else "NUMBER", *declared.words, *["24h"] * declared.duration]
        return option(flag, name, metavar="|".join(forms), help=meaning)
    return option(flag, name, type=_choice(*declared.words), help=meaning)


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
column_flags = _together(
    option("--t", metavar="COL", help="The column of times, or their parts, as year,month,day."),
    option("--y", metavar="COL", multiple=True, help="The columns of values."),
    option(
        "--by", metavar="COL", multiple=True, help="The columns that name a long table's curves."
    ),
    *(option(f"--{name}", metavar="COL", help=INPUTS[name].meaning) for name in WEIGHTS),
    option("--covariates", metavar="COL", multiple=True, help=INPUTS["covariates"].meaning),
    option("--exclude", metavar="COL", multiple=True, help="Columns to leave out."),
    option(
        "--layout",
        type=_choice(*get_args(LayoutName)),
        help="A curve per column, per row, or by --by.",
    ),
    option(
        "--interval", metavar="STEP", help="The step, such as 15min, where a file has no times."
    ),
    option(
        "--where", metavar="TEST", multiple=True, help="Keep the rows where, say, band=g or qa<2."
    ),
    option("--t-range", metavar="[FIRST],[LAST]", help="Keep the points in this range of t."),
    option("--log-t", is_flag=True, help="Fit against log10 of t."),
)
label_flags = _together(
    option(
        "--samples",
        metavar="FILE",
        type=click.Path(exists=True, dir_okay=False),
        help="Labels for the curves: a row for each, or grids shaped like the plate.",
    ),
    option(
        "--blank",
        metavar="LABEL=VALUE",
        help="Subtract the mean of these curves, such as strain=blank.",
    ),
    option(
        "--blank-by",
        metavar="LABEL",
        multiple=True,
        help="Use each plate's own blanks, by this label.",
    ),
)
reading_flags = _together(
    option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    option("--encoding", metavar="NAME", help="The text's encoding, such as cp1250."),
    option("--delimiter", metavar="CHAR", help="A character, or tab or space."),
    option("--decimal", type=_choice(".", ","), help="The decimal mark."),
    option(
        "--date-order",
        type=_choice(*get_args(DateOrder)),
        help="The order of day, month and year.",
    ),
    option(
        "--first-year",
        type=click.IntRange(1000, 9000),
        metavar="YEAR",
        help="The earliest that a two-digit year can mean.",
    ),
    option(
        "--clock",
        type=_choice(*get_args(Clock)),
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
    option(
        "--header-rows",
        type=click.IntRange(1),
        metavar="N",
        help="How many lines the names are joined from.",
    ),
    option("--first-line", type=click.IntRange(1), metavar="N", help="The first line of data."),
    option("--last-line", type=click.IntRange(1), metavar="N", help="The table's last line."),
    option("--join-blocks", is_flag=True, help="Read a file's blocks as one table."),
    option(
        "--join-months",
        is_flag=True,
        help="Read a row for each year, with twelve months, as one series.",
    ),
)
model_flags = _together(
    *(_flag_for(name, declared) for name, declared in FIT_OPTIONS.items()),
    option(
        "--share-from",
        metavar="FIT",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="Use what a saved fit with --share has learnt.",
    ),
    option(
        "--config",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="Settings in TOML; flags win.",
    ),
)
_scale = option(
    "--scale", type=_choice("y", "link"), default="y", help="link: the log or the logit."
)
_level = option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    show_default=True,
    help="The bands' probability.",
)
save = option(
    "--save", type=PATH, help="Keep the fit, for `bassjax predict`, `compare` and bassjax.load."
)
quiet = option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
output_flags = _together(
    option(
        "-o",
        "--output",
        "points",
        type=click.Path(),  # as text, which keeps a last slash
        help="The table of points, as .csv or .parquet. fit also takes a folder, as in fitted/, "
        "and fills it with Parquet files. [default: stdout]",
    ),
    option("--summary", type=PATH, help="A table of each curve's status, in words, and figures."),
    option(
        "--features",
        metavar="[PATH]",
        is_flag=False,
        flag_value=BESIDE_NOTHING,
        help="A table of extremes, slopes and areas; without a path, in place of the points.",
    ),
    option(
        "--crossing",
        type=float,
        metavar="Y",
        help="Add to the features where each curve first reaches Y.",
    ),
    option("--jump-table", type=PATH, help="A table of each jump's place, size and probability."),
    option("--coefficients", type=PATH, help="A table of the covariates' effects in each curve."),
    option("--plot", type=PATH, help="A picture of the first 24 fitted curves."),
    option(
        "--plot-curves", metavar="NAME", multiple=True, help="The curves for --plot, such as A1,B*."
    ),
    option("--overview", type=PATH, help="One picture of all the curves, with warnings in red."),
    option(
        "--population-plot", type=PATH, help="With --share, a picture of what the curves share."
    ),
    option(
        "--grid", metavar="[FIRST,LAST,]COUNT", help="Predict on an even grid, not at the data."
    ),
    option("--at", metavar="T,T,...", help="Predict at these times."),
    option(
        "--deriv", type=click.IntRange(0, 2), default=0, help="1 for the slope, 2 for its change."
    ),
    _scale,
    option(
        "--part",
        metavar="whole|trend|season|covariates|NAME",
        default="whole",
        help="Of a fit with --season or --covariates, or one of its --seasons.",
    ),
    _level,
    option("--simultaneous", is_flag=True, help="Bands that hold the whole curve at once."),
)


def _labels(name: str, meaning: str, required: bool = False) -> Decorator:
    return option(name, metavar="LABEL", multiple=True, required=required, help=meaning)


comparison_flags = _together(
    _labels("--group", "The conditions to compare, such as strain.", required=True),
    option("--control", metavar="VALUE", help="The group to compare with. [default: all pairs]"),
    _labels("--replicate", "The independent unit, such as a culture. [default: each curve]"),
    _labels("--within", "Compare separately for each of its values, such as each dose."),
    _labels("--adjust", "A batch or a covariate whose effect is removed."),
    option("--deriv", type=click.IntRange(0, 1), default=0, help="1 to compare the slopes."),
    _scale,
    _level,
    option(
        "-o",
        "--output",
        type=PATH,
        help="A row for each comparison, with p and q. [default: stdout]",
    ),
    option("--stretches", type=PATH, help="A table of where the groups differ, and which way."),
    option("--features", type=PATH, help="A table of differences in extremes, slopes and areas."),
    option("--differences", type=PATH, help="The differences at each t, with their bands."),
    option("--means", type=PATH, help="The groups' mean curves, with their bands."),
    option("--plot", type=PATH, help="The figure, as .png, .pdf or .svg."),
    option(
        "--plot-most",
        type=click.IntRange(1, 96),
        default=12,
        show_default=True,
        metavar="N",
        help="How many comparisons it shows, those with the lowest p.",
    ),
)

"""How a file was read, in words and in the settings that say so."""

from collections.abc import Mapping
from dataclasses import dataclass

from bassjax.reading.headers.naming import some
from bassjax.reading.instructions import ReadFlags, Settings, flag, spelt
from bassjax.reading.layouts.plan import Plan
from bassjax.reading.notation.cells import is_value
from bassjax.reading.notation.evidence import is_counting
from bassjax.reading.notation.number_formats import is_number
from bassjax.reading.points.blocks import Block, titles_of
from bassjax.reading.reader import Reader

_SHAPES = {"wide": "one per column", "rows": "one per row"}
_START_OF_2000 = 10_957  # in days since 1970
_DETECTED = ("t", "y", "by", "exclude", "layout", "header_line", "header_rows", "first_line")


@dataclass(frozen=True)
class Account:
    form: str  # of the file
    count: int  # of curves
    shape: str
    roles: list[str]  # of the columns
    left_out: list[str]
    warnings: list[str]
    settings: dict[str, Settings]  # for each block
    t_name: str
    y_name: str

    def line(self, count: int | None = None) -> str:
        count = self.count if count is None else count
        curves = ("1 curve" if count == 1 else f"{count:,} curves") + self.shape
        return "; ".join([self.form, curves, *self.roles, *self.left_out])


def _that_apply(phrases: Mapping[str, object]) -> list[str]:
    return [phrase for phrase, applies in phrases.items() if applies]


def _listed(plan: Plan, columns: list[int]) -> str:
    ends = columns if len(columns) < 4 else [columns[0], columns[-1]]
    return (", " if len(columns) < 4 else " to ").join(map(plan.columns.label, ends))


def _roles(plan: Plan, flags: ReadFlags) -> list[str]:
    layout, times, has_times = plan.layout, plan.times, plan.layout.t or plan.layout.across
    source = " with ".join(map(plan.columns.label, layout.t.values())) or "the header"
    if layout.own_times:
        source = f"each curve's own {source}"
    elif not has_times:
        source = f"counted from 0 in steps of {plan.interval:g}"
    details = {
        times.words: times.words,
        f"{flag('interval')} sets the step": not (has_times or flags.interval),
        "month first": times.order == "mdy",
        "year first": times.order == "ymd",
        f"years from {times.first_year}": times.first_year,
        "log scale": times.log,
    }
    words = ", ".join(_that_apply(details))
    roles = {
        f"t is {source} ({words})" if words else f"t is {source}": True,
        f"y is {_listed(plan, layout.y)}": layout.kind != "rows",
        f"{flags.companion} from {_listed(plan, layout.precision)}": layout.precision,
        f"covariates {_listed(plan, layout.covariates)}": layout.covariates,
    }
    return _that_apply(roles)


def _unused(reader: Reader) -> tuple[list[int], dict[int, str]]:
    """The columns that proved to be labels, and the rest with their reasons."""
    plan = reader.plan
    labels = [j for j in plan.layout.labels if plan.columns.name(j) in reader.labels]
    return labels, {j: why for j, why in plan.layout.left_out.items() if j not in labels}


def _dropped(reader: Reader) -> list[str]:
    """Warn of unused columns with numbers, unless they count the rows or a flag names them."""
    layout, columns = reader.plan.layout, reader.plan.columns
    dropped = [
        j
        for j in _unused(reader)[1]
        if any(map(is_number, columns.cells[j]))
        and not (layout.across or is_counting(columns.values(j)))
        and j not in {*columns.keys, *(x.column for x in reader.plan.filters)}
    ]
    if not dropped:
        return []
    listed = some([f"{columns.label(j)} ({layout.left_out[j]})" for j in dropped])
    remedy = f": {spelt(y=columns.spell(sorted(layout.y + dropped)))} keeps them"
    return [f"the numbers in {listed} are left out{'' if reader.flags.join_months else remedy}"]


def _left_out(reader: Reader) -> list[str]:
    plan, notes, (labels, left_out) = reader.plan, reader.notes, _unused(reader)
    shown = [f"{plan.columns.label(j)} ({why})" for j, why in left_out.items()]
    used = set(plan.header.names)
    shown += [
        f"the row {next(filter(None, row))!r}"
        for row in plan.header.rows
        if sum(map(is_value, row)) > 1
        and not set(filter(is_value, row)) <= used
        and len(plan.header.lines) < 2
    ]
    shown += [f"the total in {place}" for place in notes.totals.places]
    shown += [f"{notes.filtered:,} row(s) by {flag('where')}"] if notes.filtered else []
    skipped, first = notes.remarks.count, "".join(notes.remarks.places[:1])
    phrases = {
        f"labels {some(list(map(plan.columns.label, labels)))}": labels,
        f"left out {some(shown)}": shown,
        f"skipped {skipped:,} line(s) without values, from {first}": skipped,
        f"skipped a footer from {reader.footer}": reader.footer,
    }
    return _that_apply(phrases)


def _warnings(reader: Reader) -> list[str]:
    tallies = {
        "cell(s) hold no number and count as missing": reader.notes.unreadable,
        "cell(s) have a letter after the value, which was dropped": reader.notes.flagged,
        "row(s) have values but no time, and were skipped": reader.notes.timeless,
    }
    doubts = reader.plan.layout.doubts + _dropped(reader)
    doubts += [f"{tally.count:,} {what}: {tally}" for what, tally in tallies.items() if tally.count]
    if unread := reader.tables and reader.tables.unread:
        spans = some([f"{first} to {last}" for first, last in unread])
        doubts.append(
            f"the numbers in lines {spans} are no part of the curves, and were not read: "
            f"{flag('header_line')} and {flag('last_line')} choose a table"
        )
    if others := [x for x in reader.table.other_sheets if x not in reader.further_sheets]:
        names = some(list(map(repr, others)))
        doubts.append(
            f"the sheet(s) {names} hold data too, and were not read: {flag('sheet')} chooses"
        )
    year = reader.times.first_year
    if year and not reader.flags.first_year and reader.earliest < _START_OF_2000:
        doubts.append(
            f"two-digit years are taken to lie from {year} to {year + 99}: {flag('first_year')} "
            "moves that"
        )
    return doubts


def _settings(reader: Reader, block: Block) -> Settings:
    given = {name: x for name, x in vars(reader.flags).items() if x and name not in _DETECTED}
    settings = reader.table.settings | block.plan.settings()
    if not reader.table.named:
        alone = len(reader.blocks) == 1 and not reader.footer
        settings |= block.plan.header.settings() | ({} if alone else {"last_line": block.end})
    settings = given | settings | ({"interval": given["interval"]} if "interval" in given else {})
    return {name: settings[name] for name in vars(reader.flags) if name in settings}


def account_of(reader: Reader) -> Account:
    """The reader must have been read to its end."""
    plan, blocks = reader.plan, reader.blocks
    layout, lines = plan.layout, plan.header.lines
    form = {
        reader.table.words: True,
        f"continued in {len(reader.further_sheets)} more sheet(s)": reader.further_sheets,
        "decimal commas": plan.numbers.decimal == ",",
        "no header": not lines,
        f"header in line {lines.start}": len(lines) == 1 and lines.start > 1,
        f"header in lines {lines.start} to {lines.stop - 1}": len(lines) > 1,
    }
    titles = titles_of(blocks) or [f"block {k + 1}" for k in range(len(blocks))]
    shape = f" in {len(blocks)} blocks ({some(list(map(repr, titles)))})" if blocks[1:] else ""
    shape += f", {_SHAPES.get(layout.kind) or 'by ' + _listed(plan, layout.by)}"
    single = layout.kind != "rows" and len(layout.y) == 1 and plan.header.names[layout.y[0]]
    return Account(
        ", ".join(_that_apply(form)),
        len(reader.names),
        shape,
        _roles(plan, reader.flags),
        _left_out(reader),
        _warnings(reader),
        {title: _settings(reader, block) for title, block in zip(titles, blocks, strict=True)},
        plan.times.axis_label(plan.t_name),
        plan.with_unit(layout.y[0]) if single else "y",
    )

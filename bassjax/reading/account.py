"""How a file was read, in words and in the settings that say so."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from bassjax.reading.instructions import Say, Settings, flag, some, spelt
from bassjax.reading.layouts.plan import Plan
from bassjax.reading.notation.cells import first_cell, is_value
from bassjax.reading.notation.evidence import is_counting
from bassjax.reading.notation.number_formats import is_number
from bassjax.reading.points.blocks import Block, titles_of
from bassjax.reading.reader import Reader

_SHAPES = {"wide": "one per column", "rows": "one per row"}
_YEAR_2000 = 10_957  # its start, in days since 1970
_DETECTED = ("t", "y", "by", "exclude", "layout", "header_line", "header_rows", "first_line")
_MOST_WARNINGS = 10


class Account(NamedTuple):
    form: str  # of the file
    curves: int
    roles: str  # of the columns
    left_out: list[str]
    warnings: list[str]
    settings: dict[str, Settings]  # for each block
    t_name: str
    y_name: str


def _that_apply(phrases: Mapping[str, object]) -> list[str]:
    return [phrase for phrase, applies in phrases.items() if applies]


def _listed(plan: Plan, columns: list[int]) -> str:
    ends = columns if len(columns) < 4 else [columns[0], columns[-1]]
    return (", " if len(columns) < 4 else " to ").join(map(plan.columns.label, ends))


def _roles(plan: Plan) -> list[str]:
    layout, times, counted = plan.layout, plan.times, not (plan.layout.t or plan.layout.across)
    source = " with ".join(map(plan.columns.label, layout.t.values())) or "the header"
    source = f"counted from 0 in steps of {plan.interval:g}" if counted else source
    details = {
        times.words: times.words,
        "each curve's own": layout.own_times,
        f"{flag('interval')} sets the step": counted and not plan.flags.interval,
        "month first" if times.order == "mdy" else "year first": times.order != "dmy",
        f"years from {times.first_year}": times.first_year,
        "log scale": times.log,
    }
    roles = {
        f"t is {source} ({', '.join(_that_apply(details))})".removesuffix(" ()"): True,
        f"y is {_listed(plan, layout.y)}": layout.kind != "rows",
        f"{plan.flags.companion} from {_listed(plan, layout.precision)}": layout.precision,
        f"covariates {_listed(plan, layout.covariates)}": layout.covariates,
    }
    return _that_apply(roles)


def _left_out(reader: Reader, labels: list[int], unused: dict[int, str]) -> list[str]:
    columns, header = reader.plan.columns, reader.plan.header
    shown = [f"{columns.label(j)} ({why})" for j, why in unused.items()]
    for row in header.rows if len(header.lines) < 2 else ():
        if len(values := list(filter(is_value, row))) > 1 and set(values) - set(header.names):
            shown.append(f"the row {first_cell(row)!r}")
    listed = {"labels": list(map(columns.label, labels)), "left out": shown}
    phrases = [f"{what} {some(items)}" for what, items in listed.items() if items]
    return phrases + [f"skipped {x}" for x in reader.ledger.skipped()]


def _warnings(reader: Reader, unused: dict[int, str]) -> Iterator[str]:
    """Unused columns with numbers get one, unless they count the rows or a flag names them."""
    layout, columns, flags = reader.plan.layout, reader.plan.columns, reader.flags
    yield from layout.doubts
    unused = layout.left_out if layout.across else unused  # Among the times, labels are suspect.
    numbered = (j for j in unused if any(map(is_number, columns.cells[j])))
    kept = {*columns.keys, *columns.filtered, *range(layout.y[0] * layout.across)}
    if dropped := [j for j in numbered if j not in kept and not is_counting(columns.values(j))]:
        listed = some([f"{columns.label(j)} ({unused[j]})" for j in dropped])
        keeps = f": {spelt(y=columns.spell(sorted(layout.y + dropped)))} keeps them"
        remedy = "" if flags.join_months or layout.across else keeps
        yield f"the numbers in {listed} are left out{remedy}"
    for sheet, ledger in {"": reader.ledger, **reader.joined}.items():
        yield from (f"in the sheet {sheet!r}, {x}" if sheet else x for x in ledger.warnings())
    if others := some([repr(x) for x in reader.table.other_sheets if x not in reader.joined]):
        yield f"the sheet(s) {others} hold data too, and were not read: {flag('sheet')} chooses"
    if (year := reader.times.first_year) and reader.earliest < _YEAR_2000 and not flags.first_year:
        century = f"from {year} to {year + 99}"
        yield f"two-digit years are taken to lie {century}: {flag('first_year')} moves that"


def _settings(reader: Reader, block: Block) -> Settings:
    given = {name: x for name, x in vars(reader.flags).items() if x and name not in _DETECTED}
    settings = given | reader.table.settings | block.plan.settings()
    if not reader.table.typed:
        alone = len(reader.blocks) == 1 and not reader.ledger.footer
        settings |= block.plan.header.settings() | ({} if alone else {"last_line": block.end})
    return {name: settings[name] for name in vars(reader.flags) if name in settings}


def account_of(reader: Reader) -> Account:
    """The reader must have been read to its end."""
    plan, blocks, layout = reader.plan, reader.blocks, reader.plan.layout
    lines = plan.header.lines
    form = {
        reader.table.words: reader.table.words,
        f"continued in {len(reader.joined)} more sheet(s)": reader.joined,
        "decimal commas": plan.numbers.decimal == ",",
        "no header": not lines,
        f"header in line {lines.start}": len(lines) == 1 and lines.start > 1,
        f"header in lines {lines.start} to {lines.stop - 1}": len(lines) > 1,
    }
    titles = titles_of(blocks) or [f"block {k + 1}" for k in range(len(blocks))]
    shape = f" in {len(blocks)} blocks ({some(list(map(repr, titles)))})" if blocks[1:] else ""
    shape += f", {_SHAPES.get(layout.kind) or 'by ' + _listed(plan, layout.by)}"
    labels = [j for j in layout.labels if plan.columns.name(j) in reader.labels]
    unused = {j: why for j, why in layout.left_out.items() if j not in labels}
    single = layout.kind != "rows" and len(layout.y) == 1 and plan.header.names[layout.y[0]]
    return Account(
        ", ".join(_that_apply(form)),
        len(reader.names),
        "; ".join([shape, *_roles(plan)]),
        _left_out(reader, labels, unused),
        list(_warnings(reader, unused)),
        {title: _settings(reader, block) for title, block in zip(titles, blocks, strict=True)},
        plan.times.axis_label(plan.t_name),
        plan.with_unit(layout.y[0]) if single else "y",
    )


def tell(accounts: list[tuple[str, Account]], say: Say) -> None:
    """Describe the files, in one line for all that were read alike, and give their warnings."""
    alike: defaultdict[tuple[str, str], list[tuple[str, Account]]] = defaultdict(list)
    for name, account in accounts:
        alike[account.form, account.roles].append((name, account))
    for (form, roles), members in alike.items():
        (first, account), last = members[0], members[-1][0]
        count = sum(x.curves for _, x in members)
        which = first if len(members) == 1 else f"{len(members):,} files ({first} to {last})"
        curves = "1 curve" if count == 1 else f"{count:,} curves"
        say(f"{which}: {'; '.join(filter(None, [form, curves + roles, *account.left_out]))}")
    warnings = [f"{name}: {text}" for name, x in accounts for text in x.warnings]
    more = len(warnings) - _MOST_WARNINGS
    for text in warnings[:_MOST_WARNINGS] + [f"and {more:,} more"] * (more > 0):
        say(f"warning: {text}")

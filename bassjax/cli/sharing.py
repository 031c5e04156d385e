"""`--share` and `--share-from`: the population that all chunks are fitted with."""

from collections.abc import Iterator
from pathlib import Path

from bassjax.cli.messages import Messages
from bassjax.cli.predict_saved import read_saved
from bassjax.configure import Setup
from bassjax.population.from_batch import with_population
from bassjax.reading.chunks import Dataset
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.results.population import Population
from bassjax.results.result import Result
from bassjax.support.limits import InputError


def saved_population(path: Path) -> tuple[Population, TimeFormat]:
    fits, times = read_saved(path)
    if (population := Result(fits).population) is None:
        raise InputError(f"{path} holds no population. Make it with --share --save.")
    return population, times


def refuse_other_times(path: Path, saved: TimeFormat, given: TimeFormat) -> None:
    """Plain numbers may be in any unit, so they go with any but dates."""
    units = {x.unit or "h" for x in (saved, given) if x.kind not in ("number", "date")}
    if (saved.kind == "date", saved.log) != (given.kind == "date", given.log) or len(units) > 1:
        raise InputError(f"The times in {path} are not of the kind in the input. Use --share.")


def learnt_from(dataset: Dataset, setup: Setup, say: Messages) -> Setup:
    def parts() -> Iterator[tuple[object, object, object]]:
        for chunk in map(dataset.chunk, range(len(dataset))):
            yield chunk.curves("t"), chunk.curves("y"), chunk.weights

    setup = with_population(setup, parts, lambda text: say(f"warning: {text}"))
    if isinstance(population := setup.options["share"], Population):
        say(f"sharing a mean curve and {len(population.components)} component(s)")
    return setup

"""`share=True`: learn a population from a batch, which may come in parts."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import jax
import numpy as np

from bassjax.batch.inputs import Inputs, read_inputs
from bassjax.batch.standardise import Rows
from bassjax.configure import Setup
from bassjax.model.assembly import model_of
from bassjax.population.learning import learn
from bassjax.population.sample import NothingToShare, choose, gathered, sort_keys
from bassjax.results.population import Population
from bassjax.support.arrays import is_traced, some_curves

# Gives t, y and the weights of each part in turn. It is called twice, and no part is kept.
ReadParts = Callable[[], Iterable[tuple[object, object, object]]]


def _flat(size: int, x: np.ndarray) -> np.ndarray:
    return x.reshape(size, x.shape[-1])


def _numbered(setup: Setup, parts: ReadParts) -> Iterator[tuple[Rows, np.ndarray, Inputs]]:
    """Flat groups of curves with their places, with t counted from the first part's origin."""
    name, first, start = setup.input_at("weights")[0], 0, None
    for t, y, weights in parts():
        if is_traced(t, y, weights):
            raise TypeError(
                "share=True cannot learn under jit, vmap or grad. Learn first, and "
                "pass share=result.population."
            )
        inputs, count = read_inputs(t, y, weights, name, None, traced=False), 0
        start = inputs.axis.start if start is None else start
        for i, rows in enumerate(inputs.groups):
            size = int(np.prod(rows.y.shape[:-1]))
            rows = jax.tree.map(partial(_flat, size), rows)
            rows = (
                rows
                if inputs.axis.start == start
                else rows._replace(t=rows.t + inputs.axis.start - start)
            )
            yield (
                rows,
                first + (inputs.ragged.members[i] if inputs.ragged else np.arange(size)),
                inputs,
            )
            count += size
        first += count


def with_population(setup: Setup, parts: ReadParts, warn: Callable[[str], object]) -> Setup:
    """The setup with what it has learnt, if it asks to learn."""
    if not setup.learns:
        return setup
    keys, numbers, longest, axes = [], [], 0, []
    for rows, places, inputs in _numbered(setup, parts):
        keys.append(sort_keys(rows, setup.spec))
        numbers.append(places)
        axes.append(inputs.axis)
        longest = max(longest, int(np.isfinite(rows.y).sum(axis=1).max(initial=0)))
    chosen = np.concatenate(numbers)[choose(np.concatenate(keys), longest)]
    sample = [
        some_curves((rows, places), np.isin(places, chosen))
        for rows, places, _ in _numbered(setup, parts)
    ]
    try:
        shared = learn(setup, gathered(sample, chosen))
    except NothingToShare as reason:
        warn(f"each curve was fitted by itself, since nothing can be shared: {reason}")
        return setup.sharing(None)
    return setup.sharing(Population(shared, axes[0], model_of(setup.spec).link))

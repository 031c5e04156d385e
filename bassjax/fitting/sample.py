"""The curves from which a batch's noise is chosen.

Each curve gets a key from its own values, and those with the lowest keys are taken. So the sample
is the same in whatever order, parts or units the curves come, and the parts' samples can be merged.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bassjax.data.standardise import Rows, is_observation
from bassjax.fitting.batch import PreparedBatch, as_they_are
from bassjax.support.arrays import AnyArray, extremes, on_host, pad_last, some_curves

_MOST_CURVES, _MOST_POINTS = 128, 10_000
# A long curve is cut down to stretches, which still show both its correlation and its changes.
_STRETCHES, _STRETCH = 8, 64
LONGEST = _STRETCHES * _STRETCH
_SEED = 10_007.0


class NoiseSample(NamedTuple):
    batch: PreparedBatch  # the first part, without its curves
    keys: Float[np.ndarray, "curves 2"]  # rising. The second breaks ties
    curves: list[Rows]  # their observations, in the order of t

    @property
    def rows(self) -> Rows:
        width = max(len(curve.y) for curve in self.curves)
        return jax.tree.map(lambda *x: np.stack([pad_last(row, width) for row in x]), *self.curves)


def _keys(y: AnyArray) -> Float[np.ndarray, " curves"]:
    """The late digits of where each curve's mean lies in its range. NaN if it has no range."""
    if isinstance(y, jax.Array):
        low, high, mean = np.array([jnp.nanmin(y, 1), jnp.nanmax(y, 1), jnp.nanmean(y, 1, float)])
    else:
        (low, high), mean = np.array(extremes(y), float), y.sum(axis=1, dtype=float) / y.shape[1]
        gappy = y[np.isnan(mean)]
        mean[np.isnan(mean)] = np.nansum(gappy, 1, float) / np.sum(gappy == gappy, axis=1)
    return np.where(low < high, _SEED * (mean - low) / (high - low) % 1, np.nan)


def lowest_keys(rows: Rows) -> tuple[Float[np.ndarray, "chosen 2"], Int[np.ndarray, " chosen"]]:
    """The keys and the places of a flat group's curves that could be in the sample, in order."""
    with np.errstate(all="ignore"):
        keys = _keys(rows.y) if rows.y.size else np.zeros(0)
        last = np.sort(keys[keys == keys])[:_MOST_CURVES].max(initial=0)
        places = np.flatnonzero(keys <= last)
        y = np.asarray(rows.y[places], float)
        tilt = np.nansum(y * np.sin(np.cumsum(y == y, axis=1)), axis=1)
    order = np.lexsort((tilt, keys[places]))[:_MOST_CURVES]
    return np.column_stack([keys[places], tilt])[order], places[order]


def within_limit(lengths: Iterable[int], most: int = _MOST_POINTS) -> int:
    """How many of the first curves, which have so many points each, are taken."""
    return min(int(np.sum(np.cumsum(list(lengths)) <= most)), _MOST_CURVES)


def _observations(curve: Rows) -> Rows:
    places = np.flatnonzero(is_observation(curve))
    places = places[np.argsort(curve.t[places], kind="stable")]
    if len(places) > LONGEST:
        starts = np.linspace(0, len(places) - _STRETCH, _STRETCHES).astype(int)
        places = places[(starts[:, None] + np.arange(_STRETCH)).ravel()]
    return some_curves(curve, places)


def merged(first: NoiseSample, second: NoiseSample) -> NoiseSample:
    shift = second.batch.inputs.axis.start - first.batch.inputs.axis.start
    curves = first.curves + [curve._replace(t=curve.t + shift) for curve in second.curves]
    keys = np.vstack([first.keys, second.keys])
    order = np.lexsort(keys.T[::-1])[:_MOST_CURVES]
    # One curve past the limit stays, since it keeps later ones out.
    order = order[: within_limit(len(curves[i].y) for i in order) + 1]
    return NoiseSample(first.batch, keys[order], [curves[i] for i in order])


def sample_from(part: PreparedBatch) -> NoiseSample:
    setup = part.setup._replace(inputs={})
    empty = part._replace(
        setup=setup, inputs=part.inputs._replace(groups=[], ragged=None), extras=[]
    )
    samples = [NoiseSample(empty, np.zeros((0, 2)), [])]
    with as_they_are():
        for group in (x for x in part.inputs.groups if x.y.size):
            rows = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), group)
            keys, places = lowest_keys(rows)
            chosen = on_host(some_curves(rows, places))
            curves = [_observations(some_curves(chosen, i)) for i in range(len(places))]
            samples.append(NoiseSample(empty, keys, curves))
    return reduce(merged, samples)

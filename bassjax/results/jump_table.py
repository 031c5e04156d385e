"""The table of `Result.jumps`, from each gap's probability of holding one."""

from collections.abc import Iterator

import numpy as np

from bassjax.batch.standardise import fitted_extent
from bassjax.kernels.queries import AskJumps
from bassjax.model.assembly import model_of
from bassjax.model.terms.jump_search import REACH
from bassjax.results.asking import ask
from bassjax.results.fits import Fits
from bassjax.results.prediction import tail_of
from bassjax.support.arrays import is_traced, on_host

LEAST_LISTED = 0.05
_NEGLIGIBLE = 1e-3
_PLACES = ("t", "t_lower", "t_upper")


def _jumps(
    edges: np.ndarray, probability: np.ndarray, mean: np.ndarray, tail: float
) -> Iterator[list[float]]:
    """Of one curve, whose gaps lie between these edges."""
    gaps = np.flatnonzero(probability > _NEGLIGIBLE)
    apart = (np.diff(gaps) > REACH) | (np.diff(np.sign(mean[gaps])) != 0)
    for near in np.split(gaps, np.flatnonzero(apart) + 1):
        so_far = np.append(0, np.cumsum(probability[near]))
        if so_far[-1] < LEAST_LISTED:
            continue
        # A jump is as likely anywhere in its gap. A stretch may hold several.
        count, sizes = max(round(so_far[-1]), 1), np.append(0, np.cumsum(mean[near]))
        ends = np.column_stack([edges[near], edges[near + 1]]).ravel()
        each = so_far[-1] / count
        for start in each * np.arange(count):
            shares = start + each * np.array([0.5, tail, 1 - tail])
            places = np.interp(shares, np.repeat(so_far, 2)[1:-1], ends)
            places[1] = edges[max(np.searchsorted(edges, places[1], "right") - 1, 0)]
            places[2] = edges[min(np.searchsorted(edges, places[2]), len(edges) - 1)]
            size = np.diff(np.interp([start, start + each], so_far, sizes))[0] / each
            yield [*places, size, min(each, 1)]


def jump_table(fits: Fits, level: float) -> dict[str, np.ndarray]:
    tail, context = tail_of(level), fits.context
    model_of(context.spec).refuse_without_jumps()
    if is_traced(fits):
        raise TypeError("jumps cannot run under jit, vmap or grad. Return the fit first.")
    flat, rows = on_host(fits).flat(), []
    for i, group in enumerate(flat.groups):
        t, probability, mean = map(np.asarray, ask(context, group, None, AskJumps()))
        last = fitted_extent(group.rows, context.spec)[1]
        for j in np.flatnonzero(np.nansum(probability, axis=1) >= LEAST_LISTED):
            seen = ~np.isnan(t[j])
            edges, in_gaps = np.append(t[j, seen], last[j]), (probability[j, seen], mean[j, seen])
            opens = np.diff(edges) > 0
            edges = np.append(edges[:-1][opens], edges[-1])
            curve = flat.ragged.members[i][j] if flat.ragged else j
            rows += [[curve, *x] for x in _jumps(edges, in_gaps[0][opens], in_gaps[1][opens], tail)]
    columns = np.array(sorted(rows), float).reshape(-1, 6).T
    table = dict(zip(("curve", *_PLACES, "size", "probability"), columns, strict=True))
    places = {name: np.asarray(context.axis.decode(table[name])) for name in _PLACES}
    return table | places | {"curve": table["curve"].astype(int)}

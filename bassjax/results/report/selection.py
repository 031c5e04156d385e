"""Which curves a report holds, and which points of each, where all would be too many."""

from collections.abc import Mapping

import numpy as np

MOST_CURVES, MOST_POINTS, MOST_POINTS_EACH = 10_000, 2_000_000, 5000
_FOR_FLAGGED = 0.9  # of the room, so that a sample of the others is always there to compare with


def _leading(places: np.ndarray, points: np.ndarray, curves: float, most: float) -> np.ndarray:
    return places[np.cumsum(points[places]) <= most][: int(curves)]


def chosen_curves(points: np.ndarray, flags: Mapping[str, np.ndarray]) -> np.ndarray:
    """Their places, in order. `points` is each curve's number, and `flags` are by kind of warning.

    If even the flagged curves are too many, the kinds take turns, so that a rare one is not lost.
    """
    points = np.minimum(points, MOST_POINTS_EACH)
    shuffled, turn = np.random.default_rng(0).permutation(len(points)), np.full(len(points), np.inf)
    for has_it in flags.values():
        places = shuffled[has_it[shuffled]]
        turn[places] = np.minimum(turn[places], np.arange(len(places)))
    ranked = shuffled[np.argsort(turn[shuffled], kind="stable")]
    flagged, others = np.split(ranked, [np.isfinite(turn).sum()])
    first = _leading(flagged, points, _FOR_FLAGGED * MOST_CURVES, _FOR_FLAGGED * MOST_POINTS)
    ranked = np.concatenate([first, others, flagged[len(first) :]])
    return np.sort(_leading(ranked, points, MOST_CURVES, MOST_POINTS))


def thinned(values: np.ndarray) -> np.ndarray:
    """The places to draw: all, or the ends and each run's lowest and highest, so spikes stay."""
    if len(values) <= MOST_POINTS_EACH:
        return np.arange(len(values))
    run = np.arange(len(values)) * (MOST_POINTS_EACH // 2 - 1) // len(values)
    starts = np.flatnonzero(np.diff(run, prepend=-1))
    extremes = [np.lexsort((sign * values, run))[starts] for sign in (1, -1)]
    return np.unique(np.concatenate([[0, len(values) - 1], *extremes]))

"""Which code serves a job: some that is at hand, the interpreter, or its own.

A small job is interpreted, unless compiled code is at hand. After many small calls, bassjax pauses
once to compile a faster version. Costs are counted in points, as compiled code fits them by the
default method, so nothing here depends on a machine's speed.
"""

from collections import defaultdict
from typing import NamedTuple

from bassjax.runtime.kernel import Sharing, Workload
from bassjax.runtime.plan import BUSY_ACCELERATOR, ChunkShape, rung
from bassjax.support.jax_version import has_whole_loops

_COMPILING, _TRACING, _UNNOTICED = 1 << 24, 1 << 21, 1 << 17
_NEARLY_AS_FAST = 1.25
_WIDEST_REUSED = 8192  # up to here, draws do not depend on the width
# NumPy's cost is mostly in its calls, each as dear as many lanes. A lone curve runs on scalars.
_INTERPRETED_POINT, _LANES_PER_CALL, _LANES_PER_SCALAR_CALL = 32, 150, 40
_SMALL = 3 << 20  # interpreting 750 curves of 100 points, one of 2,000, or a plate's features
_MOST_INTERPRETED_VALUES = 1 << 26  # in memory at once

# By kernel: what this process has lost since it last compiled, by using other code than the best.
_lost: defaultdict[object, float] = defaultdict(float)


class Job(NamedTuple):
    curves: int
    length: int
    sharing: Sharing
    ragged: bool  # these are some of a ragged batch, whose longer curves came first
    workload: Workload


def _points(shape: ChunkShape, job: Job) -> float:
    """With the padding, and with each step's overhead as further lanes."""
    if shape.interpreted:
        calls = _LANES_PER_SCALAR_CALL if shape.lanes == 1 else _LANES_PER_CALL
        lanes = _INTERPRETED_POINT * (shape.lanes + calls)
    else:
        lanes = 3 if shape.lanes == 1 else shape.lanes + (4 if has_whole_loops() else 100)
    slowness = 1 if shape.interpreted else (1.6, 1.15, 1.0)[shape.sharing]
    return -(-job.curves // shape.lanes) * lanes * shape.width * slowness


def _holds(shape: ChunkShape, best: ChunkShape, job: Job) -> bool:
    wide_enough = job.length <= shape.width <= max(best.width, _WIDEST_REUSED)
    return wide_enough and shape.sharing <= job.sharing


def interpreted_shape(job: Job, values_per_curve: int) -> ChunkShape | None:
    """If the job is small."""
    most = _MOST_INTERPRETED_VALUES // values_per_curve
    lanes = 1 if job.curves <= 2 or most < 8 else min(rung(job.curves), 8 * (most // 8))
    shape = ChunkShape(rung(job.length), lanes, interpreted=True)
    small = _points(shape._replace(lanes=job.curves), job) <= _SMALL
    # Such as a query that sweeps each of a sampler's thousand draws.
    too_slow = _points(shape, job) * job.workload.work > 4 * _COMPILING
    return shape if small and most and not (too_slow or job.workload.keyed) else None


def choose_on_cpu(
    kernel: object,
    best: ChunkShape,
    interpreted: ChunkShape | None,
    job: Job,
    at_hand: list[ChunkShape],
) -> ChunkShape:
    def excess(shape: ChunkShape) -> float:
        beyond_best = _points(shape, job) - _NEARLY_AS_FAST * _points(best, job)
        to_trace = shape.interpreted and shape not in at_hand
        return beyond_best * job.workload.work + _TRACING * to_trace

    if best in at_hand:
        return best
    slack = _COMPILING / 2 if job.ragged or interpreted else _UNNOTICED
    usable = [shape for shape in at_hand if _holds(shape, best, job)]
    candidates = [shape for shape in usable if not shape.interpreted and excess(shape) <= slack]
    if interpreted:
        candidates += [interpreted, *(shape for shape in usable if shape.interpreted)]
    chosen = min(candidates, key=excess, default=best)
    if excess(chosen) > 0 and _lost[kernel] > _COMPILING:
        del _lost[kernel]
        return best
    _lost[kernel] += max(excess(chosen), 0)
    return chosen


def choose_on_accelerator(best: ChunkShape, job: Job, at_hand: list[ChunkShape]) -> ChunkShape:
    """There, even millions of points of padding cost less than compiling."""

    def points(shape: ChunkShape) -> int:
        # A call that leaves the device idle takes about as long as one that fills it.
        lanes = max(shape.lanes, BUSY_ACCELERATOR // 8)
        return -(-job.curves // shape.lanes) * lanes * shape.width * job.workload.copies

    most = _NEARLY_AS_FAST * points(best) + _COMPILING
    usable = [shape for shape in at_hand if _holds(shape, best, job) and points(shape) <= most]
    return min(usable, key=points, default=best)

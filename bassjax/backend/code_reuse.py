"""Which code serves a job: some that is cached, the interpreter, or its own.

A small job is interpreted, unless compiled code is cached. A call that keeps coming gets code of
its own. Costs are counted in points, as compiled code fits them by the default method, so nothing
here depends on a machine's speed.
"""

from collections import Counter
from typing import NamedTuple

from bassjax.backend.jax_version import has_whole_loops
from bassjax.backend.kernel import Workload
from bassjax.backend.plan import BUSY_ACCELERATOR, ChunkShape, padded_length

_COMPILING, _TRACING, _UNNOTICED = 1 << 24, 1 << 21, 1 << 17
_NEARLY_AS_FAST = 1.25
_WITHOUT_SHARED_DESIGN = 1.6  # times as slow
_WIDEST_REUSED = 8192  # Up to here, draws do not depend on the width.
# NumPy's cost is mostly in its calls, each as dear as many lanes. A lone curve runs on scalars.
_INTERPRETED_POINT, _LANES_PER_CALL, _LANES_PER_SCALAR_CALL = 32, 150, 40
_SMALL = 3 << 20  # interpreting 750 curves of 100 points, one of 2,000, or a plate's features
_MOST_INTERPRETED_VALUES = 1 << 26  # in memory at once
_MOST_SLOW_CALLS = 64  # So many interpreted calls take about as long as compiling.

_slow_calls = Counter[str]()  # by kernel, since it was last compiled


class Job(NamedTuple):
    curves: int
    length: int
    shared_design: bool
    ragged: bool  # These are some of a ragged batch, whose longer curves came first.
    workload: Workload


def _cost(shape: ChunkShape, job: Job) -> float:
    """The points with their padding, and with each step's overhead as further lanes."""
    if shape.interpreted:
        calls = _LANES_PER_SCALAR_CALL if shape.lanes == 1 else _LANES_PER_CALL
        lanes: float = _INTERPRETED_POINT * (shape.lanes + calls)
    else:
        lanes = 3 if shape.lanes == 1 else shape.lanes + (4 if has_whole_loops() else 100)
        lanes *= 1 if shape.shared_design else _WITHOUT_SHARED_DESIGN
    return -(-job.curves // shape.lanes) * lanes * shape.width


def _holds(shape: ChunkShape, best: ChunkShape, job: Job) -> bool:
    wide_enough = job.length <= shape.width <= max(best.width, _WIDEST_REUSED)
    return wide_enough and shape.shared_design <= job.shared_design


def interpreted_shape(job: Job, values_per_curve: int) -> ChunkShape | None:
    """The shape to interpret, or None if the job is too large for the interpreter."""
    most = _MOST_INTERPRETED_VALUES // values_per_curve
    lanes = 1 if job.curves <= 2 or most < 8 else min(padded_length(job.curves), 8 * (most // 8))
    shape = ChunkShape(padded_length(job.length), lanes, interpreted=True)
    small = _cost(shape._replace(lanes=job.curves), job) <= _SMALL
    # A query that sweeps each of a sampler's thousand draws is too slow, however few the points.
    too_slow = _cost(shape, job) * job.workload.work > 4 * _COMPILING
    return shape if small and most and not (too_slow or job.workload.keyed) else None


def choose_on_cpu(
    kernel: str,
    best: ChunkShape,
    interpreted: ChunkShape | None,
    job: Job,
    cached: list[ChunkShape],
) -> ChunkShape:
    def loss(shape: ChunkShape) -> float:
        beyond_best = _cost(shape, job) - _NEARLY_AS_FAST * _cost(best, job)
        to_trace = shape.interpreted and shape not in cached
        return beyond_best * job.workload.work + (_TRACING if to_trace else 0)

    if best in cached:
        return best
    slack = _COMPILING / 2 if job.ragged or interpreted else _UNNOTICED
    usable = [shape for shape in cached if _holds(shape, best, job)]
    candidates = [shape for shape in usable if not shape.interpreted and loss(shape) <= slack]
    if interpreted:
        candidates += [interpreted, *(shape for shape in usable if shape.interpreted)]
    chosen = min(candidates, key=loss, default=best)
    _slow_calls[kernel] += _cost(chosen, job) > 8 * _cost(best, job)
    if _slow_calls[kernel] > _MOST_SLOW_CALLS:
        del _slow_calls[kernel]
        return best
    return chosen


def choose_on_accelerator(best: ChunkShape, job: Job, cached: list[ChunkShape]) -> ChunkShape:
    """There, even millions of points of padding cost less than compiling."""

    def points(shape: ChunkShape) -> int:
        # A call that leaves the device idle takes about as long as one that fills it.
        lanes = max(shape.lanes, BUSY_ACCELERATOR // 8)
        return -(-job.curves // shape.lanes) * lanes * shape.width * job.workload.copies

    most = _NEARLY_AS_FAST * points(best) + _COMPILING
    usable = [shape for shape in cached if _holds(shape, best, job) and points(shape) <= most]
    return min(usable, key=points, default=best)

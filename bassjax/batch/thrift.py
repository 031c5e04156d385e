"""Compile only when it pays: which code a batch makes do with."""

from collections.abc import Callable
from typing import NamedTuple

from bassjax.batch.kernel import Demand, Sharing
from bassjax.batch.numpy_program import READABLE_JAX
from bassjax.batch.plan import (
    BUSY_ACCELERATOR,
    WORTH_COMPILING,
    Effort,
    Layout,
    Plan,
    bucket,
    with_tasks,
)
from bassjax.linalg.loops import SLOW_CPU_LOOPS

_SECONDS_PER_POINT, _COMPILING_SECONDS, _UNNOTICED_SECONDS = 3.5e-7, 6.0, 0.06
_NUMPY_SECONDS_PER_STEP, _NUMPY_IDLE_LANES = 1.1e-5, 150
_TRACING_SECONDS = 0.6
_WIDEST_REUSED = 8192
_UNNOTICED_POINTS = 1 << 24  # of padding on an accelerator


class Size(NamedTuple):
    curves: int
    length: int
    sharing: Sharing
    in_groups: bool  # of a ragged batch


def _seconds(layout: Layout, size: Size, demand: Demand) -> float:
    """Roughly, on one core."""
    idle_lanes = 0 if layout.lanes == 1 else 100 if SLOW_CPU_LOOPS else 4  # a step's overhead
    points = -(-size.curves // layout.lanes) * (layout.lanes + idle_lanes) * layout.width
    slowness = (1.6, 1.15, 1.0)[layout.sharing] * (5 if layout.effort else 1)
    slowness *= 3 if layout.lanes == 1 and demand.broadcasts else 1
    return _SECONDS_PER_POINT * points * slowness * demand.copies * demand.work


def _general(best: Layout, size: Size, demand: Demand) -> Layout:
    """A layout that later calls are likely to fit into as well."""
    width = bucket(size.length)
    if size.in_groups:
        return Layout(width, best.lanes if SLOW_CPU_LOOPS or not demand.broadcasts else 32)
    if SLOW_CPU_LOOPS or not demand.broadcasts:
        return Layout(width, best.lanes)
    return (
        Layout(max(width, 512), 4, effort=Effort.QUICK)
        if size.curves <= 4
        else Layout(width, 32, effort=Effort.QUICK)
    )


def _numpy_seconds(layout: Layout) -> float:
    return _NUMPY_SECONDS_PER_STEP * layout.width * (layout.lanes + _NUMPY_IDLE_LANES)


def _uncompiled(
    size: Size, at_hand: list[Layout], waste: Callable[[float], float]
) -> Layout | None:
    """A layout for NumPy, unless all processes together have lost half a compilation to it."""
    own = Layout(max(size.length, 8), 16 * -(-size.curves // 16), effort=Effort.NONE)
    seconds = {own: _numpy_seconds(own) + _TRACING_SECONDS} | {
        layout: _numpy_seconds(layout)
        for layout in at_hand
        if layout.effort == Effort.NONE
        and layout.width >= size.length
        and layout.lanes >= size.curves
    }
    chosen = min(seconds, key=seconds.__getitem__)
    most = _COMPILING_SECONDS / 2
    return chosen if seconds[chosen] < most and waste(seconds[chosen]) < most else None


def thrifty_plan(
    plan: Plan,
    size: Size,
    demand: Demand,
    at_hand: list[Layout],
    lose: Callable[[float], float],
    waste: Callable[[float], float],
) -> Plan:
    """Make do with code that is at hand, or with none, or with some that others can share, until
    the time that this has lost would have paid for better.

    `lose` adds to the seconds lost by compiled code, and `waste` to those by NumPy. Both return
    the total.
    """
    best = plan.layout._replace(sharing=min(plan.layout.sharing, size.sharing))
    least = _seconds(best, size, demand)

    def serves(layout: Layout, slack: float) -> bool:
        # Draws are the same at any width up to here.
        fits = size.length <= layout.width <= max(best.width, _WIDEST_REUSED)
        fast = _seconds(layout, size, demand) <= 1.25 * least + slack
        return fits and fast and layout.sharing <= size.sharing

    slack = _COMPILING_SECONDS / 2 if size.in_groups else _UNNOTICED_SECONDS
    usable = [
        layout for layout in at_hand if layout.effort != Effort.NONE and serves(layout, slack)
    ]
    small = size.curves * size.length <= WORTH_COMPILING
    may_skip = small and not size.in_groups and demand.in_numpy and READABLE_JAX and not usable
    if may_skip and (uncompiled := _uncompiled(size, at_hand, waste)):
        return plan._replace(layout=uncompiled, calls_per_task=1)
    if not usable and (size.in_groups or small):
        general = _general(best, size, demand)
        options = general, general._replace(effort=Effort.FULL)
        usable = [layout for layout in options if serves(layout, slack)][:1]
    chosen = min(usable, key=lambda layout: _seconds(layout, size, demand), default=best)
    lost = _seconds(chosen, size, demand) - 1.25 * least
    if lost > 0 and (total := lose(lost)) > _COMPILING_SECONDS:
        chosen, _ = best, lose(-total)
    return with_tasks(plan._replace(layout=chosen), size.curves, demand)


def thrifty_accelerator_plan(plan: Plan, size: Size, demand: Demand, at_hand: list[Layout]) -> Plan:
    """There, compiling costs as much as fitting millions of points of padding."""
    sharing = Sharing.NOTHING if size.in_groups else min(plan.layout.sharing, size.sharing)
    best = plan.layout._replace(sharing=sharing)

    def points(layout: Layout) -> int:
        # A call that leaves the device idle takes about as long as one that fills it.
        lanes = max(layout.lanes, BUSY_ACCELERATOR // 8)
        return -(-size.curves // layout.lanes) * lanes * layout.width * demand.copies

    usable = [
        layout
        for layout in at_hand
        if size.length <= layout.width <= max(best.width, _WIDEST_REUSED)
        and layout.sharing <= size.sharing
        and points(layout) <= 1.25 * points(best) + _UNNOTICED_POINTS
    ]
    return with_tasks(
        plan._replace(layout=min(usable, key=points, default=best)), size.curves, demand
    )

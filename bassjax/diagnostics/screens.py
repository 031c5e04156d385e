"""Screen a batch cheaply, and test only the suspect curves, so that clean ones cost little.

All that reads the points runs in NumPy on the host, or under a trace on a card.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bassjax.data.standardise import Rows, is_observation
from bassjax.diagnostics import p_values as tests
from bassjax.diagnostics.p_values import (
    END_POINTS,
    PerCurve,
    Sample,
    Table,
    lone_end,
    spike,
    stands_off,
)
from bassjax.model.assembly import Model, model_of
from bassjax.model.spec import Spec
from bassjax.posterior.fit import FitExtras, Fitted
from bassjax.posterior.moments import AskMoments
from bassjax.results.asking import ask
from bassjax.results.fits import Context, Group
from bassjax.results.scales import never_positive, on_y_scale
from bassjax.support.arrays import (
    AnyArray,
    extremes,
    is_shared,
    is_traced,
    known_true,
    namespace,
    on_host,
    some_curves,
    take,
    where_needed,
    without_repeats,
)
from bassjax.support.missing_codes import is_usual_code, stands_alone


def _sample(group: Group, mean: Table, unit: Table | float = 1, step: Table | float = 0) -> Sample:
    """A sample whose residuals are taken about `mean`, and multiplied by `unit`."""
    xp = namespace(group)
    rows, points, seen = group.rows, group.fitted.points, is_observation(group.rows)
    t, y, noise_sd = (xp.asarray(x, float) for x in (rows.t, rows.y, points.noise_sd))
    t, residual = xp.where(seen, t, np.nan), xp.where(seen, y - points.mean, np.nan) * unit
    y = xp.where(seen, y, np.nan) if mean is points.mean else mean + residual
    # In units of the data, so that no square overflows.
    span, height = (high - low for low, high in map(extremes, (t, y)))
    height = xp.where(height > 0, height, np.nan)[:, None]
    table = Sample(
        t / span[:, None],
        y / height,
        residual / height,
        noise_sd * unit / height,
        xp.square(points.sd / noise_sd),
        xp.broadcast_to(step * unit / height, y.shape),
    )
    return table.in_order()


def sample_of(group: Group) -> Sample:
    """The group must be on y's scale."""
    return _sample(group, group.fitted.points.mean)


def _by_phase(group: Group, spec: Spec) -> Group:
    """The group with each t replaced by its phase in the shortest season."""
    xp = namespace(group)
    rows = group.rows
    length = min(x.length or 0 for x in spec.seasons) if rows.repeat is None else rows.repeat
    return group._replace(rows=rows._replace(t=xp.round(rows.t / length % 1, 6)))


def trend_of(group: Group, context: Context) -> Table:
    """The fitted trend, on the link's scale."""
    if not model_of(context.spec).separable:
        return group.fitted.points.mean
    of_trend = replace(context, spec=replace(context.spec, part="trend"))
    return ask(of_trend, group, None, AskMoments(0)).points.mean


def views_of(group: Group, trend: Table, spec: Spec, by_phase: bool) -> list[Sample]:
    """The samples in which a lone point can stand out. Seasons are taken out, or `by_phase` the
    trend is, since a pattern takes up part of a spike. Under a link, a low count stands out on its
    scale and a high one on y's."""
    model, linear = model_of(spec), group.fitted.points.mean
    shown, link = on_y_scale(group, spec), model.link
    folded = [_by_phase(shown, spec)] if by_phase and "season" in model.separable else []
    if link is None:
        return [_sample(shown, trend), *(_sample(x, linear - trend) for x in folded)]
    sizes = 1 if group.rows.weights is None else group.rows.weights
    step, unit = model.likelihood.per_unit_size / sizes, 1 / link.slope(linear)
    level, mean = (link.inverse(x) for x in (trend, linear))
    return [
        _sample(shown, trend, unit, step),
        _sample(shown, level, link.slope(trend) * unit, step),
        *(_sample(x, mean / level, 1 / level, step) for x in folded),
    ]


DiagnosticValues = dict[str, np.ndarray]

SUSPECT = 0.003
_HIGH_LEVERAGE = 0.7
_ONE_CYCLE = 1.25
_OF_PARTS = ("too_many_jumps", "wrong_shape", "extreme_quantile", "confounded", "covariate")
_SIZES = ("fall", "noise")  # in y's unit, for a fit with a shape
_POINTS_AT_ONCE = 1 << 18
_SUSPECTS_AT_ONCE = 1 / 16  # of a card's chunk. A clean one has fewer, and so takes one turn.


class _Test(NamedTuple):
    screens: dict[str, AnyArray]  # For each value that it gives, the curves that need it.
    run: Callable[[Group], dict[str, PerCurve]]


def _among(chosen: AnyArray, holds: Callable[..., AnyArray], *arrays: AnyArray) -> AnyArray:
    """Which of the chosen curves a condition holds for. The host looks at no others."""
    if known_true(~chosen):
        return chosen
    plain: AnyArray = np.zeros(len(chosen), bool)
    return chosen & where_needed(chosen, holds, arrays, plain)


def _below_zero(group: Group, least: PerCurve, most: PerCurve) -> tuple[AnyArray, AnyArray]:
    """Whether counts have a band below zero, and whether positive values have a fit there."""

    def are_such_counts(y: Table, mean: Table, sd: Table) -> AnyArray:
        return ~xp.any(y % 1 > 0, axis=1) & xp.any(mean < sd, axis=1)

    xp, points, y = namespace(group), group.fitted.points, group.rows.y
    whole = (least >= 0) & (most > 0) & ~(y[:, 0] % 1 > 0)
    return (
        _among(whole, are_such_counts, y, points.mean, points.sd),
        _among(least > 0, lambda mean: (mean < 0).any(axis=1), points.mean),
    )


def _has_ties(t: Table) -> AnyArray:
    """Whether any times are tied: for each curve, or once for all if they share their t."""
    t = without_repeats(t)
    if not known_true(t[:, 1:] >= t[:, :-1]):
        t = namespace(t).sort(t, axis=1)
    return (t[:, 1:] == t[:, :-1]).any(axis=1)


def _first_observations(t: AnyArray, seen: AnyArray) -> AnyArray:
    """The places of each curve's first observations. Ties keep their order, as in a `Sample`."""
    xp = namespace(t, seen)
    order = xp.argsort(t, axis=1, stable=True)
    if known_true((in_order := take(seen, order))[:, :END_POINTS]):
        return order[:, :END_POINTS]
    # Counting is far quicker than sorting each curve's points.
    rank = in_order[:, :-1].cumsum(axis=1, dtype=np.int32)
    places = (rank[:, None] <= np.arange(END_POINTS, dtype=np.int32)[:, None]).sum(axis=2)
    return take(order, places)


def _high_leverage(group: Group, seen: AnyArray, model: Model) -> tuple[AnyArray, AnyArray]:
    """Whether the fit follows an end, and whether any other point: its sd is nearly the noise's."""
    xp, (t, y, *_), points = namespace(group), group.rows, group.fitted.points
    t, share = without_repeats(t), points.sd / points.noise_sd
    inward = [_first_observations(sign * t, seen) for sign in (1, -1)]

    def near_ends(x: Table) -> Table:
        """The rows of the first ends, and then those of the last."""
        both = [take(x, places) for places in inward]
        return xp.concatenate([xp.broadcast_to(x, (len(y), x.shape[1])) for x in both])

    followed = (
        xp.concatenate([take(share, places[:, :1])[:, 0] for places in inward]) > _HIGH_LEVERAGE
    )
    # With a link or a season, `lone_end` judges other values than y.
    if model.link is None and not model.separable and not known_true(~followed):
        given = (near_ends(x).astype(float) for x in (t, y, points.noise_sd))
        followed = _among(followed, stands_off, *given)
    first, last = (xp.arange(y.shape[1]) == places[:, :1] for places in inward)
    return followed.reshape(2, -1).any(axis=0), ((share > 0.9) & (seen & ~(first | last))).any(
        axis=1
    )


def _cycles(rows: Rows, seen: AnyArray) -> PerCurve:
    assert rows.repeat is not None
    first, last = extremes(namespace(rows).where(seen, without_repeats(rows.t), np.nan))
    return (last - first) / rows.repeat[:, 0]


def _far_from_fit(group: Group, n: PerCurve) -> AnyArray:
    """A spike swells the noise that it is measured by, so this asks for little."""
    points, xp = group.fitted.points, namespace(group)
    z = group.rows.y - points.mean
    z /= points.noise_sd
    return (abs(z) > xp.minimum(4, n**0.5 / 2).astype(z.dtype)[:, None]).any(axis=1)


def _lone_points(context: Context, suspects: Group) -> dict[str, PerCurve]:
    """Both tests need the trend, which takes further sweeps where there is a season."""
    trend, least = trend_of(suspects, context), namespace(suspects).minimum
    return {
        test.__name__: reduce(
            least, map(test, views_of(suspects, trend, context.spec, test is spike))
        )
        for test in (lone_end, spike)
    }


def _on_suspects(group: Group, chosen: list[_Test]) -> dict[str, PerCurve]:
    """The tests' values, with NaN for the curves that pass their screens."""
    (count, width), xp = group.rows.y.shape, namespace(group)
    screens = {name: screen for test in chosen for name, screen in test.screens.items()}
    found = {name: xp.full(count, np.nan) for name in screens}
    if is_traced(group):
        # A card needs fixed shapes, so it gives a share of the suspects at a time to every test.
        suspect, size = reduce(or_, screens.values()), max(int(count * _SUSPECTS_AT_ONCE), 1)
        order = jnp.flatnonzero(suspect, size=count)

        def some(turn: jax.Array, found: dict[str, jax.Array]) -> dict[str, jax.Array]:
            curves = lax.dynamic_slice_in_dim(order, turn * size, size)
            suspects = jax.tree.map(lambda x: x.at[curves].get(mode="clip"), group)
            values = {name: x for test in chosen for name, x in test.run(suspects).items()}
            return {name: x.at[curves].set(values[name]) for name, x in found.items()}

        found = lax.fori_loop(0, -(-suspect.sum() // size), some, found)
    else:
        step = max(1, _POINTS_AT_ONCE // width)
        for test in chosen:
            curves = np.flatnonzero(reduce(or_, test.screens.values()))
            for few in (curves[i : i + step] for i in range(0, len(curves), step)):
                values = test.run(some_curves(group, few))
                for name in test.screens:
                    found[name][few] = values[name]
    return {name: xp.where(screen, found[name], np.nan) for name, screen in screens.items()}


def _test_points(given: Group, context: Context, may_tie: bool = True) -> dict[str, PerCurve]:
    """The values of the tests that ran, and each curve's least and greatest y. A row of t, or of
    any other array, may stand for all."""
    model, group, xp = model_of(context.spec), on_y_scale(given, context.spec), namespace(given)
    fitted, wanted, checks = group.fitted, model.checks, group.fitted.checks
    found = dict(zip(("least", "most"), extremes(given.rows.y), strict=True))
    found["never_positive"] = xp.ones(len(fitted.edf)) - never_positive(given, context.spec)
    tied, seen = may_tie and _has_ties(group.rows.t), without_repeats(is_observation(group.rows))
    n, testable = seen.sum(axis=1), ~xp.isnan(fitted.edf)
    # Neighbours in phase are so in time only within one cycle, which cannot fail to repeat.
    several = model.closed and _cycles(group.rows, seen) > _ONE_CYCLE
    found["correlation"] = xp.where(several, 1, checks.correlation)
    dips: AnyArray | bool = False
    if {"counts", "positive"} <= wanted:
        counts, dips = _below_zero(group, found["least"], found["most"])
        found["counts"] = 1.0 - counts
    if group.rows.y.shape[1] <= 4:
        return found

    def of_sample(
        name: str, test: Callable[[Sample], PerCurve], some: Group
    ) -> dict[str, PerCurve]:
        return {name: test(sample_of(on_y_scale(some, context.spec)))}

    noisy = (checks.outliers < SUSPECT) | (checks.changing_noise < SUSPECT)
    screened: dict[str, tuple[AnyArray | bool, Callable[[Sample], PerCurve]]] = {
        "runs": (found["correlation"] < SUSPECT, tests.runs_of_residuals),
        "positive": (dips, tests.never_negative),
        "repeated_rows": (tied, tests.repeated_rows),
        "lack_of_fit": (tied, tests.lack_of_fit),
        "wrong_yerr": (True, tests.wrong_yerr),
        "overdispersed": (True, partial(tests.wrong_yerr, either_way=False)),
        "not_repeating": (several, tests.drifts),
        "interpolation": (fitted.edf > 0.85 * n, tests.unseen_noise),
        "skew": (noisy, tests.skew),
    }
    chosen = [
        _Test({name: testable & screen}, partial(of_sample, name, test))
        for name, (screen, test) in screened.items()
        if name in {"skew", *wanted} and screen is not False
    ]
    ends, spiky = _high_leverage(group, seen, model)
    lone = {"lone_end": ends, "spike": spiky | _far_from_fit(group, n)}
    if screens := {name: testable & x for name, x in lone.items() if name in wanted}:
        chosen.append(_Test(screens, partial(_lone_points, context)))
    return found | _on_suspects(given, chosen)


@dataclass(frozen=True)
class PointTests:
    """The `Check` that a card applies to each chunk of a fit."""

    context: Context
    may_tie: bool  # The tests of replicates take a third of the time to compile.

    @classmethod
    def for_rows(cls, context: Context, rows: Rows) -> "PointTests":
        return cls(context, not is_shared(rows.t) or bool(_has_ties(rows.t).any()))

    def __call__(self, rows: Rows, extras: FitExtras, fitted: Fitted) -> dict[str, AnyArray]:
        return _test_points(Group(rows, fitted, extras.number), self.context, self.may_tie)


def _missing_codes(rows: Rows, most: np.ndarray, least: np.ndarray) -> np.ndarray:
    """A curve's least or greatest value, if it is a usual code and lies far from all the rest."""
    codes = np.full(len(least), np.nan)
    for extreme in (most, least):
        if len(curves := np.flatnonzero(is_usual_code(extreme))):
            some = on_host(some_curves(rows, curves))
            apart = stands_alone(extreme[curves], np.where(is_observation(some), some.y, np.nan))
            codes[curves[apart]] = [float(str(x)) for x in extreme[curves[apart]]]
    return codes


def run_diagnostics(
    group: Group, context: Context, from_card: dict[str, PerCurve] | None = None
) -> DiagnosticValues:
    """Test the residuals of a flat batch. `code` holds the value, `left_out` counts outliers,
    `covariate` counts from 1, and `skew` is NaN unless it matters. With what `PointTests` found on
    a card, the host need not read the points."""
    fitted, ones, given = group.fitted, np.ones(len(group.number)), group.rows
    group = group.without_outliers(context.spec)
    with np.errstate(all="ignore"):
        found = from_card or (_test_points(on_host(group), context) if group.rows.y.size else {})
        values = {name: np.asarray(x) for name, x in (fitted.checks._asdict() | found).items()}
        most, least = (values.pop(name, ones) for name in ("most", "least"))
        left_out = 0 * ones
        if group.rows is not given:
            least, most = map(np.asarray, extremes(np.asarray(given.y)))
            left_out += np.sum(fitted.points.weight == 0, axis=1)
        code = _missing_codes(given, most, least)
        for x in map(np.asarray, given.covariates if given.y.size else ()):
            low, high = map(np.asarray, extremes(np.broadcast_to(x, given.y.shape)))
            code = np.where(np.isnan(code), _missing_codes(given._replace(y=x), high, low), code)
    sound, latent = ~np.isnan(np.asarray(fitted.edf)), fitted.mixture.latent
    of_parts = {
        name: x for part in model_of(context.spec).parts for name, x in part.faults(latent).items()
    }
    of_parts["never_positive"] = values.get("never_positive", ones)

    def p_of(name: str) -> np.ndarray:
        return np.fmin(values.get(name, ones), 1)

    plain = ("counts", "positive", "repeated_rows", "wrong_yerr", "overdispersed", "not_repeating")
    return {
        **{name: values[name].astype(float) for name in fitted.checks._fields},
        **{name: p_of(name) for name in (*plain, "interpolation", "lone_end", "spike")},
        "too_smooth": np.minimum(p_of("lack_of_fit"), np.fmax(p_of("runs"), values["correlation"])),
        "code": code,
        "left_out": left_out,
        "skew": values.get("skew", ones * np.nan),
        **dict.fromkeys(_OF_PARTS, ones),
        **dict.fromkeys(_SIZES, ones * np.nan),
        **{
            name: np.where(sound, x, np.nan if name in _SIZES else 1)
            for name, x in of_parts.items()
        },
    }

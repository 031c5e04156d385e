"""Screen a batch cheaply, and test only the suspect curves: clean ones cost next to nothing."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bassjax.batch.standardise import is_observation
from bassjax.model.assembly import Model, model_of
from bassjax.results.diagnostic_tests import (
    PerCurve,
    Sample,
    Table,
    drifts,
    lack_of_fit,
    never_negative,
    repeated_rows,
    runs_of_residuals,
    skew,
    unseen_noise,
    wrong_yerr,
)
from bassjax.results.fits import Context, Group
from bassjax.results.lone_points import END_POINTS, lone_end, spike, stands_off
from bassjax.results.samples import sample_of, trend_of, views_of
from bassjax.results.scales import never_positive, on_y_scale
from bassjax.support.arrays import AnyArray, some_curves, take, without_repeats
from bassjax.support.missing_codes import is_usual_code, stands_alone

DiagnosticValues = dict[str, PerCurve]

SUSPECT = 0.003
_FOLLOWS = 0.7
_ONE_CYCLE = 1.25
_OF_PARTS = ("too_many_jumps", "wrong_shape", "extreme_quantile", "confounded", "covariate")
_POINTS_AT_ONCE = 1 << 18


def _missing_codes(group: Group, extremes: tuple[PerCurve, PerCurve]) -> PerCurve:
    """A curve's least or greatest value, if it is a usual code and lies far from all the rest."""
    y, codes = np.asarray(group.rows.y), np.full(len(group.number), np.nan)
    for extreme in extremes[::-1]:
        if not len(curves := np.flatnonzero(is_usual_code(extreme))):
            continue
        observed = np.where(is_observation(some_curves(group.rows, curves)), y[curves], np.nan)
        apart = stands_alone(extreme[curves], observed)
        codes[curves[apart]] = [float(str(x)) for x in extreme[curves[apart]]]
    return codes


def _below_zero(group: Group, least: PerCurve) -> tuple[np.ndarray, np.ndarray]:
    """Whether counts have a band below zero, and whether positive values have a fit there."""
    counts, dips = np.zeros((2, len(least)), bool)
    if not (least >= 0).any():
        return counts, dips
    points, y = group.fitted.points, np.asarray(group.rows.y)
    curves = np.flatnonzero((least >= 0) & ~(y[:, 0] % 1 > 0))
    whole = ~np.any(y[curves] % 1 > 0, axis=1) & (np.fmax.reduce(y[curves], axis=1) > 0)
    counts[curves] = whole & np.any(points.mean[curves] < points.sd[curves], axis=1)
    curves = np.flatnonzero(least > 0)
    dips[curves] = np.any(points.mean[curves] < 0, axis=1)
    return counts, dips


def _has_ties(t: Table) -> np.ndarray:
    """For each curve, or once for all."""
    t = np.asarray(without_repeats(t))
    if not (t[:, 1:] >= t[:, :-1]).all():
        t = np.sort(t, axis=1)
    return (t[:, 1:] == t[:, :-1]).any(axis=1)


def _first_observations(t: AnyArray, seen: AnyArray) -> np.ndarray:
    """Their places, in the order of t. Ties keep their order, as in a `Sample`."""
    order = np.argsort(t, axis=1, kind="stable")
    left, places = take(seen, order), []
    if left[:, :END_POINTS].all():
        return order[:, :END_POINTS]
    for _ in range(min(END_POINTS, t.shape[1])):  # far quicker than sorting them all
        places.append(left.argmax(axis=1))
        left[np.arange(len(left)), places[-1]] = False
    return np.take_along_axis(order, np.stack(places, axis=1), axis=1)


def _followed(group: Group, seen: AnyArray, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Whether the fit follows an end, and whether any other point: its sd is nearly the noise's."""
    rows, points = group.rows, group.fitted.points
    t, y, noise_sd = (np.asarray(x) for x in (rows.t, rows.y, points.noise_sd))
    share = np.asarray(points.sd) / noise_sd
    at_an_end, every = np.zeros(len(y), bool), np.arange(len(y))
    for sign in (1, -1):
        inward = _first_observations(sign * without_repeats(t), seen)
        inward = inward.repeat(len(y) // len(inward), axis=0)
        curves = np.flatnonzero(share[every, inward[:, 0]] > _FOLLOWS)
        # With a link or a season, `lone_end` judges other values than y.
        if len(curves) and model.link is None and not model.separable:
            near_end = curves[:, None], inward[curves]
            curves = curves[stands_off(*(x[near_end].astype(float) for x in (t, y, noise_sd)))]
        at_an_end[curves] = True
        share[every, inward[:, 0]] = 0
    return at_an_end, ((share > 0.9) & np.asarray(seen)).any(axis=1)


def _cycles(group: Group, seen: AnyArray) -> PerCurve:
    t = np.where(seen, without_repeats(group.rows.t), np.nan)
    span = np.fmax.reduce(t, axis=1) - np.fmin.reduce(t, axis=1)
    return span / np.asarray(group.rows.repeat)[:, 0]


def _far_from_fit(group: Group) -> np.ndarray:
    """A spike swells the noise that it is measured by, so this asks for little."""
    points, width = group.fitted.points, group.rows.y.shape[1]
    z = np.asarray(group.rows.y) - np.asarray(points.mean)
    z /= np.asarray(points.noise_sd)
    return np.any(np.abs(z, out=z) > min(4, width**0.5 / 2), axis=1)


def _a_few_at_a_time(chosen: np.ndarray, width: int) -> list[np.ndarray]:
    curves, step = chosen.nonzero()[0], max(1, _POINTS_AT_ONCE // max(width, 1))
    return [curves[i : i + step] for i in range(0, len(curves), step)]


def _lone_points(
    group: Group, context: Context, ends: np.ndarray, spiky: np.ndarray
) -> DiagnosticValues:
    """Both tests need the trend, which takes further sweeps where there is a season."""
    p_values = {"lone_end": np.ones(len(ends)), "spike": np.ones(len(ends))}
    for curves in _a_few_at_a_time(ends | spiky, group.rows.y.shape[1]):
        suspects = some_curves(group, curves)
        trend = trend_of(suspects, context)
        for name, test, screen in (("lone_end", lone_end, ends), ("spike", spike, spiky)):
            if (own := screen[curves]).any():
                views = views_of(
                    some_curves(suspects, own), trend[own], context.spec, test is spike
                )
                p_values[name][curves[own]] = np.min([test(view) for view in views], axis=0)
    return p_values


def run_diagnostics(group: Group, context: Context) -> DiagnosticValues:
    """For a flat batch on the host. `code` holds the value, `covariate` counts from 1, and `skew`
    is NaN unless it matters."""
    model = model_of(context.spec)
    given, group, wanted = group, on_y_scale(group, context.spec), model.checks
    fitted, (count, width) = group.fitted, group.rows.y.shape
    checks, sound = fitted.checks, ~np.isnan(fitted.edf)
    testable, ones = sound & (width > 4), np.ones(count)
    diagnostics: DiagnosticValues = {
        name: np.asarray(p, float) for name, p in checks._asdict().items()
    }

    def where(
        screen: np.ndarray | bool, test: Callable[[Sample], PerCurve], rest: float = 1
    ) -> PerCurve:
        p_values = ones * rest
        if screen is not False:
            for curves in _a_few_at_a_time(screen & testable, width):
                p_values[curves] = test(sample_of(some_curves(group, curves)))
        return p_values

    with np.errstate(all="ignore"):
        tied, seen = (
            _has_ties(np.asarray(group.rows.t)),
            without_repeats(is_observation(group.rows)),
        )
        n = np.sum(seen, axis=1)
        # Neighbours in phase are so in time only within one cycle, which cannot fail to repeat.
        several = model.closed and width > 0 and _cycles(group, seen) > _ONE_CYCLE
        diagnostics["correlation"] = np.where(several, 1, diagnostics["correlation"])
        runs = where((diagnostics["correlation"] < SUSPECT) & ("runs" in wanted), runs_of_residuals)
        noisy = (diagnostics["outliers"] < SUSPECT) | (diagnostics["changing_noise"] < SUSPECT)
        ends, spiky = _followed(group, seen, model) if width > 4 else (False, False)
        spiky |= width > 4 and _far_from_fit(group)
        diagnostics |= {"code": ones * np.nan, "counts": ones, "positive": ones}
        if width:
            y = np.asarray(given.rows.y)
            extremes = np.fmin.reduce(y, axis=1), np.fmax.reduce(y, axis=1)
            diagnostics["code"] = _missing_codes(given, extremes)
            if {"counts", "positive"} <= wanted:
                counts, dips = _below_zero(group, extremes[0])
                diagnostics |= {"counts": 1.0 - counts, "positive": where(dips, never_negative)}
        diagnostics |= {
            "repeated_rows": where(tied & ("repeated_rows" in wanted), repeated_rows),
            "wrong_yerr": where("wrong_yerr" in wanted, wrong_yerr),
            "overdispersed": where(
                "overdispersed" in wanted, partial(wrong_yerr, either_way=False)
            ),
            "not_repeating": where(several & ("not_repeating" in wanted), drifts),
            "too_smooth": np.minimum(
                where(tied & ("lack_of_fit" in wanted), lack_of_fit),
                np.fmax(runs, diagnostics["correlation"]),
            ),
            "interpolation": where(
                ("interpolation" in wanted) & (fitted.edf > 0.85 * n), unseen_noise
            ),
            **_lone_points(
                given,
                context,
                ends & testable & ("lone_end" in wanted),
                spiky & testable & ("spike" in wanted),
            ),
            "skew": where(noisy, skew, np.nan),
        }
    of_parts = {
        name: x
        for part in model.parts
        for name, x in part.faults(given.fitted.mixture.latent).items()
    }
    of_parts["never_positive"] = 1.0 - np.asarray(never_positive(given, context.spec))
    diagnostics |= dict.fromkeys(_OF_PARTS, ones)
    return diagnostics | {name: np.where(sound, p, 1) for name, p in of_parts.items()}

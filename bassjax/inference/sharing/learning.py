"""`share=True`: learn a population from a sample of a batch, which may come in parts."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import jax
import numpy as np

from bassjax.configure import PLAIN, configure
from bassjax.data.inputs import Inputs, read_inputs
from bassjax.data.standardise import Rows
from bassjax.data.time_axis import TimeAxis
from bassjax.fitting.batch import prepare
from bassjax.fitting.curves import fit_curves
from bassjax.fitting.noise_choice import with_choice
from bassjax.fitting.sample import sample_from
from bassjax.fitting.setup import Setup
from bassjax.inference.sharing.components import MOST_COMPONENTS, Learner, Shapes
from bassjax.inference.sharing.noise import NoisePattern
from bassjax.inference.sharing.sample import (
    Binned,
    NothingToShare,
    choose,
    evenly,
    gathered,
    on_grid,
    sort_keys,
)
from bassjax.model import corrections
from bassjax.model.assembly import model_of
from bassjax.model.shared_curves import BOTH, COMPONENTS, SEPARATE, SharedCurves
from bassjax.options.settings import Laplace
from bassjax.results.population import Population
from bassjax.support.arrays import is_traced, pad_curves, some_curves

_ROUNDS = 3
_QUICK = Laplace(nodes=2, cross_validate=False)  # for the shapes' λ, which is sought in every round
_MOST_LEFT_OUT = 0.06
_PILOT_CURVES = 128
# What a changing noise level must gain: in all, and at each point, where it is an sd of a tenth.
_CLEAR_LOG_ODDS, _LEAST_GAIN = 3.0, 0.01
# Where a curve was not observed, no evidence can show that it keeps to the components. So a typical
# one has at least these odds for a spline of its own, and one that needs it more than most gets it.
_LEAST_ODDS = 0.2
_LEAST_SPREAD = 0.4  # of the log departures


def _influential(learner: Learner) -> np.ndarray:
    """Curves whose scores are improbable among the others', by Bartlett's χ² for a leverage. Left
    in, a curve with a feature of its own would get a component for it, and then look usual."""
    squares, count = np.sum(learner.scores**2, axis=1), len(learner.scores)
    df = squares.mean()
    statistic = -(count - df / 2) * np.log1p(-np.minimum(squares / count, 1 - 1e-9))
    limit = max(df + 3.1 * np.sqrt(2 * df) + 6, np.quantile(statistic, 1 - _MOST_LEFT_OUT))
    return statistic > limit


def _learner(setup: Setup, data: Binned) -> Learner:
    of_shapes = configure(
        PLAIN | {"yerr": 1, "compute": setup.compute, "progress": False, "settings": _QUICK}
    )

    def find_lambda(values: Shapes, sd: Shapes) -> Shapes:
        # With as many rows every time, all calls share their code.
        known = np.where(sd > 0, values, np.nan)
        y, yerr = (pad_curves(x, 1 + MOST_COMPONENTS) for x in (known, sd))
        fits = fit_curves(of_shapes.with_inputs({"yerr": yerr}), data.t, y)
        return np.nan_to_num(fits.groups[0].fitted.points.log_lambda[: len(values)])

    def learnt(pattern: NoisePattern | None) -> Learner:
        # With one noise level, a feature cannot pass for noise, and so shows in its curve's scores.
        screen = Learner(data, model_of(setup.spec), find_lambda, True, pattern)
        screen.run(1)
        learner = Learner(
            data.of(~_influential(screen)), screen.model, find_lambda, False, screen.pattern
        )
        learner.run(_ROUNDS)
        return learner

    learner, noises = learnt(None), [x.noise for x in (setup.spec.noise_model, *setup.candidates)]
    if "varying" not in noises:
        return learner
    pattern, log_odds = learner.improved_pattern()
    clear = log_odds > _CLEAR_LOG_ODDS + _LEAST_GAIN * learner.data.n.sum()
    return learnt(pattern) if clear or noises[0] == "varying" else learner


def _shared_curves(learner: Learner) -> tuple[SharedCurves, float]:
    """The mean and the components, and the `optimism` of a curve's evidence."""
    dof = np.sum(learner.precision * learner.variance, axis=1)
    kept = learner.clear(2)
    value, slope, ww, ws, ss = (np.array(x)[kept] for x in zip(*learner.states, strict=True))
    t = np.concatenate([[-1], learner.data.t, [2]])
    # Principal axes again, with signs that do not depend on rounding.
    mass = np.pad(np.gradient(learner.data.t), 1)
    turn = np.linalg.svd(value[1:] * np.sqrt(mass), full_matrices=False)[0].T
    turn *= np.where(turn @ value[1:] @ (mass * np.exp(t)) < 0, -1, 1)[:, None]
    value[1:], slope[1:], variance = turn @ value[1:], turn @ slope[1:], ww.copy()
    variance[1:] = turn**2 @ ww[1:]

    sd = np.sqrt(ww.sum(axis=0))
    sd_slope = ws.sum(axis=0) / sd
    speed = np.sqrt(np.maximum(ss.sum(axis=0) - sd_slope**2, 0)) / sd
    phase = np.append(0, np.cumsum(np.diff(t) * 2 / (1 / speed[1:] + 1 / speed[:-1])))
    speed = np.minimum(speed, 2 * np.gradient(phase, t))
    shared = SharedCurves(
        t,
        value,
        slope,
        np.sqrt(variance),
        np.array([[sd, sd_slope], [phase, speed]]),
        len(learner.scores),
        float(np.log(learner.noise_scale)),
        learner.noise_df,
        np.log(np.full(3, 1 / 3)),
        np.array([0.0, 1.0]),
    )
    return shared, float(2 * dof[kept].sum() / shared.count)


def _calibrated(setup: Setup, rows: Rows, shared: SharedCurves, optimism: float) -> SharedCurves:
    """Set the prior weights of the three fits, and the usual departure, from a first fit of some of
    the curves. Those helped to make the shapes, so their evidence is too high: by Akaike's
    argument, by the shapes' degrees of freedom for each curve. `optimism` is twice that, since the
    shapes' λ and their number were chosen on the same curves."""
    t, y, weights, *_ = some_curves(rows, evenly(len(rows.y), _PILOT_CURVES))
    pilot = setup.sharing(Population(shared, TimeAxis(), model_of(setup.spec).link))
    pilot.options["progress"], pilot = False, pilot._replace(trims=False)
    inputs = {} if weights is None else {setup.input_at("weights")[0]: weights}
    fitted = fit_curves(pilot.with_inputs(inputs), t, y).groups[0].fitted
    evidence, departure = (
        np.asarray(fitted.mixture.latent[f"shared_{name}"][:, 0], float)
        for name in ("evidence", "departure")
    )
    telling = np.isfinite(evidence).all(axis=1) & np.isfinite(departure) & (fitted.status == 0)
    penalty = corrections.EVIDENCE_POWER * optimism * (np.arange(3) != SEPARATE)
    evidence, weight = corrections.EVIDENCE_POWER * evidence[telling] - penalty, np.full(3, 1 / 3)
    likelihood = np.exp(evidence - evidence.max(axis=1, keepdims=True))
    for _ in range(200):
        shares = weight * likelihood / (likelihood @ weight)[:, None]
        weight = (shares.sum(axis=0) + 0.1) / (len(shares) + 0.3)
    if telling.any():
        usual_odds = np.exp(np.median(evidence[:, BOTH] - evidence[:, COMPONENTS]))
        weight[BOTH] = max(weight[BOTH], _LEAST_ODDS * weight[COMPONENTS] / max(usual_odds, 1e-6))
    median, high = np.quantile(departure[telling], [0.5, 0.9]) if telling.any() else (3.0, 3.0)
    usual = np.array([median, max((high - median) / 1.28, _LEAST_SPREAD)])
    return replace(shared, log_prior=np.log(weight) - penalty, departure=usual)


def learn(setup: Setup, rows: Rows) -> SharedCurves:
    """Learn what the sample's rows have in common, or raise `NothingToShare`."""
    data, model = on_grid(rows, setup.spec), model_of(setup.spec)
    start, span, seen = data.t[0], np.ptp(data.t), data.weight > 0
    centre, unit, weight_unit = 0.0, 1.0, 1.0
    if model.link is None:
        centre = float(np.mean(data.y[seen]))
        unit = float(np.max(np.abs(data.y[seen] - centre))) or abs(centre) or 1.0
        weight_unit = unit**-2 if model.level.known else float(np.mean(data.weight[seen]))
    scatter = data.scatter / unit / unit / weight_unit
    y, weight = (data.y - centre) / unit * seen, data.weight / weight_unit
    learner = _learner(setup, Binned((data.t - start) / span, y, weight, data.n, scatter))
    shared, optimism = _shared_curves(learner)
    value = unit * shared.value
    value[0] += centre
    # With known errors, this is for later curves that come without any.
    typical = np.mean(np.log(weight[seen])) if model.level.known else 0
    per_weight = -typical if model.level.known else np.log(weight_unit)
    shared = replace(
        shared,
        t=start + span * shared.t,
        value=value,
        slope=unit / span * shared.slope,
        sd=unit * shared.sd,
        error=shared.error * np.array([[unit, unit / span], [1, 1 / span]])[..., None],
        log_noise_variance=cast(float, shared.log_noise_variance + 2 * np.log(unit) + per_weight),
    )
    if learner.pattern is not None:
        (shares, levels), log_variance = learner.pattern
        pattern = np.array([[shares, centre + unit * levels], log_variance])
        shared = replace(shared, noise_pattern=pattern)
    return _calibrated(setup, rows, shared, optimism)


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


def _with_tails_chosen(setup: Setup, rows: Rows) -> Setup:
    """Choose the errors from separate fits. How the noise changes is left to the whole batch."""
    plain = setup.spec.noise_model
    if all(x.errors == plain.errors for x in setup.candidates):
        return setup
    inputs = {} if rows.weights is None else {setup.input_at("weights")[0]: rows.weights}
    separate = setup.sharing(None).with_inputs(inputs)
    found = with_choice(separate, sample_from(prepare(separate, rows.t, rows.y)))
    chosen = plain._replace(errors=found.spec.noise_model.errors)
    others = tuple(x for x in setup.candidates if x.errors == chosen.errors and x != chosen)
    return setup.choosing(chosen)._replace(candidates=others, trims=found.trims)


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
        rows = gathered(sample, chosen)
        shared = learn(setup := _with_tails_chosen(setup, rows), rows)
    except NothingToShare as reason:
        warn(f"each curve was fitted by itself, since nothing can be shared: {reason}")
        return setup.sharing(None)
    return setup.sharing(Population(shared, axes[0], model_of(setup.spec).link))

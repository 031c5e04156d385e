"""`fit`: the one front door."""

import warnings
from collections.abc import Mapping
from typing import Literal

import jax
from numpy.typing import ArrayLike, DTypeLike

from bassjax.configure import configure
from bassjax.data.inputs import Times, Values
from bassjax.data.labels import from_arrays
from bassjax.data.series import by_curve, refuse_unlike_orders
from bassjax.diagnostics.faults import warn_about
from bassjax.fitting.curves import fit_curves
from bassjax.inference.sharing.learning import with_population
from bassjax.options.declared import (
    INPUTS,
    OPTIONS,
    WEIGHTS,
    ErrorsName,
    Lengths,
    LinkName,
    MeshName,
    MethodName,
    ModelName,
    NoiseName,
    Seasons,
    ShapeName,
    covariate_names,
)
from bassjax.options.settings import Compute, Laplace, Priors, Sampler
from bassjax.reading.curves import Curves
from bassjax.results.population import Population
from bassjax.results.result import Result
from bassjax.status import FitWarning
from bassjax.support.arrays import is_traced

_PASSED_ON = OPTIONS.keys() | INPUTS.keys()


def fit(
    t: Times | Curves,
    y: Values | None = None,
    model: ModelName = "sde1",
    method: MethodName = "laplace",
    errors: ErrorsName = "auto",
    noise: NoiseName = "auto",
    weights: Values | None = None,
    yerr: Values | None = None,
    knots: int | None = None,
    key: int | jax.Array | None = None,
    dtype: DTypeLike | None = None,
    *,
    exposure: Values | None = None,
    trials: Values | None = None,
    link: LinkName | None = None,
    jumps: bool = False,
    period: Lengths | None = None,
    season: Lengths | None = None,
    seasons: Seasons | None = None,
    covariates: Mapping[str, Values] | None = None,
    shape: ShapeName | None = None,
    quantile: float | None = None,
    share: bool | Population = False,
    df: float | None = None,
    lam: ArrayLike | Literal["gcv"] | None = None,
    mesh: MeshName = "cubic",
    priors: Priors | None = None,
    settings: Laplace | Sampler | None = None,
    compute: Compute | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit a smooth curve, with its uncertainty, to each series of points.

    Each curve is smoothed hard where it is flat and lightly where it is sharp. Start with `t` and
    `y` alone: the kind of noise is chosen from the data, once for the batch, and a warning says
    when it needs another option. A curve that cannot be fitted gets a `Status` and NaN.

    NumPy arrays, lists and dataframe columns give NumPy results. JAX arrays give JAX results, and
    the call works under `jit`, `vmap` and `grad`. There, state `errors` and `noise`.

    Args:
        t: The times, or any other predictor, shaped (n,) or like y. They may be numbers, dates or
            durations, in any order and with ties. Dates count in days and durations in seconds,
            and a pandas period stands for its start. NaN is padding.
            Or give the curves from `read`, which bring their own y, names and labels.
        y: The values, shaped (n,) or (..., n), or a list of curves of different lengths. NaN, None
            and masked entries are missing, and still get a fitted value and a band.
        model: "sde1" smooths less where the curve is sharp. "oss" is the ordinary smoothing spline,
            equally smooth everywhere. "sde2" adapts to a changing amplitude.
        method: "laplace" is fast. "nuts", "hmc" and "gibbs" are MCMC, and "inla" integrates
            numerically over a few knots.
        errors: How y scatters about the curve: "gaussian"; "trimmed", which is that without
            any clear outliers; or "student" or "cauchy", with heavy tails. "auto" chooses among
            the first three, and `Result.options` says which. For counts, "poisson" or
            "negative_binomial", and for successes out of `trials`, "binomial".
        noise: "constant", "varying" if its variance changes along t, or "correlated" if
            neighbouring errors are alike (autocorrelation). "auto" chooses among them.
        weights: Each point's weight, in proportion to 1/variance. The noise level is still
            estimated. 0 or NaN leaves a point out.
        yerr: Each point's standard error, if it is known. NaN or infinity leaves a point out.
        knots: At how many places the amount of smoothing is set. By default there is one for every
            8 observations, from 25 (fewer on short curves) to 1,025, and 10 for "sde2" and "inla".
        key: The samplers' random seed: a JAX key or an integer. By default 0.
        dtype: float32 or float64, by default y's. Results have this type, unless float32 could not
            hold a float64 y, as with an offset of over 1,000 times its range.
        exposure: Each count's exposure, such as a population or a time. The curve is the rate for
            an exposure of 1. NaN leaves a point out, as does 0 with a count of 0.
        trials: The number of trials behind each binomial count, by default 1. The curve is the
            probability.
        link: "log" keeps the curve positive, even if noise takes some y below 0. Errors for counts
            need no link.
        jumps: Whether to allow sudden shifts in the curve's level. `Result.jumps` lists them.
        period: After how long the curve repeats exactly, for all curves or for each: a number in
            t's unit, a duration, a pandas offset, or text such as "7d", "1mo" or "1y".
        season: The length of a pattern that repeats on top of a trend, and may slowly change. It
            is given as `period` is.
        seasons: Several such patterns, as in `{"week": "7d", "year": "1y"}`.
        covariates: Other variables with a linear effect on y, as in `{"price": price}`. Each is
            shaped (n,) or like y, and NaN leaves a point out. Text or a category gets an effect
            for each level, against the first. See `Result.coefficients`.
        shape: "increasing" or "decreasing", for a monotone curve.
        quantile: Between 0 and 1: fit this quantile of y in place of its mean. The noise may have
            any distribution, and may change along t.
        share: True lets related curves learn from each other, through their mean and principal
            components. An earlier result's `population` uses what that batch has learnt.
        df: The degrees of freedom of Student errors. By default each curve's are estimated, from 3
            to 12.
        lam: For "oss": "gcv" to cross-validate, or λ in Σw(y − f)² + λ∫f″² as in SciPy, for all
            curves or for each. By default λ is inferred.
        mesh: "cubic" is a true cubic spline. "linear" is straight between the points, as in the
            paper.
        priors: A `Priors`, for the paper's priors in place of the defaults, which need no units.
        settings: A `Laplace` for "laplace" and "inla", or a `Sampler` for the others.
        compute: A `Compute`, to choose chunk sizes, threads and devices.
        progress: Whether to show a progress bar. By default it shows at a terminal, after 2 s.

    Returns:
        A `Result`.

    Example:
        Two curves on the same times, and their slopes at t = 0.25:

        >>> import numpy as np
        >>> t = np.linspace(0, 1, 30)
        >>> result = fit(t, [2 * t, 1 - t])
        >>> result.predict([0.25], deriv=1).mean.round(6).tolist()
        [[2.0], [-1.0]]
    """
    given = {name: value for name, value in locals().items() if name in _PASSED_ON}
    curves = t if isinstance(t, Curves) else None
    if isinstance(t, Curves):
        if y is not None:
            raise TypeError(
                "The curves from read have their own y. Give other arguments by keyword."
            )
        if all(given[name] is None for name in WEIGHTS):
            given |= {name: getattr(t, name) for name in WEIGHTS}
        if covariates is None:
            given["covariates"] = t.covariates or None
        y, t = t.y, t.t
    if y is None:
        raise TypeError("fit needs t and y, or the curves from bassjax.read.")
    setup, notes = configure(given), list[str]()
    per_curve = [x for x in setup.inputs if INPUTS[x].per == "curve"]
    names = None if curves is None else curves.names
    setup = setup.with_inputs({x: by_curve(x, setup.inputs[x], names) for x in per_curve})
    weights_name, weights = setup.input_at("weights")
    refuse_unlike_orders(
        {"y": y, "t": t, weights_name: weights}
        | {x: given["covariates"][x] for x in covariate_names(given["covariates"])}
    )
    setup = setup._replace(utc_offsets=curves.utc_offsets if curves else ())
    setup = with_population(setup, lambda: [(t, y, weights)], notes.append)
    for note in notes:
        warnings.warn(f"{note[0].upper()}{note[1:]}.", FitWarning, stacklevel=2)
    fits = fit_curves(setup, t, y, diagnose=True)
    if curves is not None:
        fits = fits.named(curves.names).with_axis_labels(curves.axis_labels)
        fits = fits.with_labels(from_arrays(curves.labels))
        fits = fits.with_reading(curves.description.splitlines())
        notes = [*curves.warnings, *notes]
    if notes:
        fits = fits.with_reading([*fits.context.reading, *(f"warning: {x}" for x in notes)])
    if not is_traced(fits):
        warn_about(fits, stacklevel=3)
    return Result(fits)

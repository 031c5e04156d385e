"""`fit`: the one front door."""

import warnings
from collections.abc import Mapping
from typing import Literal

import jax
from numpy.typing import ArrayLike, DTypeLike

from bassjax.batch.inputs import Times, Values
from bassjax.configure import configure
from bassjax.fitting import fit_curves
from bassjax.options.declared import (
    OPTIONS,
    ErrorsName,
    Lengths,
    LinkName,
    MeshName,
    MethodName,
    ModelName,
    NoiseName,
    Seasons,
    ShapeName,
)
from bassjax.options.inputs import INPUTS, WEIGHTS
from bassjax.options.settings import Compute, Laplace, Priors, Sampler
from bassjax.population.from_batch import with_population
from bassjax.reading.curves import Curves
from bassjax.reading.labelling.labels import from_arrays
from bassjax.results.faults import warn_about
from bassjax.results.population import Population
from bassjax.results.result import Result
from bassjax.status import FitWarning
from bassjax.support.arrays import is_traced


def fit(
    t: Times | Curves,
    y: Values | None = None,
    model: ModelName = "sde1",
    method: MethodName = "laplace",
    errors: ErrorsName = "gaussian",
    noise: NoiseName = "constant",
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
    """Fit a Bayesian adaptive smoothing spline to each curve.

    NumPy arrays, lists and dataframe columns give NumPy results. JAX arrays give JAX results, and
    the call works under `jit`, `vmap` and `grad`. A curve that cannot be fitted gets a status and
    NaN, and leaves the others untouched.

    Args:
        t: Shape (n,), or y's shape. Numbers, dates or durations, in any order. NaN is padding.
            Or the curves from `read`, which bring their own y, names, labels and errors.
        y: Shape (n,) or (..., n), or a list of curves of different lengths. NaN is a missing
            value, which still gets a mean and a band.
        model: "sde1" or "sde2", the two adaptive splines, or "oss", the ordinary one.
        method: "laplace" (fast), "inla" (few knots), "nuts" (the reference) or "gibbs".
        errors: "gaussian", or "student" or "cauchy" to resist outliers. For counts, "poisson",
            "negative_binomial" or "binomial".
        noise: "constant", "varying" for a noise level that is a smooth curve of its own, or
            "correlated" where neighbouring errors are alike (autocorrelation).
        weights: Relative precisions. The noise level is still estimated. 0 leaves a point out.
        yerr: Known standard errors.
        knots: How many knots log λ has. By default it follows the number of observations.
        key: A JAX key or an integer, for the samplers. By default 0.
        dtype: float32 or float64. By default y's.
        exposure: What each count was counted over. The curve is the rate for an exposure of 1.
        trials: What each binomial count is out of, by default 1. The curve is the probability.
        link: "log" keeps the curve positive, whatever the sign of y. Counts choose their own.
        jumps: Whether the curve may jump. See `Result.jumps`.
        period: After how long the curve repeats exactly, for all curves or for each: a number in
            t's unit, a duration, a pandas offset, or text such as "7d", "1mo" or "1y".
        season: The same for a pattern that repeats on top of a trend, and may slowly change.
        seasons: Several such patterns, as in `{"week": "7d", "year": "1y"}`.
        covariates: Values at each point by name, each given as `weights` would be, with a linear
            effect in each curve. NaN leaves a point out. See `Result.coefficients`.
        shape: "increasing" or "decreasing", for a curve that cannot fall, or rise.
        quantile: Between 0 and 1: fit this quantile of y in place of its mean. The noise may have
            any distribution, and may change along t.
        share: True learns the batch's mean curve and principal components, and fits each curve
            with their help. `result.population` in its place fits further curves with those.
        df: The degrees of freedom of Student errors. By default each curve's own, from 3 to 12.
        lam: For "oss": "gcv", or λ in Σw(y - f)² + λ∫f''², one for all curves or one for each.
        mesh: "cubic", the exact spline, or "linear", the paper's finite elements.
        priors: The paper's priors, in place of the unit-free defaults.
        settings: A `Laplace` for "laplace" and "inla", or a `Sampler` for "nuts" and "gibbs".
        compute: Chunks, threads and devices.
        progress: Whether to show a progress bar. By default, on long work at a terminal.

    >>> import numpy as np
    >>> t = np.linspace(0, 1, 30)
    >>> result = fit(t, [2 * t, 1 - t])
    >>> result.predict([0.25], deriv=1).mean.round(6).tolist()
    [[2.0], [-1.0]]
    """
    given = {name: value for name, value in locals().items() if name in OPTIONS | INPUTS}
    curves = t if isinstance(t, Curves) else None
    if isinstance(t, Curves):
        if y is not None:
            raise TypeError("The curves from read bring their own y. Name the other arguments.")
        if all(given[name] is None for name in WEIGHTS):
            given |= {name: getattr(t, name) for name in WEIGHTS}
        if covariates is None:
            given["covariates"] = t.covariates or None
        y, t = t.y, t.t
    if y is None:
        raise TypeError("fit needs t and y, or the curves from bassjax.read.")
    setup, notes = configure(given), list[str]()
    setup = setup._replace(utc_offsets=curves.utc_offsets if curves else ())
    setup = with_population(setup, lambda: [(t, y, setup.input_at("weights")[1])], notes.append)
    for note in notes:
        warnings.warn(f"{note[0].upper()}{note[1:]}.", FitWarning, stacklevel=2)
    fits = fit_curves(setup, t, y)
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

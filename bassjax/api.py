"""`fit`: the one front door."""

import inspect
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from bassjax.batch.arrays import AnyArray, is_traced, key_bits, namespace, on_host, over_flat_batch
from bassjax.batch.inputs import read_inputs, result_dtype
from bassjax.batch.plan import Compute
from bassjax.batch.progress import progress_bar
from bassjax.batch.run import Advance, map_curves
from bassjax.batch.standardise import Rows
from bassjax.inference.settings import Laplace, Method, Sampler
from bassjax.model.spec import Priors, Spec
from bassjax.options import instance_or_default, make_method, make_spec
from bassjax.posterior.checks import warn_about
from bassjax.posterior.fitting import FinishFit, FitExtras, FitJob, Fitted
from bassjax.posterior.queries import Context, Group
from bassjax.posterior.result import Result, as_jax
from bassjax.status import Status


def fit(
    t: Any,
    y: Any,
    model: str = "sde1",
    method: str = "laplace",
    errors: str = "gaussian",
    noise: str = "constant",
    weights: Any = None,
    yerr: Any = None,
    knots: int | None = None,
    key: Any = None,
    dtype: Any = None,
    *,
    df: float | None = None,
    lam: Any = None,
    mesh: str = "cubic",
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
        y: Shape (n,) or (..., n), or a list of curves of different lengths. NaN is a missing
            value, which still gets a mean and a band.
        model: "sde1" or "sde2", the two adaptive splines, or "oss", the ordinary one.
        method: "laplace" (fast), "inla" (few knots), "nuts" (the reference) or "gibbs".
        errors: "gaussian", or "student" or "cauchy" to resist outliers.
        noise: "constant", or "varying" for a noise level that is a smooth curve of its own.
        weights: Relative precisions. The noise level is still estimated. 0 leaves a point out.
        yerr: Known standard errors.
        knots: How many knots log λ has. By default it follows the number of observations.
        key: A JAX key or an integer, for the samplers. By default 0.
        dtype: float32 or float64. By default y's.
        df: The degrees of freedom of Student errors. By default each curve's own, from 3 to 12.
        lam: For "oss": "gcv", or λ in Σw(y - f)² + λ∫f''², one for all curves or one for each.
        mesh: "cubic", the exact spline, or "linear", the paper's finite elements.
        priors: The paper's priors, in place of the unit-free defaults.
        settings: A `Laplace` for "laplace" and "inla", or a `Sampler` for "nuts" and "gibbs".
        compute: Chunks, threads and devices.
        progress: Whether to show a progress bar. By default, on long work at a terminal.

    >>> t = np.linspace(0, 1, 30)
    >>> result = fit(t, [2 * t, 1 - t])
    >>> result.predict([0.25], deriv=1).mean.round(6).tolist()
    [[2.0], [-1.0]]
    """
    result = fit_quietly(**locals())
    if not is_traced(result):
        warn_about(on_host(result.status), on_host(result.checks), stacklevel=3)
    return result


def _log_lambda(lam: Any, batch: tuple[int, ...], dtype: str) -> AnyArray:
    xp = namespace(lam)
    lam = xp.asarray(lam, dtype=float)
    if xp is np and not np.all((lam > 0) & (lam < np.inf)):
        raise ValueError("lam must be positive and finite, or 'gcv'.")
    if lam.shape not in ((), batch):
        raise ValueError(f"lam has shape {lam.shape}. Give one number, or one per curve: {batch}.")
    return xp.broadcast_to(xp.log(lam).astype(dtype), batch)


def check_options(given: dict[str, Any]) -> tuple[Spec, Method, Compute]:
    """What `fit`'s keyword arguments ask for. It raises what `fit` would, without any data."""
    if unknown := sorted(set(given) - set(_DEFAULTS)):
        raise TypeError(f"fit has no option {unknown[0]!r}. It has {', '.join(_DEFAULTS)}.")
    options = _DEFAULTS | given
    named = ("model", "method", "errors", "df", "noise", "knots", "mesh", "priors")
    spec = make_spec(
        **{name: options[name] for name in named},
        has_weights=options["weights"] is not None,
        has_yerr=options["yerr"] is not None,
    )
    method = make_method(spec, options["method"], options["settings"], options["lam"])
    return spec, method, instance_or_default("compute", options["compute"], Compute)


def fit_quietly(t: Any, y: Any, *, numbers: Any = None, **given: Any) -> Result:
    """`fit` without its warnings, for callers that fit one batch in parts.

    `numbers` are the curves' places in the whole batch, which seed their random draws.
    """
    (spec, method, compute), options = check_options(given), _DEFAULTS | given
    weights, yerr, lam, key = (options[name] for name in ("weights", "yerr", "lam", "key"))
    bits = key_bits(0 if key is None else key) if method.samples else None
    traced = is_traced(t, y, weights, yerr, lam, bits)
    inputs = read_inputs(t, y, weights, yerr, options["dtype"], traced)

    batch = (len(inputs.ragged.lengths),) if inputs.ragged else inputs.groups[0].y.shape[:-1]
    total = int(np.prod(batch))
    index = np.asarray(np.arange(total) if numbers is None else numbers, np.uint32).reshape(batch)
    extras = FitExtras(
        None if bits is None else namespace(bits).broadcast_to(bits, (*batch, 2)),
        index,
        _log_lambda(lam, batch, inputs.dtype) if method.penalty == "fixed" else None,
    )
    job, out_dtype, groups = FitJob(spec, method, inputs.dtype), result_dtype(inputs), []

    def fit_flat(flat: tuple[Rows, FitExtras], advance: Advance) -> Fitted:
        finish = FinishFit(flat[0].y.shape[-1], out_dtype)
        fitted = map_curves(job, finish, flat[0], flat[1], compute, advance)
        if not traced and job.dtype == "float32" and np.any(fitted.status == Status.FAILED):
            return map_curves(FitJob(spec, method, "float64"), finish, flat[0], flat[1], compute)
        return fitted

    with progress_bar(total, False if traced else options["progress"]) as advance:
        for i, rows in enumerate(inputs.groups):
            own = jax.tree.map(
                itemgetter(inputs.ragged.members[i] if inputs.ragged else ...), extras
            )
            fitted = over_flat_batch(
                partial(fit_flat, advance=advance), (rows, own), rows.y.shape[:-1]
            )
            groups.append(Group(rows, fitted, own.number))

    chains = method.sampler.chains if method.samples else None
    result = Result(
        tuple(groups), Context(spec, method.name, chains, inputs.axis, compute), inputs.ragged
    )
    first_curve = y[0] if isinstance(y, list | tuple) and y else y
    return (
        as_jax(result) if isinstance(t, jax.Array) or isinstance(first_curve, jax.Array) else result
    )


_DEFAULTS = {name: p.default for name, p in list(inspect.signature(fit).parameters.items())[2:]}

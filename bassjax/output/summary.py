"""A fit in a few lines of words, for its `repr` and its report."""

import math
import textwrap
from collections.abc import Callable, Sequence

import jax
import numpy as np

from bassjax.diagnostics.faults import describe, diagnostics_of, naming, status_sentences
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.options.advice import Use, Wording, as_keyword
from bassjax.results.fits import Context, Fits
from bassjax.support.arrays import is_traced, on_host

_WIDTH = 100


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def sizes_in_words(points: np.ndarray) -> str:
    """Describe a batch's size, from the number of observations in each curve.

    >>> sizes_in_words(np.array([2, 12, 12]))
    '3 curves of 2 to 12 points'
    """
    if not points.size:
        return "0 curves"
    least = f"{points.min():,} to " if points.min() < points.max() else ""
    return f"{counted(points.size, 'curve')} of {least}{counted(int(points.max()), 'point')}"


def model_in_words(context: Context, wording: Wording) -> str:
    """The kind of spline, and the options that were asked for besides."""
    spec = context.spec
    uses = [Use("model", spec.model)] if spec.model == "sde2" else []
    uses += [Use("method", context.method)] if context.method != "laplace" else []
    uses += filter(None, (part.asked_by(spec) for part in model_of(spec).parts[::-1]))
    words = {use: wording(use) for use in uses}
    if spec.covariates:
        words[Use("covariates")] += f" ({', '.join(spec.covariates)})"
    spline = "adaptive spline" if spec.adaptive else "ordinary spline"
    return spline + (f" with {', '.join(words.values())}" if words else "")


def options_of(spec: Spec, asked: Sequence[str], trims: bool) -> dict[str, str]:
    """`trims` says that outliers were left out."""
    model = spec.noise_model
    trims = asked[0] == "trimmed" or (trims and not model.robust)
    return {"errors": "trimmed" if trims else model.errors, "noise": model.noise}


def choice_in_words(
    spec: Spec,
    asked: Sequence[str],
    left_out: np.ndarray,
    which: Callable[[np.ndarray], str],
    wording: Wording,
) -> str:
    """The options that were chosen, and the outliers that were left out of each curve."""
    options = zip(options_of(spec, asked, bool(left_out.any())).items(), asked, strict=True)
    chosen = [wording(Use(*option)) for option, given in options if given == "auto"]
    if left_out.any():
        chosen.append(
            f"leaving out {counted(int(left_out.sum()), 'outlier')} in {which(left_out > 0)}"
        )
    return ", ".join(chosen)


def observations_in(fits: Fits) -> np.ndarray:
    """The number of observations in each curve."""
    return np.ravel(fits.per_curve([np.sum(~np.isnan(x.rows.y), axis=-1) for x in fits.groups]))


def _holds_values(fits: Fits) -> bool:
    """Under a trace, or after `jax.tree.map`, the leaves may be anything."""
    status = fits.groups[0].fitted.status
    is_array = isinstance(status, np.ndarray | np.generic | jax.Array)
    return is_array and not is_traced(fits) and np.issubdtype(status.dtype, np.integer)


def summary_lines(fits: Fits) -> list[str]:
    lines = {"model": model_in_words(fits.context, as_keyword)}
    if not _holds_values(fits):
        return [f"Result of an {lines['model']}"]
    fits, warnings = on_host(fits), list[str]()
    which = naming(fits.names, fits.shape)
    tested = diagnostics_of(fits) if math.prod(fits.shape) else {}
    if tested and (
        chosen := choice_in_words(
            fits.context.spec, fits.context.asked, tested["left_out"], which, as_keyword
        )
    ):
        lines["chose"] = chosen
    if fits.labels:
        lines["labels"] = ", ".join(name for name, _ in fits.labels)
    if fits.has_results.any():
        edf = np.asarray(fits.per_curve([x.fitted.edf for x in fits.groups]))[fits.has_results]
        lines["edf"] = f"{np.median(edf):.3g} effective parameters"
        lines["edf"] += " in the median curve" if edf.size > 1 else ""
    if tested:
        warnings += [f"no sound fit for {x}" for x in status_sentences(fits.status, which)]
        warnings += describe(tested, fits.context.spec, which, as_keyword)
    rows = [*lines.items(), *(("warning", x) for x in warnings or ["none"])]
    return [f"Result: {sizes_in_words(observations_in(fits))}"] + [
        textwrap.fill(text, _WIDTH, initial_indent=f"  {name + ':':9}", subsequent_indent=" " * 11)
        for name, text in rows
    ]

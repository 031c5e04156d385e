"""Which faults a batch's signs point to, the remedy for each, and the warnings that say so."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bassjax.model.spec import Spec
from bassjax.options.advice import MISSING, Advice, Use, Wording, as_keyword
from bassjax.options.declared import COUNTS
from bassjax.results.fits import Fits
from bassjax.results.signs import SUSPECT, Signs, find_signs
from bassjax.status import FitWarning, ResidualWarning, Status
from bassjax.support.arrays import on_host

_FALSE_ALARMS = 0.003  # per test and call, however many curves there are
_COMMON_SHARE, _FEWEST_SUSPECTS = 0.1, 5
_SKEWED = 0.2
_STUDENT, _YERR = Use("errors", "student"), Use("yerr")


class Fault(NamedTuple):
    finding: str  # with a place for the curves
    remedy: Advice
    explains: tuple[str, ...] = ()  # faults whose signs this one also gives


def _for_correlation(spec: Spec) -> Advice:
    correlated, season = Use("noise", "correlated"), Use("season")
    if spec.link != "identity":
        return Advice("the bands may be too narrow. If the cause repeats, give {}", season)
    start = "the fit may follow the noise and its bands be too narrow, so use {}"
    plain = spec.model != "sde2" and not spec.robust
    return Advice(start + " in the default model" * (not plain), correlated)


def _catalogue(spec: Spec, code: str) -> dict[str, Fault]:
    """Causes come before what they explain."""
    if spec.model != "sde1" or spec.knots:
        freer = Advice("{} without {} follows sharp changes", Use("model", "sde1"), Use("knots"))
    elif spec.counts:
        freer = Advice("{} follows steps, and {} a pattern", Use("jumps", True), Use("season"))
    else:
        freer = Advice(
            "give the noise's sd as {}, so that misfit cannot pass for noise. If the runs are "
            "noise, use {}",
            _YERR,
            Use("noise", "correlated"),
        )
    wider = Advice("{} allows for that", Use("errors", "negative_binomial"))
    if spec.errors == "binomial":
        wider = Advice(
            "fit the shares with {}, and the trials as {}",
            Use("errors", "gaussian"),
            Use("weights"),
        )
    resist = Advice("{} resists them", _STUDENT)
    if spec.noise == "correlated":
        resist = Advice(
            "leave them out, or use {} in place of {}", _STUDENT, Use("noise", "correlated")
        )
    symptoms = (
        "too_smooth",
        "interpolation",
        "lone_end",
        "outliers",
        "changing_noise",
        "correlation",
    )
    return {
        "missing_code": Fault(
            f"the value {code} in {{}} looks like a code for missing",
            Advice("if it is one, mark it with {}", Use(MISSING, code)),
            ("wrong_yerr", *symptoms),
        ),
        "repeated_rows": Fault(
            "rows of {} are repeated exactly, which hides the noise",
            Advice("keep one of each"),
            ("wrong_yerr", *symptoms),
        ),
        "wrong_yerr": Fault(
            "the scatter of {} disagrees with the standard errors",
            Advice("give 1/yerr² as {} in place of {}", Use("weights"), _YERR),
            symptoms,
        ),
        "overdispersed": Fault(
            "the counts of {} scatter more than independent events would", wider, symptoms
        ),
        "counts": Fault(
            "the band of {} goes below zero, though y holds only whole numbers from 0",
            Advice(
                "if they are counts, use {}, {} or {}",
                *(Use("errors", name) for name in COUNTS),
            ),
            ("positive", "outliers", "changing_noise"),
        ),
        "positive": Fault(
            "the fit of {} goes below zero, though y never does",
            Advice("{} keeps it positive", Use("link", "log")),
        ),
        "not_repeating": Fault(
            "the residuals of {} drift along t, so it does not repeat exactly",
            Advice("check {}, or give it as {} to allow a trend", Use("period"), Use("season")),
            symptoms,
        ),
        "too_smooth": Fault(
            "the fit of {} is too smooth, as replicates or runs of residuals show", freer, symptoms
        ),
        "interpolation": Fault(
            "the fit of {} passes through the data, so the noise level is unknown",
            Advice("the bands rest on a guess until you give {}", _YERR),
            symptoms,
        ),
        "lone_end": Fault(
            "the fit of {} bends to follow its first or last point alone",
            Advice("if that point is an outlier, leave it out"),
        ),
        "outliers": Fault("the residuals of {} show outliers", resist),
        "changing_noise": Fault(
            "the residuals of {} show a noise level that changes along the curve",
            Advice("{} follows it", Use("noise", "varying")),
        ),
        "correlation": Fault("the residuals of {} show serial correlation", _for_correlation(spec)),
    }


def signs_of(fits: Fits) -> Signs:
    """One value for each curve, flat."""
    flat = on_host(fits).flat()
    return flat.per_curve([find_signs(group, fits.context.spec) for group in flat.groups])


def _flagged(p_values: np.ndarray) -> np.ndarray:
    """The curves worth a warning: extreme for a batch of this size, or suspect in large numbers."""
    suspect = p_values < SUSPECT
    if suspect.sum() >= max(_FEWEST_SUSPECTS, _COMMON_SHARE * suspect.size):
        return suspect
    return p_values < _FALSE_ALARMS / max(p_values.size, 1)


def diagnose(signs: Signs, spec: Spec) -> dict[str, np.ndarray]:
    """For each fault, which curves have it."""
    p_values, found = signs | {"missing_code": 1.0 * np.isnan(signs["code"])}, {}
    skew = signs["skew"][~np.isnan(signs["skew"])]
    # Both remedies would pull a sound fit of skewed data away from its mean. One curve's skew is
    # uncertain, so the batch's counts too.
    skewed = (signs["skew"] > 2 * _SKEWED) | (len(skew) > 0 and np.median(skew) > _SKEWED)
    explained = {"outliers": skewed, "changing_noise": skewed}
    for name, fault in _catalogue(spec, "").items():
        found[name] = _flagged(np.where(explained.get(name, False), 1, p_values[name]))
        # What most curves show, the rest have too.
        covered = found[name] | (2 * found[name].sum() > found[name].size)
        explained |= {other: covered | explained.get(other, False) for other in fault.explains}
    return found


def describe(
    signs: Signs, spec: Spec, which: Callable[[np.ndarray], str], wording: Wording
) -> list[str]:
    """A sentence for each fault that shows. `which` names the curves that a mask picks."""
    codes = signs["code"][~np.isnan(signs["code"])]
    catalogue = _catalogue(spec, repr(float(codes[0])).removesuffix(".0") if len(codes) else "")
    return [
        f"{catalogue[name].finding.format(which(flags))}: {catalogue[name].remedy.worded(wording)}"
        for name, flags in diagnose(signs, spec).items()
        if flags.any()
    ]


def warn_about(fits: Fits, stacklevel: int) -> None:
    """At most one warning for the statuses and one for the faults."""

    def which(flags: np.ndarray) -> str:
        if flags.size == 1:
            return "the curve"
        found = np.argwhere(flags.reshape(fits.shape))[:4].tolist()
        places = [str(p[0] if len(p) == 1 else tuple(p)) for p in found]
        if fits.names is not None:
            places = [repr(fits.names[i]) for i in np.flatnonzero(flags)[:4]]
        listed = ", ".join(places[:3]) + (", ..." if len(places) > 3 else "")
        return f"{flags.sum()} of {flags.size} curves ({listed})"

    status = fits.status
    if codes := [Status(code) for code in np.unique(status) if code]:
        text = "; ".join(f"{which(status == code)}: {code.message}" for code in codes)
        warnings.warn(f"No sound fit for {text}. See result.status.", FitWarning, stacklevel)
    if sentences := describe(signs_of(fits), fits.context.spec, which, as_keyword):
        text = " ".join(f"{x[0].upper()}{x[1:]}." for x in sentences)
        warnings.warn(f"{text} See result.faults.", ResidualWarning, stacklevel)

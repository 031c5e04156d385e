"""Which faults a batch's diagnostics point to, their remedies, and the warnings that say so."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bassjax.data.inputs import impossible_points
from bassjax.diagnostics.screens import SUSPECT, DiagnosticValues, run_diagnostics
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.options.advice import MISSING, Advice, Use, Wording, as_keyword
from bassjax.options.declared import COUNTS
from bassjax.results.fits import Fits
from bassjax.status import FitWarning, ResidualWarning, Status
from bassjax.support.arrays import on_host


def impossible_messages(
    fits: Fits, wording: Wording, written: Callable[[float], str] | None = None
) -> dict[int, str]:
    """A message for each curve with an impossible value, by its place in the flattened batch."""
    messages, context = {}, fits.context
    for i, group in enumerate(fits.groups):
        if Status.IMPOSSIBLE in np.asarray(group.fitted.status):
            for point in impossible_points(group.rows, context.spec):
                place = int(fits.ragged.members[i][point.curve]) if fits.ragged else point.curve
                messages[place] = point.advice((written or context.axis.written)(point.t)).worded(
                    wording
                )
    return dict(sorted(messages.items()))


_FALSE_ALARMS = 0.003  # per test and call, however many curves there are
_COMMON_SHARE, _FEWEST_SUSPECTS = 0.1, 5
_SKEWED = 0.2
_FEWEST_FOR_NOISE, _FALLS = 20, 10  # The second is how many a curve could show by chance.
_STUDENT, _YERR = Use("errors", "student"), Use("yerr")


class Fault(NamedTuple):
    finding: str  # with a place for the curves
    remedy: Advice
    explains: tuple[str, ...] = ()  # faults whose tests this one also fails

    def worded(self, curves: str, wording: Wording) -> str:
        before, _, after = self.finding.rpartition("{}")  # a covariate's name may hold braces
        return f"{before}{curves}{after}: {self.remedy.worded(wording)}"


def _remedies(spec: Spec) -> dict[str, Advice]:
    """The advice for each fault, where a part of the model may know a better remedy."""
    correlated = Use("noise", "correlated")
    narrow = "the fit may follow the noise and its bands be too narrow, so use {}"
    remedies = {
        "too_smooth": Advice(
            "give the noise's sd as {}, so that a poor fit is not taken for noise. If the runs are "
            "noise, use {}",
            _YERR,
            correlated,
        ),
        "overdispersed": Advice("{} allows for that", Use("errors", "negative_binomial")),
        "outliers": Advice("{} resists them", _STUDENT),
        "correlation": Advice(
            narrow + (" in the default model" if spec.model == "sde2" else ""), correlated
        ),
    } | model_of(spec).remedies
    if spec.model != "sde1" or spec.knots:
        adaptive = Use("model", "sde1"), Use("knots")
        remedies["too_smooth"] = Advice("{} without {} follows sharp changes", *adaptive)
    return remedies


def _catalogue(spec: Spec, code: str = "", covariates: str = "") -> dict[str, Fault]:
    """If one problem explains another, only the first is reported, so it comes first here."""
    remedies = _remedies(spec)
    offered = Use("noise", "correlated") in remedies["correlation"].uses
    symptoms = (
        "too_smooth",
        "interpolation",
        "outliers",
        "changing_noise",
        "correlation",
    )
    return {
        "missing_code": Fault(
            f"the value {code} in {{}} looks like a code for missing",
            Advice("if it is one, mark it with {}", Use(MISSING, code)),
            ("wrong_yerr", "lone_end", "spike", *symptoms),
        ),
        "never_positive": Fault(
            "y in {} never rises above zero, or only by its noise, so it has no log",
            Advice("its growth rate is NaN under {}", Use("link", "log")),
            ("lone_end", "spike", *symptoms),
        ),
        "wrong_shape": Fault(
            f"the data of {{}} clearly {'falls' if spec.direction > 0 else 'rises'} somewhere",
            Advice("the fit cannot follow it there under {}", Use("shape", spec.shape)),
            ("lone_end", "spike", "overdispersed", *symptoms),
        ),
        "extreme_quantile": Fault(
            "{} has too few points for this quantile, with under five expected beyond it",
            Advice("the fit and its band are a guess, so take a {} nearer 0.5", Use("quantile")),
        ),
        "confounded": Fault(
            f"the effect of {covariates} in {{}} cannot be told apart from the rest of the curve",
            Advice(
                "it is constant, follows other {} or a season, or is as smooth as a trend. The "
                "whole curve is sound, but not its parts",
                Use("covariates"),
            ),
        ),
        "too_many_jumps": Fault(
            "{} has as many jumps as a fit can hold, so some may be missing",
            Advice("fit shorter stretches separately"),
            symptoms,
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
            "the counts of {} scatter more than independent events would",
            remedies["overdispersed"],
            symptoms,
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
            Advice(
                "check {}, or give it as {} to allow a trend"
                + (". If the drift is noise, use {}" if offered else ""),
                Use("period"),
                Use("season"),
                *([Use("noise", "correlated")] if offered else []),
            ),
            symptoms,
        ),
        "too_smooth": Fault(
            "the fit of {} is too smooth, as replicates or runs of residuals show",
            remedies["too_smooth"],
            symptoms,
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
        "outliers": Fault("the residuals of {} show outliers", remedies["outliers"]),
        "changing_noise": Fault(
            "the residuals of {} show a noise level that changes along the curve",
            Advice("{} follows it", Use("noise", "varying")),
        ),
        "correlation": Fault(
            "the residuals of {} show serial correlation", remedies["correlation"]
        ),
    }


def diagnostics_of(fits: Fits) -> DiagnosticValues:
    """Each test's value for each curve of the flattened batch."""
    if fits.tested is not None:
        return fits.tested
    flat = on_host(fits).flat()
    return flat.per_curve([run_diagnostics(group, fits.context) for group in flat.groups])


def _flagged(p_values: np.ndarray) -> np.ndarray:
    """The curves worth a warning: extreme for a batch of this size, or suspect in large numbers."""
    suspect = p_values < SUSPECT
    if suspect.sum() >= max(_FEWEST_SUSPECTS, _COMMON_SHARE * suspect.size):
        return suspect
    return p_values < _FALSE_ALARMS / max(p_values.size, 1)


def _wrong_shape(diagnostics: DiagnosticValues) -> np.ndarray:
    """A fall is also clear if it would be so in one of the batch's noisiest curves."""
    noise = diagnostics["noise"][~np.isnan(diagnostics["noise"])]
    if len(noise) < _FEWEST_FOR_NOISE:
        return diagnostics["wrong_shape"]
    from scipy.special import ndtr  # half a second to import

    z = diagnostics["fall"] / np.maximum(np.quantile(noise, 0.95), diagnostics["noise"])
    return np.fmin(diagnostics["wrong_shape"], _FALLS * ndtr(-z))


def diagnose(diagnostics: DiagnosticValues, spec: Spec) -> dict[str, np.ndarray]:
    """For each fault, which curves have it."""
    p_values, faults = diagnostics | {"missing_code": 1.0 * np.isnan(diagnostics["code"])}, {}
    p_values["wrong_shape"] = _wrong_shape(diagnostics)
    skew = diagnostics["skew"][~np.isnan(diagnostics["skew"])]
    # Both remedies would pull a sound fit of skewed data away from its mean. One curve's skew is
    # uncertain, so the batch's counts too.
    skewed = (diagnostics["skew"] > 2 * _SKEWED) | (len(skew) > 0 and np.median(skew) > _SKEWED)
    explained = {"outliers": skewed, "changing_noise": skewed}
    for name, fault in _catalogue(spec).items():
        faults[name] = _flagged(np.where(explained.get(name, False), 1, p_values[name]))
        if name == "outliers":  # a huge one shows whatever else is wrong
            faults[name] |= (p_values["spike"] == 0) & ~explained["spike"]
        # What most curves show, the rest have too.
        covered = faults[name] | (2 * faults[name].sum() > faults[name].size)
        explained |= {other: covered | explained.get(other, False) for other in fault.explains}
    return faults


def describe(
    diagnostics: DiagnosticValues, spec: Spec, which: Callable[[np.ndarray], str], wording: Wording
) -> list[str]:
    """A sentence for each fault that shows. `which` names the curves that a mask picks."""
    codes = diagnostics["code"][~np.isnan(diagnostics["code"])]
    others = ("code", "left_out", "skew", "fall", "noise")
    p_values = [_wrong_shape(diagnostics)] + [
        x for name, x in diagnostics.items() if name not in others
    ]
    if not len(codes) and not any((x < SUSPECT).any() for x in p_values):
        return []
    code = repr(float(codes[0])).removesuffix(".0") if len(codes) else ""
    unclear = np.unique(diagnostics["covariate"][diagnostics["confounded"] == 0]).astype(int)
    catalogue = _catalogue(spec, code, " and ".join(repr(spec.covariates[k - 1]) for k in unclear))
    return [
        catalogue[name].worded(which(flags), wording)
        for name, flags in diagnose(diagnostics, spec).items()
        if flags.any()
    ]


def _name_of(place: int, names: Sequence[str] | None, shape: tuple[int, ...]) -> str:
    index = tuple(map(int, np.unravel_index(place, shape)))
    return repr(names[place]) if names else str(index[0] if len(index) == 1 else index)


def naming(names: Sequence[str] | None, shape: tuple[int, ...]) -> Callable[[np.ndarray], str]:
    """A function that words which curves of this batch a mask picks."""

    def which(flags: np.ndarray) -> str:
        if flags.size == 1:
            return "the curve"
        places = [_name_of(i, names, shape) for i in np.flatnonzero(flags)[:4].tolist()]
        listed = ", ".join(places[:3]) + (", ..." if len(places) > 3 else "")
        return f"{flags.sum():,} of {flags.size:,} curves ({listed})"

    return which


def status_sentences(status: np.ndarray, which: Callable[[np.ndarray], str]) -> list[str]:
    return [f"{which(status == x)}: {Status(x).message}" for x in np.unique(status) if x]


def warn_about(fits: Fits, stacklevel: int) -> None:
    """Give at most one warning for the statuses, and one for the faults."""
    status, which = fits.status, naming(fits.names, fits.shape)
    if status.any():
        text = "; ".join(status_sentences(status, which))
        if details := impossible_messages(fits, as_keyword):
            place, message = next(iter(details.items()))
            text += f". In curve {_name_of(place, fits.names, fits.shape)}, {message}"
        warnings.warn(f"No sound fit for {text}. See result.status.", FitWarning, stacklevel)
    if sentences := describe(diagnostics_of(fits), fits.context.spec, which, as_keyword):
        text = " ".join(f"{x[0].upper()}{x[1:]}." for x in sentences)
        warnings.warn(f"{text} See result.faults.", ResidualWarning, stacklevel)

"""What the checks' p-values show, the remedy for each fault, and the warnings that say so."""

import warnings
from typing import NamedTuple

import numpy as np

from bassjax.options.advice import Advice, Use
from bassjax.posterior.checks import Checks
from bassjax.status import FitWarning, ResidualWarning, Status

_FALSE_ALARMS = 0.003  # per test and call, however many curves there are
_SUSPECT, _COMMON_SHARE, _FEWEST_SUSPECTS = 0.003, 0.1, 5


class Fault(NamedTuple):
    sign: str  # what the residuals show
    remedy: Advice


FAULTS = {
    "outliers": Fault("outliers", Advice("{} resists them", Use("errors", "student"))),
    "changing_noise": Fault(
        "a noise level that changes along the curve",
        Advice("{} follows it", Use("noise", "varying")),
    ),
    "correlation": Fault(
        "serial correlation",
        Advice(
            "the fit may follow the noise and its bands be too narrow, so average neighbouring "
            "points, or fix the smoothness with {} and {}",
            Use("model", "oss"),
            Use("lam"),
        ),
    ),
}


def _which(flags: np.ndarray) -> str:
    if flags.size == 1:
        return "the curve"
    places = [str(p[0] if len(p) == 1 else tuple(p)) for p in np.argwhere(flags)[:4].tolist()]
    listed = ", ".join(places[:3]) + (", ..." if len(places) > 3 else "")
    return f"{flags.sum()} of {flags.size} curves ({listed})"


def flagged(p_values: np.ndarray) -> np.ndarray:
    """The curves worth a warning: extreme for a batch of this size, or suspect in large numbers."""
    suspect = p_values < _SUSPECT
    if suspect.sum() >= max(_FEWEST_SUSPECTS, _COMMON_SHARE * suspect.size):
        return suspect
    return p_values < _FALSE_ALARMS / max(p_values.size, 1)


def residual_faults(checks: Checks) -> list[tuple[np.ndarray, Fault]]:
    """Each fault that shows, after the curves that have it."""
    found = [(flagged(np.asarray(p)), FAULTS[name]) for name, p in checks._asdict().items()]
    return [(flags, fault) for flags, fault in found if flags.any()]


def warn_about(status: np.ndarray, checks: Checks, stacklevel: int) -> None:
    """At most one warning for the statuses and one for the residuals."""
    codes = [Status(code) for code in np.unique(status) if code]
    if codes:
        text = "; ".join(f"{_which(status == code)}: {code.message}" for code in codes)
        warnings.warn(f"No sound fit for {text}. See result.status.", FitWarning, stacklevel)
    if faults := residual_faults(checks):
        text = " ".join(
            f"The residuals of {_which(flags)} show {fault.sign}: {fault.remedy}."
            for flags, fault in faults
        )
        warnings.warn(f"{text} See result.checks.", ResidualWarning, stacklevel)

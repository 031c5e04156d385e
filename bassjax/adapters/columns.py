"""A result as plain named arrays."""

from collections.abc import Mapping
from typing import Any

from bassjax.model.spec import Spec
from bassjax.results.fits import PerPoint
from bassjax.results.result import Result, fits_of

_POINT_RESULTS = ("mean", "sd", "lower", "upper", "log_lambda", "noise_sd", "weight")
_CURVE_RESULTS = ("edf", "log_evidence", "status")


def by_name(covariates: Any) -> dict[str, Any]:
    """Where a container has the values, their names are enough."""
    if covariates is None or isinstance(covariates, Mapping):
        return dict(covariates or {})
    return {name: name for name in ([covariates] if isinstance(covariates, str) else covariates)}


def effect_names(spec: Spec) -> tuple[str, ...]:
    """Of the coefficients, which must differ from those of the covariates themselves."""
    return tuple(f"{x}_effect{end}" for x in spec.covariates for end in ("", "_lower", "_upper"))


def point_results(spec: Spec) -> tuple[str, ...]:
    return _POINT_RESULTS + ("trend",) * bool(spec.covariates)


def curve_results(spec: Spec) -> tuple[str, ...]:
    return _CURVE_RESULTS + ("unusual", "scores") * spec.share + effect_names(spec)


def as_columns(result: Result, level: float, names: tuple[str, ...]) -> dict[str, PerPoint]:
    made, effects = dict[str, PerPoint](), effect_names(fits_of(result).context.spec)
    if "lower" in names:
        made |= result.band(level)._asdict()
    if "trend" in names:
        made["trend"] = result.predict(part="trend").mean
    if set(effects) & set(names):
        made |= zip(effects, result.coefficients(level).values(), strict=True)
    return {name: made[name] if name in made else getattr(result, name) for name in names}

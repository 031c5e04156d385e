"""Check the options of `fit`, and turn them into a model and a method."""

from collections.abc import Sequence
from typing import Any

from bassjax.inference.settings import Laplace, Method, Sampler, is_count
from bassjax.model.spec import Priors, Spec, is_positive

STUDENT_DF = 4.0
DENSE_KNOTS = 10  # the default where the Hessian is dense
MOST_INLA_KNOTS, MOST_SDE2_KNOTS, MOST_KNOTS = 14, 63, 4096


def _one_of(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def instance_or_default(name: str, value: Any, kind: type) -> Any:
    if value is not None and not isinstance(value, kind):
        raise TypeError(f"{name} must be a bassjax.{kind.__name__}, not {type(value).__name__}.")
    return kind() if value is None else value


def _degrees_of_freedom(errors: str, df: Any) -> float | None:
    _one_of("errors", errors, ("gaussian", "student", "cauchy"))
    if df is None:
        return {"gaussian": None, "student": STUDENT_DF, "cauchy": 1.0}[errors]
    if errors != "student":
        raise ValueError(f"df belongs to errors='student', but errors is {errors!r}.")
    if not is_positive(df):
        raise ValueError(f"df must be a positive number, not {df!r}.")
    return float(df)


def _knots(knots: Any, model: str, method: str) -> int | None:
    if knots is None:
        return DENSE_KNOTS if model == "sde2" or (method == "inla" and model != "oss") else None
    if not is_count(knots, 2) or knots > MOST_KNOTS:
        raise ValueError(f"knots must be a whole number from 2 to {MOST_KNOTS}, not {knots!r}.")
    if model == "oss":
        raise ValueError("model='oss' has one λ, so it takes no knots. Use 'sde1' or 'sde2'.")
    if method == "inla" and knots > MOST_INLA_KNOTS:
        raise ValueError(
            f"method='inla' integrates over every knot, and takes at most {MOST_INLA_KNOTS}, not "
            f"{knots}. For more, use method='laplace'."
        )
    if model == "sde2" and knots > MOST_SDE2_KNOTS:
        raise ValueError(
            f"model='sde2' has a dense Hessian, and takes at most {MOST_SDE2_KNOTS} knots, not "
            f"{knots}. For more, use model='sde1'."
        )
    return int(knots)


def make_spec(
    *,
    model: str,
    method: str,
    errors: str,
    df: Any,
    noise: str,
    knots: Any,
    mesh: str,
    priors: Any,
    has_weights: bool,
    has_yerr: bool,
) -> Spec:
    _one_of("model", model, ("sde1", "sde2", "oss"))
    _one_of("method", method, ("laplace", "inla", "nuts", "gibbs"))
    _one_of("noise", noise, ("constant", "varying"))
    _one_of("mesh", mesh, ("cubic", "linear"))
    priors = instance_or_default("priors", priors, Priors)
    if has_weights and has_yerr:
        raise ValueError(
            "Give weights or yerr, not both: yerr if the standard errors are known, weights if "
            "only their ratios are."
        )
    if has_yerr and (noise == "varying" or priors.tau):
        raise ValueError(
            "yerr fixes the noise, which leaves nothing for noise='varying' or Priors.tau to "
            "estimate. Pass weights=1/yerr**2 instead."
        )
    spec = Spec(
        model=model,
        mesh=mesh,
        knots=_knots(knots, model, method),
        df=_degrees_of_freedom(errors, df),
        infer_df=errors == "student" and df is None,
        varying_noise=noise == "varying",
        known_noise=has_yerr,
        priors=priors,
    )
    limits = [
        (model == "sde2", "model='sde2'", ("laplace", "inla", "nuts")),
        (spec.df is not None, f"errors={errors!r}", ("laplace", "nuts", "gibbs")),
        (spec.varying_noise, "noise='varying'", ("laplace", "nuts")),
    ]
    for applies, option, offered in limits:
        if applies and method not in offered:
            raise ValueError(
                f"{option} is not offered with method={method!r}, but is with "
                f"{', '.join(map(repr, offered))}."
            )
    return spec


def make_method(spec: Spec, name: str, settings: Any, lam: Any) -> Method:
    penalty = None
    if lam is not None:
        if spec.adaptive or name != "laplace" or spec.df is not None or spec.varying_noise:
            raise ValueError(
                "lam is offered with model='oss', method='laplace', Gaussian errors and constant "
                "noise. Everywhere else λ is inferred."
            )
        if isinstance(lam, str):
            _one_of("lam, if not a positive number,", lam, ("gcv",))
        penalty = "gcv" if isinstance(lam, str) else "fixed"
    label = f"With method={name!r}, settings"
    if name in ("nuts", "gibbs"):
        return Method(
            name, Laplace(cross_validate=False), instance_or_default(label, settings, Sampler)
        )
    return Method(name, laplace=instance_or_default(label, settings, Laplace), penalty=penalty)

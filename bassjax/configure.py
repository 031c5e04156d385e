"""Check that the options go together, and turn them into a model and a method."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import islice, product, starmap
from typing import cast

from bassjax.data.categories import Levels, column_names, levels_of
from bassjax.fitting.setup import Setup, seasons_by_name
from bassjax.inference.dispatch import SAMPLERS, Method
from bassjax.model.assembly import model_of
from bassjax.model.spec import NoiseModel, SeasonSpec, Spec
from bassjax.options.advice import OptionError, Use
from bassjax.options.declared import (
    COUNTS,
    INPUTS,
    OPTIONS,
    WEIGHTS,
    FitOptions,
    LinkName,
    MethodName,
    completed,
    covariate_names,
)
from bassjax.options.settings import Laplace, Priors, Sampler
from bassjax.results.population import Population, link_of, noise_varies

PLAIN: dict[str, object] = {"errors": "gaussian", "noise": "constant"}
DENSE_KNOTS = 10  # the default where the Hessian is dense
MOST_INLA_KNOTS, MOST_SDE2_KNOTS = 14, 63
_SDE2_METHODS: tuple[MethodName, ...] = ("laplace", "inla", "nuts", "hmc")
_SDE1, _SDE2, _OSS = (Use("model", name) for name in ("sde1", "sde2", "oss"))
_LAPLACE = Use("method", "laplace")
_DEFAULT_PRIORS = Priors()


def _repeats(options: Mapping[str, object]) -> list[str]:
    given = [name for name in ("period", "season", "seasons") if options[name] is not None]
    if len(given) > 1:
        which = "the first if the curve repeats exactly, the second if it has a trend too"
        which = which if given[0] == "period" else "the second can hold them all"
        raise OptionError(f"Give {{}} or {{}}, not both: {which}.", *map(Use, given[:2]))
    return given


def _knots(options: FitOptions) -> int | None:
    knots, model, method = options["knots"], options["model"], options["method"]
    if knots is None:
        return DENSE_KNOTS if model == "sde2" or (method == "inla" and model != "oss") else None
    if model == "oss":
        raise OptionError(
            "{} has a constant λ, so it takes no {}. Use {} or {}.",
            _OSS,
            Use("knots"),
            _SDE1,
            _SDE2,
        )
    if method == "inla" and knots > MOST_INLA_KNOTS:
        raise OptionError(
            f"{{}} integrates over every knot, and takes at most {MOST_INLA_KNOTS}, not {knots}. "
            "For more, use {}.",
            Use("method", "inla"),
            _LAPLACE,
        )
    if model == "sde2" and knots > MOST_SDE2_KNOTS:
        raise OptionError(
            f"{{}} is slow with many knots, and takes at most {MOST_SDE2_KNOTS}, not {knots}. "
            "For more, use {}.",
            _SDE2,
            _SDE1,
        )
    return int(knots)


def _link(options: FitOptions) -> LinkName:
    errors, link = options["errors"], options["link"]
    offered: tuple[LinkName, ...] = ("identity", "log")
    if errors in COUNTS:
        offered = ("logit" if errors == "binomial" else "log",)
    if link is not None and link not in offered:
        listed = " or ".join(map(repr, offered))
        raise OptionError(
            f"{{}} is not offered with {{}}, which takes {listed}.",
            Use("link", link),
            Use("errors", errors),
        )
    return link or offered[0]


def _shares(options: FitOptions) -> bool:
    share, errors = options["share"], options["errors"]
    if not (isinstance(share, Population) or OPTIONS["share"].accepts(share)):
        raise TypeError(
            f"share must be True, False or a result's population, not {type(share).__name__}."
        )
    if not share:
        return False
    unoffered = {
        Use("errors", errors): errors == "binomial",
        Use("link", "log"): _link(options) == "log" and errors not in COUNTS,
        Use("noise", "correlated"): options["noise"] == "correlated",
        Use("jumps", True): options["jumps"],
        **{Use(name): True for name in _repeats(options)},
    }
    if clash := [use for use, given in unoffered.items() if given]:
        raise OptionError(
            "{} is not offered with {}, but is with independent noise and Gaussian, Student, "
            "Cauchy, Poisson or negative binomial errors.",
            Use("share", True),
            clash[0],
        )
    if isinstance(share, Population) and bool(link_of(share)) != (errors in COUNTS):
        kind = "counts" if link_of(share) else "values that are not counts"
        raise OptionError(
            f"This population is of {kind}, so it cannot fit {{}}.", Use("errors", errors)
        )
    if isinstance(share, Population) and options["noise"] == "varying" and not noise_varies(share):
        text = "This population was learnt with constant noise. Learn it again with {}."
        raise OptionError(text, Use("noise", "varying"))
    return True


def _check_arrays(errors: str, arrays: Collection[str]) -> None:
    size = COUNTS.get(errors)
    for name in arrays:
        if size and name != size:
            raise OptionError("{} takes {}, not {}.", Use("errors", errors), Use(size), Use(name))
        if not size and (takers := [Use("errors", x) for x in COUNTS if COUNTS[x] == name]):
            text = "{} belongs to " + " or ".join(["{}"] * len(takers)) + ", not to {}."
            raise OptionError(text, Use(name), *takers, Use("errors", errors))


def _spec(options: FitOptions, levels: Levels, arrays: Collection[str]) -> Spec:
    _check_arrays(options["errors"], arrays)
    has_weights, has_yerr = "weights" in arrays, "yerr" in arrays
    repeats = _repeats(options)
    seasons = (
        [SeasonSpec(name) for name in seasons_by_name(options["seasons"])]
        if repeats == ["seasons"]
        else []
    )
    if repeats == ["season"] or (repeats == ["period"] and options["noise"] == "correlated"):
        seasons = [SeasonSpec()]
    errors, df, priors = options["errors"], options["df"], options["priors"] or _DEFAULT_PRIORS
    weights, yerr, drifts = Use("weights"), Use("yerr"), repeats in (["season"], ["seasons"])
    if has_weights and has_yerr:
        raise OptionError(
            "Give {} or {}, not both: the second if the standard errors are known, the first if "
            "only their ratios are.",
            weights,
            yerr,
        )
    if has_yerr and (options["noise"] == "varying" or priors.tau):
        raise OptionError(
            "{} fixes the noise, which leaves nothing for {} or Priors.tau to estimate. Pass "
            "{}=1/yerr**2 instead.",
            yerr,
            Use("noise", "varying"),
            weights,
        )
    if df is not None and errors != "student":
        raise OptionError(
            "{} belongs to {}, not to {}.",
            Use("df"),
            Use("errors", "student"),
            Use("errors", errors),
        )
    covariates = covariate_names(options["covariates"])
    return Spec(
        model=options["model"],
        mesh=options["mesh"],
        knots=_knots(options),
        errors=errors,
        df=None if df is None else float(df),
        noise=options["noise"],
        has_yerr=has_yerr,
        priors=priors,
        link=_link(options),
        jumps=bool(options["jumps"]),
        share=_shares(options),
        repeats=None if not repeats else "period" if repeats == ["period"] else "season",
        seasons=tuple(seasons),
        seasons_drift=drifts,
        season_delay=drifts,
        typical_rate_in_gaps=drifts,
        covariates=column_names(covariates, levels),
        levels=levels,
        shape=options["shape"],
        quantile=options["quantile"] and float(options["quantile"]),
        spreads_ties=options["quantile"] is not None,
    )


def _limits(spec: Spec) -> list[tuple[Use, tuple[MethodName, ...]]]:
    """The options that ask for parts of the model, and the methods that each part serves."""
    return [(use, part.methods) for part in model_of(spec).parts if (use := part.asked_by(spec))]


@lru_cache(maxsize=256)  # for a loop of small calls
def _refuse_combinations(spec: Spec, has_lam: bool) -> None:
    errors, noise = Use("errors", spec.errors), Use("noise", spec.noise)
    model_of(spec).refuse_clashes()
    if spec.counts and spec.noise != "constant":
        raise OptionError(
            "{} sets the noise of each count, so it takes no {}. {} allows for more scatter.",
            errors,
            noise,
            Use("errors", "negative_binomial"),
        )
    others = {errors: spec.noise_model.robust, Use("link", "log"): spec.link != "identity"}
    if spec.noise == "correlated" and (clash := [use for use, given in others.items() if given]):
        raise OptionError(
            "{} is not offered with {}, but is with Gaussian errors, {}, {} and {}.",
            noise,
            clash[0],
            Use("period"),
            Use("season"),
            Use("jumps", True),
        )
    if model_of(spec).flat and spec.jumps:
        uses = Use("period"), noise, Use("jumps", True)
        raise OptionError("{}, {} and {} are offered in pairs, but not all together.", *uses)
    limited = [use for use, methods in _limits(spec) if methods == ("laplace",)]
    others = {_SDE2: spec.model == "sde2", Use("mesh", "linear"): spec.mesh == "linear"}
    others[Use("priors")] = spec.priors != _DEFAULT_PRIORS
    others[Use("lam")] = has_lam and (spec.quantile is None or model_of(spec).extended)
    if limited and (clash := [use for use, given in others.items() if given]):
        raise OptionError(
            "{} is not offered with {}, but is with {} or {}, the default mesh and priors, and an "
            "inferred λ.",
            limited[0],
            clash[0],
            _SDE1,
            _OSS,
        )


@lru_cache(maxsize=256)
def _refuse_unoffered(spec: Spec, method: MethodName) -> None:
    limits = [(_SDE2, _SDE2_METHODS)] if spec.model == "sde2" else []
    for use, offered in sorted(limits + _limits(spec), key=lambda limit: len(limit[1])):
        if method not in offered:
            listed = ", ".join(map(repr, offered))
            raise OptionError(
                f"{{}} is not offered with {{}}, but is with {listed}.", use, Use("method", method)
            )


def settings_class(method: object) -> type[Laplace] | type[Sampler]:
    return Sampler if method in SAMPLERS else Laplace


def _method(spec: Spec, options: FitOptions) -> Method:
    name, lam = options["method"], options["lam"]
    _refuse_combinations(spec, lam is not None)
    _refuse_unoffered(spec, name)
    plain = (spec.model, name, spec.errors, spec.noise) == (
        "oss",
        "laplace",
        "gaussian",
        "constant",
    )
    if lam is not None and not plain:
        raise OptionError(
            "{} is offered with {}, {}, Gaussian errors and constant noise. Everywhere else λ is "
            "inferred.",
            Use("lam"),
            _OSS,
            _LAPLACE,
        )
    if isinstance(lam, str):
        OPTIONS["lam"].check("lam", lam)
        if spec.quantile is not None:
            text = "{} needs the residuals of a mean. With {}, give a number or leave it out."
            raise OptionError(text, Use("lam", lam), Use("quantile"))
    needed = settings_class(name)
    settings = options["settings"] or needed()
    if not isinstance(settings, needed):
        raise TypeError(
            f"With method={name!r}, settings must be a bassjax.{needed.__name__}, not "
            f"{type(settings).__name__}."
        )
    if isinstance(settings, Sampler):
        return Method(name, Laplace(cross_validate=False), settings)
    if lam is None:
        return Method(name, settings)
    return Method(name, settings, penalty="gcv" if isinstance(lam, str) else "fixed")


def _stated(
    options: FitOptions, levels: Levels, arrays: list[str], model: NoiseModel
) -> tuple[Spec, Method]:
    options = options | {"errors": model.errors, "noise": model.noise}
    spec = _spec(options, levels, arrays)
    return spec, _method(spec, options)


def _may_choose(options: FitOptions) -> bool:
    """The other methods, a given λ and the paper's priors are for studying the plain model."""
    studied = options["lam"] is not None or options["priors"] not in (None, _DEFAULT_PRIORS)
    return options["method"] == "laplace" and not studied and options["quantile"] is None


def _candidates(options: FitOptions, arrays: list[str], spec: Spec) -> Iterator[NoiseModel]:
    """The other noise models that go with the options, and leave the rest of the model as it is."""
    tails = [spec.errors, *(["student"] if options["errors"] == "auto" else [])]
    chooses_noise = options["noise"] == "auto" and not isinstance(options["share"], Population)
    patterns = [spec.noise, *(["varying", "correlated"] if chooses_noise else [])]
    for model in islice(starmap(NoiseModel, product(tails, patterns)), 1, None):
        with suppress(OptionError):
            other = _stated(options, spec.levels, arrays, model)[0]
            if replace(other, errors=spec.errors, noise=spec.noise) == spec:
                yield model


def configure(given: Mapping[str, object]) -> Setup:
    """What the options and inputs ask for. It raises what `fit` would, without any data: of an
    input, it only matters that it is not None."""
    options = completed({name: x for name, x in given.items() if name not in WEIGHTS})
    arrays = [name for name in WEIGHTS if given.get(name) is not None]
    errors, noise, share = options["errors"], options["noise"], options["share"]
    if noise == "auto":
        noise = "varying" if isinstance(share, Population) and noise_varies(share) else "constant"
        noise = "constant" if "yerr" in arrays else noise
    trims = errors in ("auto", "trimmed")
    levels = levels_of(options["covariates"], covariate_names(options["covariates"]))
    spec, method = _stated(
        options, levels, arrays, NoiseModel("gaussian" if trims else errors, noise)
    )
    may_choose = _may_choose(options)
    if errors == "trimmed" and not may_choose:
        text = "{} needs {}, the default priors, an inferred λ and no {}."
        raise OptionError(text, Use("errors", errors), _LAPLACE, Use("quantile"))
    inputs = {name: given[name] for name in INPUTS if given.get(name) is not None}
    if method.penalty == "gcv":
        del inputs["lam"]
    candidates = tuple(_candidates(options, arrays, spec)) if may_choose else ()
    if not may_choose or (spec.counts and noise == "constant"):
        options = options | {"errors": spec.errors, "noise": spec.noise}
    rest = cast(FitOptions, {name: x for name, x in options.items() if name not in INPUTS})
    return Setup(spec, method, rest, inputs, candidates=candidates, trims=trims and may_choose)

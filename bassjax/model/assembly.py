"""Put a model together from the parts that its options ask for."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.model.core.curve import Scalar
from bassjax.model.core.priors import Prior
from bassjax.model.likelihoods import LIKELIHOODS, Gaussian
from bassjax.model.likelihoods.interface import Likelihood, Link, Log
from bassjax.model.noise import PATTERNS, TAILS
from bassjax.model.noise.interface import (
    EstimatedLevel,
    KnownLevel,
    Noise,
    NoiseLevel,
    Pattern,
    Tails,
)
from bassjax.model.parts import Alternatives, Latent, Part, Reported, Residuals, Update
from bassjax.model.search_settings import DEFAULT_SEARCH, SearchSettings
from bassjax.model.spec import PARTS, USUAL_HARMONICS, Spec
from bassjax.model.terms import TERMS
from bassjax.model.terms.interface import Term
from bassjax.model.terms.phase import LADDER, harmonics_needed
from bassjax.model.terms.season import UNUSED, prefix
from bassjax.model.terms.season_delay import SeasonDelay
from bassjax.options.advice import Advice, OptionError, Use
from bassjax.support.arrays import AnyArray, is_traced, on_host

Role = TypeVar("Role", bound=Part)
_MANY_COLUMNS = 16
_USUAL_CHECKS = {"outliers", "changing_noise", "correlation", "repeated_rows", "lack_of_fit"}
_USUAL_CHECKS |= {"interpolation", "lone_end", "spike", "counts", "positive", "runs"}


@dataclass(frozen=True)
class Model:
    """The classes of the parts, and what is known of them without any data."""

    spec: Spec
    likelihood: type[Likelihood]
    level: type[NoiseLevel]
    tails: type[Tails]
    pattern: type[Pattern]
    terms: tuple[type[Term], ...]

    @property
    def parts(self) -> tuple[type[Part], ...]:
        """Where their remedies differ, a later one wins."""
        return (*self.terms, self.pattern, self.tails, self.level, self.likelihood)

    @cached_property
    def search(self) -> SearchSettings:
        return reduce(lambda search, part: part.tuned(search), self.parts, DEFAULT_SEARCH)

    @cached_property
    def per_point(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.per_point)

    @cached_property
    def per_knot(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.per_knot)

    @property
    def summarised(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.summarised)

    @cached_property
    def checks(self) -> set[str]:
        added = _USUAL_CHECKS.union(*(part.adds_checks for part in self.parts))
        return added.difference(*(part.skips_checks for part in self.parts))

    @property
    def remedies(self) -> dict[str, Advice]:
        return {name: advice for part in self.parts for name, advice in part.remedies.items()}

    @property
    def extended(self) -> bool:
        """Whether it needs the extended sweeps."""
        return bool(self.terms) or self.pattern.extends_sweeps

    @property
    def third_state(self) -> bool:
        delayed = SeasonDelay in self.terms and self.spec.seasons[0].harmonics >= USUAL_HARMONICS
        return delayed or self.pattern.extends_sweeps

    @property
    def heavy(self) -> bool:
        return self.pattern.extends_sweeps or self.column_count > _MANY_COLUMNS

    @property
    def alternative_count(self) -> int:
        return math.prod(part.alternative_count for part in self.parts)

    @property
    def work(self) -> float:
        """About what a point costs, in default fits."""
        if self.extended:
            return 32 if self.pattern.extends_sweeps else 16
        return 1 if self.search.steps == DEFAULT_SEARCH.steps else 4

    @property
    def broadcasts(self) -> bool:
        return all(term.broadcasts for term in self.terms)

    @property
    def column_count(self) -> int:
        return sum(term.column_count(self.spec) for term in self.terms)

    @property
    def fewest_points(self) -> int:
        fewest = min([Term.fewest_points, *(term.fewest_points for term in self.terms)])
        return fewest + len(self.spec.covariates)

    @property
    def has_impossible_values(self) -> bool:
        return self.likelihood.impossible is not Likelihood.impossible

    @property
    def closed(self) -> bool:
        """Whether the spline's end meets its start."""
        return any(term.closes for term in self.terms)

    @property
    def periodic(self) -> bool:
        return any(term.periodic for term in self.terms)

    @property
    def constrained(self) -> bool:
        clipped = self.spec.spreads_ties and self.spec.part == "whole"
        return clipped or any(term.constrains for term in self.terms)

    @property
    def flat(self) -> bool:
        """Whether the spline is a constant."""
        return any(term.flattens for term in self.terms)

    def period(self, repeat: AnyArray | None) -> AnyArray | None:
        """The length after which the whole curve repeats, if it does."""
        return repeat if self.periodic else None

    def sizes_for(
        self, t: AnyArray, y: AnyArray | None, repeat: AnyArray | None
    ) -> np.ndarray | None:
        """How many harmonics each of these curves needs, if it has any and that can be known."""
        if not (self.spec.seasons and t.size) or is_traced(t, repeat):
            return None
        return harmonics_needed(self.spec, *on_host((t, None if is_traced(y) else y, repeat)))

    def sizes_in(self, latent: Latent) -> np.ndarray | None:
        """The same, for curves that were fitted."""
        logs = [latent[f"{prefix(i)}_log_variance"] for i in range(len(self.spec.seasons))]
        if not (logs and logs[0].size) or is_traced(logs):
            return None
        counts = np.stack([np.sum(np.asarray(x)[:, 0] > UNUSED / 2, axis=1) for x in logs], axis=1)
        return np.maximum(counts, LADDER[0])  # a failed fit has NaN

    def rounding(self, rounding: AnyArray, y: AnyArray, observed: AnyArray) -> AnyArray:
        for term in self.terms:
            rounding = term.rounding(rounding, y, observed)
        return rounding

    @property
    def link(self) -> Link | None:
        """The link from the part in question to y's scale. One that is added to the spline is a
        factor there, on the odds for a logit."""
        link = self.likelihood.link
        return link if link is None or self.spec.with_spline else Log()

    @property
    def separable(self) -> list[str]:
        """The parts that can be asked about alone."""
        named = [term.belongs_to for term in self.terms if term.belongs_to != "trend"]
        named += [season.name for season in self.spec.seasons]
        return list(dict.fromkeys(["trend", *named])) if named and not self.periodic else []

    def refuse_other_part(self, part: str) -> None:
        if part == "whole" or part in self.separable:
            return
        if self.separable or part not in PARTS:
            parts = ", ".join(map(repr, ["whole", *self.separable]))
            raise OptionError(f"{{}} must be one of {parts}, not {part!r}.", Use("part"))
        needed = [Use(x) for x in ("season", "covariates") if part in ("trend", x)]
        listed = " or ".join(["{}"] * len(needed))
        raise OptionError(f"{{}} needs a fit with {listed}.", Use("part", part), *needed)

    def refuse_clashes(self) -> None:
        """Between the parts that were asked for, even those that another has displaced."""
        offered = (*LIKELIHOODS, *TAILS, *PATTERNS, *TERMS)
        asked = {part: use for part in offered if (use := part.asked_by(self.spec))}
        uses = [*asked.values(), *([Use("yerr")] if self.spec.has_yerr else [])]
        for part, use in asked.items():
            if clash := [x for x in uses if {x, Use(x.option)} & set(part.refuses)]:
                others = ", ".join(["{}"] * len(part.refuses))
                text = f"{{}} is not offered with {{}}. It goes with any model but these: {others}."
                raise OptionError(text, use, clash[0], *part.refuses)

    def refuse_without_jumps(self) -> None:
        if not self.spec.jumps:
            raise OptionError("This fit has no jumps to list: fit with {}.", Use("jumps", True))

    def on(self, prior: Prior) -> "Parts":
        noise = Noise(self.level(prior), self.tails(prior), self.pattern(prior))
        terms = tuple(term(prior, self.likelihood.link) for term in self.terms)
        return Parts(self.likelihood(prior, noise), noise, terms)


@lru_cache(maxsize=256)
def model_of(spec: Spec) -> Model:
    def chosen(offered: tuple[type[Role], ...], default: type[Role]) -> type[Role]:
        return next((part for part in offered if part.asked_by(spec)), default)

    likelihood = chosen(LIKELIHOODS, Gaussian)
    return Model(
        spec,
        likelihood,
        EstimatedLevel if likelihood.has_noise_level and not spec.has_yerr else KnownLevel,
        chosen(TAILS, Tails),
        chosen(PATTERNS, Pattern),
        tuple(term for term in TERMS if term.asked_by(spec)),
    )


class Parts(NamedTuple):
    """A model's parts, joined to one curve. Each method gathers that of `Part` over them."""

    likelihood: Likelihood
    noise: Noise
    terms: tuple[Term, ...]

    @property
    def each(self) -> tuple[Part, ...]:
        return (*self.terms, *self.noise, self.likelihood)

    @property
    def columns(self) -> dict[Term, slice]:
        """The slice of the columns that belongs to each term."""
        edges = accumulate((term.column_count(term.spec) for term in self.terms), initial=0)
        return {term: slice(*ends) for term, ends in zip(self.terms, pairwise(edges), strict=True)}

    def start(self) -> Latent:
        return {name: x for part in self.each for name, x in part.start().items()}

    def for_first_scan(self, latent: Latent) -> Latent:
        return reduce(lambda latent, part: part.for_first_scan(latent), self.each, latent)

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        """All parts step from the same values."""
        updates = [
            x.update(latent, _for_columns(residuals, own)) for x, own in self.columns.items()
        ]
        of_noise = self.likelihood.for_noise(latent, residuals)
        updates += [part.update(latent, of_noise) for part in self.noise]
        updates.append(self.likelihood.update(latent, residuals))
        return Update(
            latent | {name: x for update in updates for name, x in update.latent.items()},
            sum(update.noise_shift for update in updates),
            math.prod(update.variance_factor for update in updates),  # type: ignore[arg-type,misc]
        )

    def log_prior(self, latent: Latent) -> Scalar | float:
        return sum(part.log_prior(latent) for part in self.each)

    def log_volume(self) -> Scalar | float:
        return sum(part.log_volume() for part in self.each)

    def _choices(self) -> dict[Part, Alternatives]:
        return {part: given for part in self.each if (given := part.alternatives())}

    def alternatives(self) -> Alternatives | None:
        """Every combination of the parts' own, with the last part's changing fastest."""
        if not (choices := list(self._choices().values())):
            return None
        grids = np.indices([len(choice.log_prior) for choice in choices]).reshape(len(choices), -1)
        pairs = list(zip(choices, grids, strict=True))
        limits = [x[grid] for choice, grid in pairs if (x := choice.roughest_start) is not None]
        return Alternatives(
            {name: x[grid] for choice, grid in pairs for name, x in choice.latent.items()},
            reduce(jnp.add, (choice.log_prior[grid] for choice, grid in pairs)),
            sum(choice.noise_penalty for choice in choices),
            reduce(jnp.minimum, limits) if limits else None,
        )

    def settled(self, latent: Latent, phase: Array, posterior: Array) -> Latent:
        choices = self._choices()
        counts = [len(choice.log_prior) for choice in choices.values()]
        joint = posterior.reshape(*counts, *posterior.shape[1:])
        for axis, part in enumerate(choices):
            others = tuple(i for i in range(len(counts)) if i != axis)
            latent = part.settled(latent, phase, joint.sum(others))
        return latent

    def for_draws(self, latent: Latent, uniform: Array) -> Latent:
        return reduce(lambda latent, term: term.for_draws(latent, uniform), self.terms, latent)

    def reported(self, latent: Latent) -> dict[str, Reported]:
        return {name: x for part in self.each for name, x in part.reported(latent).items()}


def _for_columns(residuals: Residuals, columns: slice) -> Residuals:
    if (scores := residuals.scores) is None:
        return residuals
    coefficients = jax.tree.map(lambda x: x[columns], scores.coefficients)
    return residuals._replace(scores=scores._replace(coefficients=coefficients))

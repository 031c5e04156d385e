"""Patterns that repeat on top of the spline, each with variances that are inferred."""

from dataclasses import replace
from functools import reduce
from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bassjax.linalg.columns import side_by_side
from bassjax.model.curve import Scalar
from bassjax.model.links import Link
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.priors import Prior
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import InPart, Regressors, Sampling, Term
from bassjax.model.terms.one_season import OneSeason, columns_of, prefix
from bassjax.model.terms.phase import clock_time, season_lengths, turns
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray


class Season(Term):
    belongs_to, broadcasts = "season", True

    def __init__(self, prior: Prior, link: Link | None) -> None:
        super().__init__(prior, link)
        self._each = [OneSeason(self.spec, self.curve, i) for i in range(len(self.spec.seasons))]

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        if not spec.seasons:
            return None
        return Use(str(spec.repeats) if spec.seasons[0].name == "season" else "seasons")

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        """A start at interpolation would win just by making the first variances negligible."""
        roughest = min(search.roughest_start, -3.0)
        return replace(search, steps=max(search.steps, 4), roughest_start=roughest)

    @staticmethod
    def prepared(sampling: Sampling) -> dict[str, AnyArray]:
        spec, arrays = sampling.spec, {}
        for i, length in enumerate(season_lengths(spec, sampling.repeat)):
            time, stretch = clock_time(spec, sampling.t, length, spec.seasons[i].in_months)
            arrays[f"{prefix(i)}_phase"] = 2 * np.pi * turns(time, sampling.observed, length)[1]
            arrays[f"{prefix(i)}_length"] = (length / sampling.spacing)[:, 0]
            if stretch is not None:
                arrays[f"{prefix(i)}_stretch"] = stretch
        return arrays

    @staticmethod
    def column_count(spec: Spec) -> int:
        return sum(columns_of(spec, i) for i in range(len(spec.seasons)))

    def _split(self, values: Array) -> list[Array]:
        """Of all the columns, by season."""
        edges = accumulate((columns_of(self.spec, x.number) for x in self._each), initial=0)
        return [values[start:stop] for start, stop in pairwise(edges)]

    @property
    def in_question(self) -> bool:
        return self.spec.part in ("whole", "season", *(x.name for x in self._each))

    def start(self) -> Latent:
        return {name: x for season in self._each for name, x in season.start().items()}

    def for_first_scan(self, latent: Latent) -> Latent:
        """The drift's columns are 0 until there is a pattern."""
        drifts = {f"{season.prefix}_drift" for season in self._each}
        return {name: x for name, x in latent.items() if name not in drifts}

    def columns(self, latent: Latent) -> Regressors:
        def at(step: Array) -> Array:
            return side_by_side(*(season.columns(latent, step) for season in self._each))

        return Regressors.of(at, self.curve.per_lane(0))

    def in_part(
        self, latent: Latent, coefficients: Float[Array, " columns"], spline: Regressors
    ) -> InPart:
        """Under a link, the trend takes each season's average level on y's scale. That is
        linearised about the coefficients' mean, so that the parts stay Gaussian."""
        part, link = self.spec.part, self.link

        def at(step: Array) -> Array:
            """The columns, and then the offset."""
            level = spline.value + step * (spline.slope + step / 2 * spline.curvature)
            columns, offset = [], jnp.zeros_like(level)
            for season, mean in zip(self._each, self._split(coefficients), strict=True):
                named, own = part in ("season", season.name), season.columns(latent, step)
                columns.append(named * own)
                if link is not None and (named or part == "trend"):
                    average, rise = season.averaged(latent, step, mean, level, link)
                    sign, level = -1 if named else 1, level + rise
                    columns[-1] += sign * average
                    offset += sign * (rise - jnp.sum(average * mean, axis=1, keepdims=True))
                elif link is not None:
                    level += season.averaged(latent, step, mean, level, link)[1]
            return side_by_side(*columns, offset)

        both = Regressors.of(at, self.curve.per_lane(0))
        return InPart(*(Regressors._make(x[:, s] for x in both) for s in np.s_[:-1, -1:]))

    def finest_detail(self) -> Scalar:
        return reduce(jnp.minimum, (season.finest_detail for season in self._each))

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        if residuals.scores is None or residuals.scores.coefficients is None:
            return Update({})
        mean, variance = residuals.scores.coefficients
        each = zip(self._each, self._split(mean), self._split(1 - variance), strict=True)
        updates = [season.updated(latent, mean, dof, residuals.noise) for season, mean, dof in each]
        return Update({name: x for update in updates for name, x in update.items()})

    def log_prior(self, latent: Latent) -> Scalar:
        return jax.tree.reduce(jnp.add, [latent[f"{x.prefix}_evidence"] for x in self._each])

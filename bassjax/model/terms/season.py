"""Patterns that repeat on top of the spline, each with variances that are inferred.

A season is harmonics, and the drift of their sum in size and in shape.
Each column of drift is a profile, which depends on the phase, times an envelope, which changes
slowly along t.
For the size, the profile is the latest estimate of the pattern. For the shape, it is one of the
first harmonics. The envelopes are a straight line, and the first terms of a random walk's cosine
series, which keep their last value beyond the data.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bassjax.linalg.extended import Columns
from bassjax.linalg.low_rank import combined, side_by_side
from bassjax.model.core.curve import Curve, Points, Scalar
from bassjax.model.core.field import sparse_variance_step, variance_step
from bassjax.model.core.priors import Prior
from bassjax.model.likelihoods.interface import Link
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import USUAL_HARMONICS, Spec
from bassjax.model.terms.interface import InPart, Regressors, Sampling, Term
from bassjax.model.terms.phase import (
    MOST_HARMONICS,
    clock_time,
    lattice,
    own_orders,
    season_lengths,
    turns,
)
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray

Waves = Float[Array, "n 2 harmonics *#lanes"]
UNUSED = -1000.0  # the log variance of a harmonic beyond a curve's own count
_SIZE_TERMS, _SHAPE_TERMS, _SHAPE_HARMONICS = 5, 3, 2
# Which variance each column of drift has: steady growth, wandering size, or wandering shape.
# JAX fails on a 64-bit index that is kept while its 64-bit mode changes.
_DRIFT = np.repeat(
    np.arange(3, dtype=np.int32), [1, _SIZE_TERMS, 2 * _SHAPE_HARMONICS * _SHAPE_TERMS]
)
# How hard the prior pulls each to zero, and their first log, over the noise's variance.
_PULLS, _FIRST_DRIFT = np.array([0.7, 0.9, 1.2]), 2.0


def prefix(number: int) -> str:
    """The start of the names of a season's arrays."""
    return f"season{number + 1}" if number else "season"


def columns_of(spec: Spec, number: int) -> int:
    return 2 * spec.seasons[number].harmonics + spec.seasons_drift * len(_DRIFT)


def _harmonic_prior(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The prior of the harmonics' log variances, for a curve of sd 1: a common size, a power by
    which they fall (2 for a step, 4 for a cubic spline), and a little each."""
    logs = np.log(np.arange(1, count + 1))
    each = 0.8 if count <= USUAL_HARMONICS else 2.0
    return -2 - 6 * logs, 3**2 + 2**2 * np.outer(logs, logs) + each**2 * np.eye(count)


def _flat(x: Array) -> Columns:
    """The cosines come first, and then the sines."""
    return lax.collapse(x, 1, 3)


class OneSeason:
    def __init__(self, spec: Spec, curve: Curve, number: int) -> None:
        self.spec, self.curve, self.number, self.prefix = spec, curve, number, prefix(number)
        self.name, self.count = spec.seasons[number].name, spec.seasons[number].harmonics
        arrays = curve.terms or {}
        phase, self._length = (arrays[f"{self.prefix}_{x}"] for x in ("phase", "length"))
        stretch = arrays.get(f"{self.prefix}_stretch", jnp.ones_like(phase[:1]))
        self._orders = curve.per_lane(np.arange(1, self.count + 1))
        self._frequency = (2 * np.pi * stretch / self._length)[:, None, None] * self._orders
        self._waves = self._waves_at(phase)
        # Where the points fall on m phases, as months do, a harmonic over m/2 is an alias.
        self._lattice = jnp.asarray(lattice(phase.T, curve.observed.T, 2 * self.count + 2))
        own = curve.per_lane(own_orders(spec, number, self.count))
        self._resolved = (self._lattice >= 2 * self._orders) * own

    @property
    def finest_detail(self) -> Scalar:
        return self._length / (2 * max(self.count, USUAL_HARMONICS))

    def _stored(self, log_variance: Array, pattern: Array, drift: Array, evidence: Array) -> Latent:
        """Pad the arrays to one size for all curves, whatever their own harmonics."""
        rest = self.curve.zeros(MOST_HARMONICS - self.count)
        latent = {"log_variance": jnp.concatenate([log_variance, rest + UNUSED])}
        if self.spec.seasons_drift:
            latent |= {"pattern": jnp.hstack([pattern, jnp.stack([rest, rest])]), "drift": drift}
        return {f"{self.prefix}_{name}": x for name, x in (latent | {"evidence": evidence}).items()}

    def start(self) -> Latent:
        zeros = self.curve.zeros
        # Smaller variances would let the trend take the pattern.
        log_variance = zeros() + 7 - 2 * jnp.log(self._orders)
        return self._stored(log_variance, zeros(2, self.count), zeros(3) + _FIRST_DRIFT, zeros())

    def _sd(self, latent: Latent) -> Array:
        return jnp.exp(latent[f"{self.prefix}_log_variance"][: self.count] / 2) * self._resolved

    def _drifts(self, latent: Latent) -> bool:
        return f"{self.prefix}_drift" in latent

    def _waves_at(self, phase: Array) -> Waves:
        angles = phase[:, None] * self._orders
        return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)

    def _profiles(self, latent: Latent, waves: Waves) -> Columns:
        harmonics = _flat(waves * self._sd(latent))
        if not self._drifts(latent):
            return harmonics
        pattern = latent[f"{self.prefix}_pattern"][:, : self.count]
        size = combined(_flat(waves), _flat(pattern[None]).swapaxes(0, 1))
        height = jnp.sqrt(jnp.sum(pattern**2, axis=(0, 1)) + jnp.finfo(waves.dtype).tiny)
        shape = _flat((height * self._resolved * waves)[:, :, :_SHAPE_HARMONICS])
        drift = jnp.hstack([size] * (1 + _SIZE_TERMS) + [shape] * _SHAPE_TERMS)
        return jnp.hstack([harmonics, drift * jnp.exp(latent[f"{self.prefix}_drift"] / 2)[_DRIFT]])

    def _envelopes(self, latent: Latent, step: Array) -> Columns | float:
        if not self._drifts(latent):
            return 1.0
        place = (self.curve.position + step / self.curve.extent)[:, None]
        terms = self.curve.per_lane(np.arange(_SIZE_TERMS + 1))
        walk = jnp.cos(np.pi * terms[1:] * jnp.clip(place, 0, 1)) * (2**0.5 / terms[1:])
        # A change within a season or so would not be one of the pattern.
        slow = jnp.clip(self.curve.extent / self._length - jnp.maximum(terms, 1) - 0.5, 0, 1)
        size = jnp.hstack([12**0.5 * (place - 0.5), walk]) * slow
        shape = jnp.repeat(size[:, 1 : 1 + _SHAPE_TERMS], 2 * _SHAPE_HARMONICS, axis=1)
        return side_by_side(jnp.ones_like(place).repeat(2 * self.count, axis=1), size, shape)

    def pattern_derivatives(self, latent: Latent) -> Iterator[Points]:
        """Yield the first, second and further derivatives in t of the pattern's estimate."""
        pattern = latent[f"{self.prefix}_pattern"][None, :, : self.count]
        while True:
            pattern = self._frequency * jnp.stack([pattern[:, 1], -pattern[:, 0]], axis=1)
            yield jnp.sum(pattern * self._waves, axis=(1, 2))

    def columns(self, latent: Latent, step: Array) -> Columns:
        """A vanishing `step` after each point. Two terms of the series give both derivatives, and
        spare the search a cosine at every step."""
        angle, (cos, sin) = step * self._frequency, jnp.unstack(self._waves, axis=1)
        waves = (1 - angle**2 / 2) * self._waves + angle * jnp.stack([-sin, cos], axis=1)
        return self._profiles(latent, waves) * self._envelopes(latent, step)

    def averaged(
        self, latent: Latent, step: Array, mean: Array, level: Columns, link: Link
    ) -> tuple[Columns, Columns]:
        """Over the phases, with the pattern as it is at each point: the columns, weighted by their
        effect on y, and how far the average of y lies above `level` on the link's scale."""
        places = self.curve.per_lane(np.arange(4 * self.count))
        phases = jnp.where(self._lattice <= 2 * self.count + 1, self._lattice, len(places))
        profiles = self._profiles(latent, self._waves_at(2 * np.pi * places / phases))
        envelopes = self._envelopes(latent, step)
        weighted = jnp.broadcast_to(envelopes * mean, (len(level), *mean.shape))
        linear = level + combined(weighted, profiles.swapaxes(0, 1))
        average, log_effect = link.average(linear, places < phases)
        weights = jax.nn.softmax(log_effect, axis=1, where=places < phases)
        return combined(weights, profiles) * envelopes, average[:, None] - level

    def updated(self, latent: Latent, mean: Array, dof: Array, noise: Scalar) -> Latent:
        """Update it from the coefficients' means and degrees of freedom."""
        both, roughness, log_noise = 2 * self.count, mean**2 / noise, jnp.log(noise)
        squares, dofs = (x[: self.count] + x[self.count : both] for x in (roughness, dof))
        log_variance, evidence = variance_step(
            latent[f"{self.prefix}_log_variance"][: self.count],
            squares,
            dofs,
            *_harmonic_prior(self.count),
            log_noise,
        )
        drift = self.curve.zeros(3)
        if self.spec.seasons_drift:
            before = latent[f"{self.prefix}_drift"]
            belongs = jnp.asarray(np.eye(3)[:, _DRIFT], mean.dtype)
            roughness, dof = (belongs @ x[both:] for x in (roughness, dof))
            drift, more = sparse_variance_step(before, roughness, dof, self.curve.per_lane(_PULLS))
            begun = jnp.any(latent[f"{self.prefix}_pattern"] != 0, axis=(0, 1))
            drift, evidence = jnp.where(begun, drift, before), evidence + jnp.sum(more, axis=0)
        pattern = jnp.stack(jnp.split(mean[:both], 2)) * self._sd(latent)
        return self._stored(log_variance, pattern, drift, evidence)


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
        """Divide the values of all the columns by season."""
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

"""Jumps in the curve's value, as a further variance of its kick in a few gaps.

The search holds each jump in its likeliest gap. Its result is each gap's probability, from which
the mixture's components take jumps by systematic sampling, each at its own `jump_phase`.

A jump's variance is spread over the whole gap. That gives a point inside the mean and variance of
a step whose place is uniform there. A draw takes it all in one place.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bassjax.linalg.sums import running_total
from bassjax.model.curve import Points, Scalar
from bassjax.model.parts import Alternatives, Latent, Residuals, Scores, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import Term
from bassjax.model.terms.jump_search import clear_steps, find_jumps, most_jumps
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray, changes, namespace

_MANY = 3  # clear steps, from which on the search starts with them
_ROUGHEST_START, _FIRST_VARIANCE = -2.5, 100.0
_EXACT = 1e-6  # of a rounding's variance. Less would be lost beside a jump's


class Jumps(Term):
    per_point = ("jump_variance", "jump_probability", "jump_mean")
    alternative_count = 2

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("jumps", True) if spec.jumps else None

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        return replace(search, scenarios=10)

    @staticmethod
    def rounding(rounding: AnyArray, y: AnyArray, observed: AnyArray) -> AnyArray:
        """Rounded values flicker between levels. Changes that all last are exact steps."""
        changed, rank = changes(y, observed) != 0, observed.cumsum(axis=1)
        flickers = (changed & (changes(rank, changed) == 1)).any(axis=1)
        return namespace(flickers, rounding).where(flickers, rounding, _EXACT * rounding)

    @staticmethod
    def faults(latent: Latent) -> dict[str, np.ndarray]:
        """The search is at its limit, or y has more clear steps than that."""
        flags = [np.asarray(latent[x]) > 0.5 for x in ("jump_full", "jump_excess") if x in latent]
        return {"too_many_jumps": 1.0 - np.any(flags, axis=(0, 2))} if flags else {}

    @property
    def _gap(self) -> Points:
        """The length of the gap between observations that each stage lies in; 0 beyond them."""
        curve = self.curve
        lengths = jnp.zeros(len(curve.h) + 1, curve.h.dtype).at[curve.rank].add(curve.h)
        inside = (curve.rank > 0) & ((curve.rank < curve.n) | (curve.period is not None))
        return jnp.where(inside, lengths[curve.rank], 0)

    def _clear_steps(self) -> tuple[Points, Scalar]:
        """Which stages lie in one, and their number. Counts have a known noise, and need none."""
        curve, size = self.curve, len(self.curve.y)
        if curve.size is not None:
            return jnp.zeros(size, bool), curve.zeros()
        places = jnp.where(curve.observed, curve.rank - 1, size)
        y = jnp.zeros_like(curve.y).at[places].set(curve.y, mode="drop")
        steps = clear_steps(jnp.diff(y, append=0), jnp.arange(size) < curve.n - 1, curve.rounding)
        return steps[curve.rank - 1] & (self._gap > 0), jnp.sum(steps, dtype=curve.y.dtype)

    @property
    def _too_many(self) -> Scalar:
        return (self._clear_steps()[1] > most_jumps(self.curve.n - 1)).astype(self.curve.y.dtype)

    def start(self) -> Latent:
        one = self.curve.zeros() + 1
        per_curve = {"jump_allowed": one, "jump_noise": one, "jump_evidence": 0 * one}
        per_curve |= {"jump_full": 0 * one, "jump_excess": self._too_many}
        return per_curve | dict.fromkeys(self.per_point, jnp.zeros_like(self.curve.y))

    def alternatives(self) -> Alternatives:
        """A jump keeps λ high around it, and so looks needed even on a peak that a lower λ would
        serve better. The fit without any is the check on that.

        A spline that follows many steps leaves none of them any evidence. So the search then starts
        with those that are clear, and with a stiffer spline."""
        allowed, (steps, count) = jnp.array([0, 1], self.curve.y.dtype), self._clear_steps()
        many = (allowed > 0) & ((count >= _MANY) | (self.curve.size is not None))
        variance = (many[:, None] & steps).astype(allowed.dtype) * _FIRST_VARIANCE
        return Alternatives(
            {"jump_allowed": allowed, "jump_variance": variance},
            jnp.log(jnp.full_like(allowed, 0.5)),
            roughest_start=jnp.where(many, _ROUGHEST_START, jnp.inf).astype(allowed.dtype),
        )

    def jump_variance(self, latent: Latent) -> Points:
        variance = latent.get("jump_variance")
        if variance is None:
            probability = latent["jump_probability"]
            so_far = running_total(probability * self.curve.observed, self.prior.schedule)
            so_far += latent["jump_phase"]
            taken = jnp.floor(so_far) > jnp.floor(so_far - probability)
            size = latent["jump_mean"] / jnp.where(taken, probability, 1)
            variance = taken * size**2 / latent["jump_noise"]
        share = self.curve.h / jnp.where(self._gap > 0, self._gap, jnp.inf)
        if "jump_place" in latent:
            passed = jnp.floor(jnp.cumsum(share) - latent["jump_place"])
            share = jnp.diff(passed, prepend=-1)
        return variance * share

    def for_draws(self, latent: Latent, uniform: Array) -> Latent:
        return latent | {"jump_place": uniform}

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        if (scores := residuals.scores) is None:
            return Update({})
        before = {
            name: latent[name]
            for name in (*self.per_point, "jump_noise", "jump_evidence", "jump_full")
        }
        return Update(
            lax.cond(
                latent["jump_allowed"] > 0,
                lambda: self._searched(latent, scores, residuals.noise),
                lambda: before,
            )
        )

    def _searched(self, latent: Latent, scores: Scores, noise: Scalar) -> Latent:
        curve, variance = self.curve, latent["jump_variance"]
        opens = curve.observed & (self._gap > 0)
        number = jnp.cumsum(opens, dtype=jnp.int32) - 1

        places = jnp.where(opens, number, len(opens))
        stage = (
            jnp.zeros_like(number)
            .at[places]
            .set(jnp.arange(len(opens), dtype=jnp.int32), mode="drop")
        )
        log_share = jnp.log(jnp.where(opens, self._gap, 1) / curve.extent)
        r, N, v, log_share = (x[stage] for x in (*scores.jumps, variance, log_share))
        real = jnp.arange(len(opens)) <= number[-1]
        jumps = find_jumps(
            r, N, real * v, jnp.where(real, log_share, -jnp.inf), noise, self.prior.schedule
        )
        full = jnp.sum(jumps.variance > 0) >= most_jumps(number[-1] + 1)
        by_stage = (jnp.where(self._gap > 0, x[number], 0) for x in jumps[:3])
        return dict(zip(Jumps.per_point, by_stage, strict=True)) | {
            "jump_noise": noise,
            "jump_evidence": jumps.evidence,
            "jump_full": full.astype(r.dtype),
        }

    def log_prior(self, latent: Latent) -> Scalar:
        return latent["jump_evidence"]

    def settled(self, latent: Latent, phase: Array, posterior: Array) -> Latent:
        rest = {name: x for name, x in latent.items() if name != "jump_variance"}
        return rest | {"jump_phase": phase}

"""Jumps in the curve's value, as a further variance of its kick in a few gaps.

The search holds each jump in its likeliest gap. Its result is each gap's probability, from which
the mixture's components take jumps by systematic sampling, each at its own `jump_phase`.

A jump's variance is spread over the whole gap. That gives a point inside the mean and variance of
a step whose place is uniform there. A draw takes it all in one place.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from bassjax.linalg.loops import running_total
from bassjax.model.curve import Points, Scalar
from bassjax.model.parts import Alternatives, Latent, Residuals, Scores, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import Term
from bassjax.model.terms.jump_search import find_jumps
from bassjax.options.advice import Use


class Jumps(Term):
    per_point = ("jump_variance", "jump_probability", "jump_mean")

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("jumps", True) if spec.jumps else None

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        return replace(search, scenarios=10)

    @property
    def _gap(self) -> Points:
        """The length of the gap between observations that each stage lies in; 0 beyond them."""
        curve = self.curve
        lengths = jnp.zeros(len(curve.h) + 1, curve.h.dtype).at[curve.rank].add(curve.h)
        inside = (curve.rank > 0) & ((curve.rank < curve.n) | (curve.period is not None))
        return jnp.where(inside, lengths[curve.rank], 0)

    def start(self) -> Latent:
        one = self.curve.zeros() + 1
        per_curve = {"jump_allowed": one, "jump_noise": one, "jump_evidence": 0 * one}
        return per_curve | dict.fromkeys(self.per_point, jnp.zeros_like(self.curve.y))

    def alternatives(self) -> Alternatives:
        """A jump keeps λ high around it, and so looks needed even on a peak that a lower λ would
        serve better. The fit without any is the check on that."""
        allowed = jnp.array([0, 1], self.curve.y.dtype)
        return Alternatives({"jump_allowed": allowed}, jnp.log(jnp.full_like(allowed, 0.5)))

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
        before = {name: latent[name] for name in (*self.per_point, "jump_noise", "jump_evidence")}
        return Update(
            lax.cond(
                latent["jump_allowed"] > 0,
                lambda: self._searched(latent["jump_variance"], scores, residuals.noise),
                lambda: before,
            )
        )

    def _searched(self, variance: Points, scores: Scores, noise: Scalar) -> Latent:
        curve = self.curve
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
        by_stage = (jnp.where(self._gap > 0, x[number], 0) for x in jumps[:3])
        return dict(zip(Jumps.per_point, by_stage, strict=True)) | {
            "jump_noise": noise,
            "jump_evidence": jumps.evidence,
        }

    def log_prior(self, latent: Latent) -> Scalar:
        return latent["jump_evidence"]

    def settled(self, latent: Latent, phase: Array, posterior: Array) -> Latent:
        rest = {name: x for name, x in latent.items() if name != "jump_variance"}
        return rest | {"jump_phase": phase}

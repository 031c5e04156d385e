"""Jumps in the curve's value, as a further variance of its kick in a few gaps.

The search for them uses the score r and the curvature N of a jump in each gap.
A gap that holds a jump of variance v would without it have r/(1 - vN) and S = N/(1 - vN), which
give the Bayes factor for a jump there. The same jump might instead lie in a gap nearby. There, the
curvature has fallen from about S to its own N because the two gaps explain the same step, and that
tells their shared curvature: its square is (S - N)(S + 1/v).

Arrays here have a value for each gap between distinct observed times, and then padding.

The search holds each jump in its likeliest gap. Its result is each gap's probability, from which
the mixture's components take jumps by systematic sampling, each at its own `jump_phase`.

A jump's variance is spread over the whole gap. That gives a point inside the mean and variance of
a step whose place is uniform there. A draw takes it all in one place.
"""

import math
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bassjax.backend.loops.schedule import Schedule
from bassjax.linalg.sums import running_total
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.priors import log_gamma
from bassjax.model.parts import Alternatives, Latent, Residuals, Scores, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import Term
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray, changes, namespace

Gaps = Float[Array, " n"]
Count = TypeVar("Count", int, Array)
REACH = 6  # how many gaps to either side a jump's place is in doubt
SIZE_VARIANCE = 4.0  # of the prior. A step in the middle of a curve is two of its sds high
_HOPELESS, _LIKELY = -7.0, -1.0  # log odds
_CLEAR = 3.5  # sds
_MEAN_LOG_SQUARE = -1.27  # of a standard normal


class JumpPosterior(NamedTuple):
    variance: Gaps  # of the jumps that are likelier than not, over the noise's
    probability: Gaps
    mean: Gaps  # the size times the probability
    evidence: Scalar  # what the prior, the sizes and the places add to that of these variances


def _weighed(r: Array, S: Array, noise: Scalar) -> tuple[Array, Array]:
    """A jump's log Bayes factor and its size."""
    size = r / (S + noise / SIZE_VARIANCE)
    return (r * size / noise - jnp.log(1 + S * SIZE_VARIANCE / noise)) / 2, size


def most_jumps(gaps: Count) -> Count:
    return gaps // 12 + 8


def clear_steps(rises: Gaps, real: Array, rounding: Scalar) -> Array:
    """The changes of y that stand far above both their neighbours and the noise. The noise comes
    from their geometric mean, which a few steps hardly move."""
    squares = jnp.where(real, rises**2, 0)
    logs = jnp.sum(jnp.log(squares + 2 * rounding), where=real) / jnp.sum(real, dtype=rises.dtype)
    padded = jnp.pad(squares, 1)
    beside = jnp.maximum(padded[:-2], padded[2:])
    return (squares > _CLEAR**2 * jnp.exp(logs - _MEAN_LOG_SQUARE)) & (squares > 4 * beside)


def _outwards(x: Array) -> Array:
    """The running maximum from the middle of each window."""
    left, right = lax.cummax(x[:REACH], reverse=True), lax.cummax(x[REACH + 1 :])
    return jnp.concatenate([left, x[REACH : REACH + 1], right])


def find_jumps(
    r: Gaps, N: Gaps, v: Gaps, log_share: Gaps, noise: Scalar, schedule: Schedule
) -> JumpPosterior:
    """`log_share` is of the span, in each gap, and -inf where no jump may be."""
    n, held, N = len(r), v > 0, jnp.maximum(N, 0)
    kept = jnp.maximum(1 - v * N, 8 * jnp.finfo(r.dtype).eps)
    # The number of jumps has a geometric prior, so each one found makes another likelier.
    others = jnp.sum(held, dtype=r.dtype) - held
    log_rate = jnp.log((others + 1) / 2)
    odds_here = _weighed(r / kept, N / kept, noise)[0] + log_share + log_rate
    free = jnp.where(held, -jnp.inf, odds_here)
    best = lax.reduce_window(free, -jnp.inf, lax.max, (2 * REACH + 1,), (1,), "SAME")
    tried = held | ((free >= best) & (free > _HOPELESS))

    slots, gaps = most_jumps(n), jnp.arange(n, dtype=jnp.int32)
    # There may not be room for all, so those that are held come first, and then the likely ones.
    slot, taken = jnp.full(n, slots, jnp.int32), jnp.zeros((), jnp.int32)
    for tier in (held, tried & (free > _LIKELY), tried & ~held & (free <= _LIKELY)):
        so_far = taken + running_total(tier.astype(jnp.int32), schedule)
        slot, taken = jnp.where(tier, so_far - 1, slot), so_far[-1]
    slot = jnp.where(slot < most_jumps(jnp.sum(log_share > -jnp.inf)), slot, slots)
    centre = jnp.full(slots, n, jnp.int32).at[slot].set(gaps, mode="drop")
    steps = jnp.arange(-REACH, REACH + 1, dtype=jnp.int32)[:, None]
    window = jnp.clip(centre + steps, 0, n - 1)
    real = (centre < n) & (window == centre + steps)
    middle, S, was = window[REACH], (N / kept)[window[REACH]], v[window[REACH]]
    shared = jnp.maximum(S - _outwards(N[window]), 0) * was * (1 + was * S)
    moved = r[window] + jnp.sqrt(shared + jnp.finfo(r.dtype).tiny) * r[middle]
    scores = jnp.where(steps == 0, (r / kept)[middle], moved)
    curvatures = jnp.where(was > 0, S, N[window])
    log_factor, size = _weighed(scores, curvatures, noise)
    blocked = _outwards((held[window] & (steps != 0)).astype(jnp.int8)) > 0
    log_odds = jnp.where(real & ~blocked, log_factor + log_share[window], -jnp.inf)
    log_odds = jnp.maximum(log_odds, -1e30)

    # One maximum serves the sum, the shares and the likeliest place.
    most = lax.stop_gradient(jnp.max(log_odds, axis=0))
    odds = jnp.exp(log_odds - most)
    total = most + jnp.log(mass := jnp.sum(odds, axis=0))
    probability = odds * (jax.nn.sigmoid(total + log_rate[middle]) / mass)
    likeliest = jnp.min(jnp.where(log_odds == most, steps, REACH), axis=0)[None] + REACH
    holds = total + log_rate[middle] > 0
    place, size_there, score, S = (
        jnp.take_along_axis(x, likeliest, 0)[0] for x in (window, size, scores, curvatures)
    )
    variance = holds * size_there**2 / noise
    counted = (score * score / noise * variance / (1 + variance * S) - jnp.log1p(variance * S)) / 2
    count, zeros = jnp.sum(holds, dtype=r.dtype), jnp.zeros_like(r)
    evidence = jnp.sum(total - counted, where=holds) + log_gamma(count + 1) - count * math.log(2)
    summed = zeros.at[window].add(probability)
    return JumpPosterior(
        zeros.at[place].max(variance),
        jnp.minimum(summed, 1),
        zeros.at[window].add(probability * size) / jnp.maximum(summed, 1),
        evidence,
    )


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
        if (scores := residuals.scores) is None or "jump_variance" not in latent:
            return Update({})  # Those of a finished fit stay where they are.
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

"""A `Problem` with jumps, correlated noise, a cycle or a season: the same answers, from the
extended sweeps. It takes one curve, with no lanes."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bassjax.linalg import extended, low_rank, sweeps
from bassjax.linalg.extended import Columns, System
from bassjax.linalg.loops import total
from bassjax.linalg.low_rank import Joined
from bassjax.linalg.steps import State
from bassjax.model.curve import Points, Scalar
from bassjax.model.observations.interface import Scores, Structure
from bassjax.model.problem import Hyper, Problem
from bassjax.model.spec import PartName, Spec


class Posterior(NamedTuple):
    """Of the curve given the hyperparameters, at a noise variance of 1."""

    system: System
    structure: Structure
    joined: Joined

    def _with_loadings(self, own: Array, x: Columns, y: Columns, sign: int = 1) -> Points:
        if x.shape[1] == 1:
            return own[:, 0]
        return own[:, 0] + sign * self.joined.sign * jnp.sum(x[:, 1:] * y[:, 1:], axis=1)

    def columns(self, part: PartName, deriv: int, trend: Columns) -> Columns:
        """A part's mean and loadings, given the trend's."""
        if self.structure.harmonics is None or part == "trend":
            return trend
        season = -self.structure.harmonics[deriv] @ self.joined.combination[1:]
        return season if part == "season" else trend + season

    def state(self, part: PartName) -> State:
        means, spread = self.joined.means, self.joined.solved.spread
        w, s = self.columns(part, 0, means.value), self.columns(part, 1, means.slope)
        ww, ws, ss = (
            self._with_loadings(own * (part != "season"), x, y)
            for own, x, y in ((spread.ww, w, w), (spread.ws, w, s), (spread.ss, s, s))
        )
        return State(w[:, 0], s[:, 0], jnp.maximum(ww, 0), ws, jnp.maximum(ss, 0))

    def left_out(self, y: Points) -> State:
        """What each observation sees, given the others: the value and the wander."""
        residual, p = self.joined.means.residual, self.system.p[:, 0]
        seen = self._with_loadings(self.joined.solved.spread.seen, residual, residual)
        kept = jnp.maximum(1 - p * seen, 8 * jnp.finfo(p.dtype).eps)
        variance, zero = jnp.maximum(seen, 0) / kept, jnp.zeros_like(p)
        return State(y - residual[:, 0] / kept, zero, variance, zero, zero)

    def curvatures(self) -> list[Points]:
        pairs = zip(self.joined.solved.spread.curvatures, self.joined.means.scores, strict=False)
        return [self._with_loadings(own, r, r, -1) for own, r in pairs]

    def coefficients(self) -> tuple[Array, Array] | None:
        """The squares of the harmonics' means, and their degrees of freedom."""
        if self.structure.harmonics is None:
            return None
        own = self.joined.combination[1:]
        return own[:, 0] ** 2, 1 - jnp.sum(own[:, 1:] ** 2, axis=1)

    def dof(self) -> Points:
        (value, slope), q = self.curvatures(), self.system.q[:, 0]
        dof = self.system.bend[:, 0] * value + q * slope
        return dof - q / total(q) if self.structure.closed else dof

    def misfit(self) -> Scalar:
        system, means = self.system, self.joined.means
        terms = zip((system.p, *system.variances), (means.residual, *means.scores), strict=True)
        misfit = (
            total(reduce(jnp.add, (w[:, 0] * x[:, 0] ** 2 for w, x in terms)))
            + means.first_wander[0, 0] ** 2
        )
        coefficients = self.coefficients()
        return misfit if coefficients is None else misfit + jnp.sum(coefficients[0])


class StructuredProblem(Problem):
    def posterior(self, hyper: Hyper) -> Posterior:
        structure, (p, y) = self.observations.structure(hyper.latent), self.as_gaussian(hyper)
        q, p = self.mass * self.rate(hyper), p / structure.independent
        system = System(self.curve.h, q, p, y, structure.jump, structure.wander)
        system = jax.tree.map(lambda x: x[:, None], system)
        if structure.harmonics is not None:
            joined = low_rank.with_regressors(system, structure.harmonics.value, self.schedule)
        else:
            joined = (low_rank.closed if structure.closed else low_rank.alone)(
                system, self.schedule
            )
        return Posterior(system, structure, joined)

    def smooth_with_scores(self, hyper: Hyper) -> tuple[sweeps.Smoothed, Scores]:
        found = self.posterior(hyper)
        system, state, (value, slope, *_) = (
            found.system,
            found.state("whole"),
            found.joined.means.scores,
        )
        roughness = (system.bend * value**2 + system.q * slope**2)[:, 0]
        log_det = found.joined.log_det + self.curve.n * jnp.log(found.structure.independent)
        smoothed = sweeps.Smoothed(
            state.w, state.ww, roughness, found.dof(), log_det, found.misfit()
        )
        return smoothed, Scores((value[:, 0], found.curvatures()[0]), found.coefficients())

    def smooth(self, hyper: Hyper) -> sweeps.Smoothed:
        return self.smooth_with_scores(hyper)[0]

    def marginals(self, hyper: Hyper) -> sweeps.Marginals:
        """Its `pull` is the second derivative itself."""
        found, part = self.posterior(hyper), self.spec.part
        system, (value, slope, *_) = found.system, found.joined.means.scores
        bend = self.rate(hyper)[..., None] * (slope + system.h / 2 * value)
        edf = self.spec.flat_terms + total(found.dof())
        if system.jump is not None:
            edf += total(system.jump[:, 0] * found.curvatures()[0])
        if (coefficients := found.coefficients()) is not None:
            edf += jnp.sum(coefficients[1])
        left_out, curvature = found.left_out(system.y[:, 0]), found.columns(part, 2, bend)[:, 0]
        return sweeps.Marginals(found.state(part), left_out, curvature, found.misfit(), edf)

    def draws(
        self,
        hyper: Hyper,
        normals: Float[Array, "n+1 3 draws"],
        more: Float[Array, "loadings draws"],
    ) -> tuple[Columns, Columns]:
        """Of the value and the slope, as linear maps of normal variates."""
        found, part = self.posterior(hyper), self.spec.part
        joined = found.joined
        drawn, last = extended.deviations(found.system, joined.solved, normals, self.schedule)
        more = more[: len(joined.combination) - 1]
        if found.structure.closed:
            mismatch = jnp.stack([end - x[0] for x, end in zip(drawn, last, strict=True)])
            more = -joined.combination[1:, 1:].T @ mismatch
        weights = jnp.vstack([jnp.ones_like(normals[0, :1]), more])
        value, slope = (
            found.columns(part, deriv, trend) @ weights + drawn[deriv] * (part != "season")
            for deriv, trend in enumerate((joined.means.value, joined.means.slope))
        )
        return value, slope


def problem_class(spec: Spec) -> type[Problem]:
    return StructuredProblem if spec.structured else Problem

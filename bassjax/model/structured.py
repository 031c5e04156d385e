"""A `Problem` with terms or correlated noise: the same answers, from the extended sweeps.
Draws take one curve, with no lanes, and so does all else unless every term `broadcasts`."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bassjax.linalg import extended, low_rank, sweeps
from bassjax.linalg.correlated_noise import CorrelatedNoise
from bassjax.linalg.extended import Columns, System
from bassjax.linalg.loops import total
from bassjax.linalg.low_rank import Joined
from bassjax.linalg.steps import State
from bassjax.model.assembly import model_of
from bassjax.model.curve import Points, Scalar
from bassjax.model.parts import Latent, Scores
from bassjax.model.problem import Hyper, Problem
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import Regressors


class Structure(NamedTuple):
    """What the plain sweeps cannot hold."""

    jump: Points | None
    correlated: CorrelatedNoise | None
    independent: Scalar | float  # the share of the noise's variance
    columns: Regressors | None  # of all the terms, side by side
    closed: bool
    known: Regressors | None  # a curve that is added as it is, and then the loadings of its error
    spline: Array | bool  # whether there is one
    anchors: Points | None


class Posterior(NamedTuple):
    """Of the curve given the hyperparameters, at a noise variance of 1."""

    system: System
    structure: Structure
    joined: Joined
    with_spline: bool
    in_part: Regressors | None  # the columns, as they enter the part in question
    offset: Regressors | None = None  # of that part

    def _with_loadings(self, base: Array, x: Columns, y: Columns, sign: int = 1) -> Points:
        """A covariance of the sweeps, corrected for the columns or the closing."""
        if x.shape[1] == 1:
            return base[:, 0]
        return base[:, 0] + sign * self.joined.sign * jnp.sum(x[:, 1:] * y[:, 1:], axis=1)

    def with_columns(self, deriv: int, spline: Columns) -> Columns:
        """The mean and the loadings of the part in question, given those of the spline."""
        whole = spline
        if self.in_part is not None:
            added = -low_rank.combined(self.in_part[deriv], self.joined.combination[1:])
            whole = spline + added if self.with_spline else added
        if self.offset is not None:
            whole = jnp.hstack([whole[:, :1] + self.offset[deriv], whole[:, 1:]])
        if (known := self.structure.known) is None or not self.with_spline:
            return whole
        return jnp.hstack([whole[:, :1] + known[deriv][:, :1], whole[:, 1:], known[deriv][:, 1:]])

    def state(self) -> State:
        means, spread = self.joined.means, self.joined.solved.spread
        w, s = self.with_columns(0, means.value), self.with_columns(1, means.slope)
        ww, ws, ss = (
            self._with_loadings(base * self.with_spline, x, y)
            for base, x, y in ((spread.ww, w, w), (spread.ws, w, s), (spread.ss, s, s))
        )
        return State(w[:, 0], s[:, 0], jnp.maximum(ww, 0), ws, jnp.maximum(ss, 0))

    def left_out(self, y: Points) -> State:
        """What each observation sees, given the others: the value and the correlated noise."""
        residual, p = self.joined.means.residual, self.system.p[:, 0]
        seen = self._with_loadings(self.joined.solved.spread.seen, residual, residual)
        kept = jnp.maximum(1 - p * seen, 8 * jnp.finfo(p.dtype).eps)
        variance, zero = jnp.maximum(seen, 0) / kept, jnp.zeros_like(p)
        return State(y - residual[:, 0] / kept, zero, variance, zero, zero)

    def curvatures(self) -> list[Points]:
        pairs = zip(self.joined.solved.spread.curvatures, self.joined.means.scores, strict=False)
        return [self._with_loadings(base, r, r, -1) for base, r in pairs]

    def coefficients(self) -> tuple[Array, Array] | None:
        """The coefficients' means and variances."""
        if self.structure.columns is None:
            return None
        rows = self.joined.combination[1:]
        return -rows[:, 0], jnp.sum(rows[:, 1:] ** 2, axis=1)

    def spline_variance(self) -> Points:
        value = self.joined.means.value
        return self._with_loadings(self.joined.solved.spread.ww, value, value)

    def column_dof(self) -> Scalar | float:
        coefficients = self.coefficients()
        return 0.0 if coefficients is None else jnp.sum(1 - coefficients[1], axis=0)

    def smoothed(self) -> sweeps.Smoothed:
        system, state, (value, slope, *_) = self.system, self.state(), self.joined.means.scores
        roughness = (system.bend * value**2 + system.q * slope**2)[:, 0]
        log_det, misfit = self.joined.log_det, self.misfit()
        return sweeps.Smoothed(state.w, state.ww, roughness, self.dof(), log_det, misfit)

    def dof(self) -> Points:
        (value, slope), q = self.curvatures(), self.system.q[:, 0]
        dof = self.system.bend[:, 0] * value + q * slope
        return dof - q / total(q) if self.structure.closed else dof

    def misfit(self) -> Scalar:
        system, means = self.system, self.joined.means
        terms = zip((system.p, *system.variances), (means.residual, *means.scores), strict=True)
        misfit = (
            total(reduce(jnp.add, (w[:, 0] * x[:, 0] ** 2 for w, x in terms)))
            + means.first_noise[0, 0] ** 2
        )
        coefficients = self.coefficients()
        return misfit if coefficients is None else misfit + jnp.sum(coefficients[0] ** 2, axis=0)


class StructuredProblem(Problem):
    is_markov = takes_excess = False

    def rate(self, hyper: Hyper) -> Array:
        return reduce(lambda rate, term: term.limited(rate), self.terms, super().rate(hyper))

    def structure(self, latent: Latent) -> Structure:
        jumps = [x for term in self.terms if (x := term.jump_variance(latent)) is not None]
        columns = [each for term in self.terms if (each := term.columns(latent)) is not None]
        known = [curve for term in self.terms if (curve := term.known_curve(latent)) is not None]
        kept = [flag for term in self.terms if (flag := term.keeps_spline(latent)) is not None]
        anchors = [held for term in self.terms if (held := term.anchors(latent)) is not None]
        return Structure(
            reduce(jnp.add, jumps) if jumps else None,
            self.noise.pattern.correlation(latent),
            self.noise.pattern.independent_share(latent),
            jax.tree.map(low_rank.side_by_side, *columns) if columns else None,
            self.model.closed,
            known[0] if known else None,
            kept[0] if kept else True,
            anchors[0] if anchors else None,
        )

    def posterior(self, hyper: Hyper, has_spline: bool = False) -> Posterior:
        """Saying that it `has_spline` spares the tracing of the other case."""
        structure, (p, y) = self.structure(hyper.latent), self.as_gaussian(hyper)
        structure = structure._replace(spline=True) if has_spline else structure
        y = y if structure.known is None else y - structure.known.value[:, 0]
        q, p = self.mass * self.rate(hyper), p / structure.independent
        regressors = structure.columns and structure.columns.value
        if structure.anchors is not None and regressors is not None:
            seen = self.curve.observed
            p, y, regressors = p + structure.anchors, y * seen, regressors * seen[:, None]
        system = System(self.curve.h, q, p, y, structure.jump, structure.correlated)
        system = jax.tree.map(lambda x: x[:, None], system)
        if regressors is not None:
            joined = low_rank.with_regressors(
                system, regressors, self.schedule, structure.spline, self.model.flat
            )
        else:
            joined = (low_rank.closed if structure.closed else low_rank.alone)(
                system, self.schedule
            )
        posterior = Posterior(system, structure, joined, self.spec.with_spline, structure.columns)
        return posterior if self.spec.part == "whole" else self._for_part(hyper, posterior)

    def _bend(self, hyper: Hyper, posterior: Posterior) -> Columns:
        """The second derivatives of the spline's mean and loadings."""
        value, slope, *_ = posterior.joined.means.scores
        rate = jnp.broadcast_to(self.rate(hyper), self.curve.y.shape)
        return rate[:, None] * (slope + posterior.system.h / 2 * value)

    def _for_part(self, hyper: Hyper, posterior: Posterior) -> Posterior:
        means, coefficients = posterior.joined.means, -posterior.joined.combination[1:, 0]
        derivatives = means.value, means.slope, self._bend(hyper, posterior)
        spline = Regressors._make(x[:, :1] for x in derivatives)
        each = [
            term.in_part(hyper.latent, coefficients[own], spline)
            for term, own in self.parts.columns.items()
            if own.stop > own.start
        ]
        columns, offsets = jax.tree.map(low_rank.side_by_side, *each)
        offset = Regressors._make(x.sum(axis=1, keepdims=True) for x in offsets)
        return posterior._replace(in_part=columns, offset=offset)

    def smooth_with_scores(self, hyper: Hyper) -> tuple[sweeps.Smoothed, Scores]:
        posterior = self.posterior(hyper, has_spline=True)
        smoothed, value = posterior.smoothed(), posterior.joined.means.scores[0][:, 0]
        log_det = smoothed.log_det + self.curve.n * jnp.log(posterior.structure.independent)
        if (anchors := posterior.structure.anchors) is not None:
            # Their own density, under the flat prior, is 1 over the distance between them.
            ends = jnp.where(anchors > 0, self.curve.position * self.curve.extent, jnp.nan)
            between = jnp.nanmax(ends, axis=0) - jnp.nanmin(ends, axis=0)
            log_det -= total(jnp.log(jnp.where(anchors > 0, anchors, 1))) + 2 * jnp.log(between)
        scores = Scores((value, posterior.curvatures()[0]), posterior.coefficients())
        return smoothed._replace(log_det=log_det), scores

    def smooth(self, hyper: Hyper) -> sweeps.Smoothed:
        return self.smooth_with_scores(hyper)[0]

    def marginals(self, hyper: Hyper) -> sweeps.Marginals:
        """Its `pull` is the second derivative itself."""
        posterior = self.posterior(hyper)
        system, bend = posterior.system, self._bend(hyper, posterior)
        edf = self.spec.flat_terms + total(posterior.dof())
        if (anchors := posterior.structure.anchors) is not None:
            edf += 2 * posterior.structure.spline - total(anchors * posterior.spline_variance())
        if system.jump is not None:
            edf += total(system.jump[:, 0] * posterior.curvatures()[0])
        edf += posterior.column_dof()
        left_out, curvature = (
            posterior.left_out(self.as_gaussian(hyper)[1]),
            posterior.with_columns(2, bend)[:, 0],
        )
        return sweeps.Marginals(posterior.state(), left_out, curvature, posterior.misfit(), edf)

    def draws(
        self,
        hyper: Hyper,
        normals: Float[Array, "n+1 3 draws"],
        more: Float[Array, "loadings draws"],
    ) -> tuple[Columns, Columns]:
        """Of the value and the slope, as linear maps of normal variates."""
        posterior = self.posterior(hyper)
        joined = posterior.joined
        drawn, last = extended.deviations(posterior.system, joined.solved, normals, self.schedule)
        drawn = tuple(jnp.where(posterior.structure.spline, x, 0) for x in drawn)
        more = more[: posterior.with_columns(0, joined.means.value).shape[1] - 1]
        if posterior.structure.closed:
            mismatch = jnp.stack([end - x[0] for x, end in zip(drawn, last, strict=True)])
            more = -joined.combination[1:, 1:].T @ mismatch
        weights = jnp.vstack([jnp.ones_like(normals[0, :1]), more])
        value, slope = (
            posterior.with_columns(deriv, spline) @ weights + drawn[deriv] * posterior.with_spline
            for deriv, spline in enumerate((joined.means.value, joined.means.slope))
        )
        return value, slope


def problem_class(spec: Spec) -> type[Problem]:
    return StructuredProblem if model_of(spec).extended else Problem

"""A `Problem` with terms or correlated noise: the same answers, from the extended sweeps.
Draws take one curve, with no lanes, and so does all else unless every term `broadcasts`."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bassjax.linalg import extended, low_rank, sweeps
from bassjax.linalg.correlated_noise import CorrelatedNoise
from bassjax.linalg.extended import Columns, Means, Shared, System
from bassjax.linalg.low_rank import Joined, side_by_side
from bassjax.linalg.steps import State
from bassjax.linalg.sums import total
from bassjax.model.assembly import model_of
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.problem import Hyper, Problem
from bassjax.model.parts import Latent, Scores
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import Delay, Regressors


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
    delay: Delay | None  # It takes the third state, in place of correlated noise.


@dataclass(frozen=True)
class Posterior:
    """The posterior of the curve given the hyperparameters, at a noise variance of 1."""

    system: System
    structure: Structure
    joined: Joined
    with_spline: bool
    in_part: Regressors | None  # the columns, as they enter the part in question
    offset: Regressors | None = None  # of that part
    with_delay: bool = True

    @property
    def means(self) -> Means:
        """The smoothed means of each column."""
        return self.joined.solved.means

    def of_part(self, deriv: int, spline: Columns) -> Columns:
        """The columns of the part in question, given those of the spline. Its known curve and its
        offset count with y's."""
        spline = spline * self.with_spline
        if self.loads:
            spline += self.loads[deriv][:, None] * self.means.third[0]
        first, others = spline[:, :1], spline[:, 1:]
        if self.in_part is not None:
            others -= self.in_part[deriv]
        if self.offset is not None:
            first += self.offset[deriv]
        if self.known is not None:
            first += self.known[deriv][:, :1]
        return side_by_side(first, others)

    @property
    def loads(self) -> tuple[Points, ...]:
        """The third state's weight in the part in question, and in its derivatives."""
        delay = self.structure.delay
        return delay.loads if delay is not None and self.with_delay else ()

    @property
    def known(self) -> Regressors | None:
        """The known curve, which belongs with the spline."""
        return self.structure.known if self.with_spline else None

    def state(self) -> State:
        joined, spread = self.joined, self.joined.solved.spread
        columns = self.of_part(0, self.means.value), self.of_part(1, self.means.slope)

        def covariance(of_sweeps: Shared, i: int, j: int) -> Points:
            both = of_sweeps[:, 0] * self.with_spline + joined.covariance(columns[i], columns[j])
            if loads := self.loads:
                cross = [x[:, 0] * self.with_spline for x in spread.with_third[:2]]
                both += loads[i] * (cross[j] + loads[j] * spread.with_third[2][:, 0])
                both += loads[j] * cross[i]
            if self.known is None:
                return both
            return both + jnp.sum(self.known[i][:, 1:] * self.known[j][:, 1:], axis=1)

        ww = covariance(spread.ww, 0, 0)
        ws = covariance(spread.ws, 0, 1)
        ss = covariance(spread.ss, 1, 1)
        w, s = map(joined.mean, columns)
        return State(w, s, jnp.maximum(ww, 0), ws, jnp.maximum(ss, 0))

    def left_out(self, y: Points) -> State:
        """What each observation sees, given the others: the value and the correlated noise."""
        joined, residual, p = self.joined, self.means.residual, self.system.p[:, 0]
        seen = joined.solved.spread.seen[:, 0] + joined.covariance(residual, residual)
        kept = jnp.maximum(1 - p * seen, 8 * jnp.finfo(p.dtype).eps)
        variance, zero = jnp.maximum(seen, 0) / kept, jnp.zeros_like(p)
        return State(y - joined.mean(residual) / kept, zero, variance, zero, zero)

    @cached_property
    def scores(self) -> list[Points]:
        return [self.joined.mean(r) for r in self.means.scores]

    @cached_property
    def curvatures(self) -> list[Points]:
        pairs = zip(self.joined.solved.spread.curvatures, self.means.scores, strict=False)
        return [of_sweeps[:, 0] - self.joined.covariance(r, r) for of_sweeps, r in pairs]

    def coefficients(self) -> tuple[Array, Array] | None:
        """The coefficients' means and variances."""
        if self.structure.columns is None:
            return None
        return -self.joined.weights[1:], jnp.sum(self.joined.root[:, 1:] ** 2, axis=0)

    def spline_variance(self) -> Points:
        value = self.means.value
        return self.joined.solved.spread.ww[:, 0] + self.joined.covariance(value, value)

    def delay_scores(self) -> tuple[Scalar, Scalar] | None:
        """The delay's roughness and its degrees of freedom."""
        if self.structure.delay is None:
            return None
        joined, load = self.joined, self.structure.delay.loads[0]
        with_value, _, variance = (x[:, 0] for x in joined.solved.spread.with_third)
        # The columns' share of both is a quadratic form, so it needs no pass over the points.
        rows = jnp.concatenate([joined.weights[None], joined.root])
        squares = jnp.sum(rows * low_rank.combined(rows, jnp.asarray(joined.third_gram)), axis=1)
        dof = total(self.system.p[:, 0] * load * (with_value + load * variance))
        return squares[0], dof - jnp.sum(squares[1:], axis=0)

    def column_dof(self) -> Scalar | float:
        coefficients = self.coefficients()
        return 0.0 if coefficients is None else jnp.sum(1 - coefficients[1], axis=0)

    def smoothed(self) -> sweeps.Smoothed:
        system, state, (value, slope, *_) = self.system, self.state(), self.scores
        roughness = system.bend[:, 0] * value**2 + system.q[:, 0] * slope**2
        log_det, misfit = self.joined.log_det, self.misfit()
        return sweeps.Smoothed(state.w, state.ww, roughness, self.dof(), log_det, misfit)

    def dof(self) -> Points:
        (value, slope), q = self.curvatures, self.system.q[:, 0]
        dof = self.system.bend[:, 0] * value + q * slope
        return dof - q / total(q) if self.structure.closed else dof

    def misfit(self) -> Scalar:
        system, residual = self.system, self.joined.mean(self.means.residual)
        terms = zip((system.p, *system.variances), (residual, *self.scores), strict=True)
        misfit = total(reduce(jnp.add, (w[:, 0] * x**2 for w, x in terms)))
        if system.correlated is not None:
            misfit += self.joined.mean(self.means.first_noise)[0] ** 2
        coefficients = self.coefficients()
        return misfit if coefficients is None else misfit + jnp.sum(coefficients[0] ** 2, axis=0)


class StructuredProblem(Problem):
    is_markov = takes_noise_floor = False

    def rate(self, hyper: Hyper) -> Array:
        return reduce(lambda rate, term: term.limited(rate), self.terms, super().rate(hyper))

    def structure(self, latent: Latent) -> Structure:
        jumps = [x for term in self.terms if (x := term.jump_variance(latent)) is not None]
        columns = [each for term in self.terms if (each := term.columns(latent)) is not None]
        known = [curve for term in self.terms if (curve := term.known_curve(latent)) is not None]
        kept = [flag for term in self.terms if (flag := term.keeps_spline(latent)) is not None]
        anchors = [held for term in self.terms if (held := term.anchors(latent)) is not None]
        delays = [late for term in self.terms if (late := term.delay(latent)) is not None]
        return Structure(
            reduce(jnp.add, jumps) if jumps else None,
            delays[0].state if delays else self.noise.pattern.correlation(latent),
            self.noise.pattern.independent_share(latent),
            jax.tree.map(side_by_side, *columns) if columns else None,
            self.model.closed,
            known[0] if known else None,
            kept[0] if kept else True,
            anchors[0] if anchors else None,
            delays[0] if delays else None,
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
        """The spline's second derivative, for each column."""
        value, slope, *_ = posterior.means.scores
        rate = jnp.broadcast_to(self.rate(hyper), self.curve.y.shape)
        return rate[:, None] * (slope + posterior.system.h / 2 * value)

    def _for_part(self, hyper: Hyper, posterior: Posterior) -> Posterior:
        means, coefficients = posterior.means, -posterior.joined.weights[1:]
        derivatives = means.value, means.slope, self._bend(hyper, posterior)
        spline = Regressors._make(posterior.joined.mean(x)[:, None] for x in derivatives)
        each = [
            term.in_part(hyper.latent, coefficients[own], spline)
            for term, own in self.parts.columns.items()
            if own.stop > own.start
        ]
        columns, offsets = jax.tree.map(side_by_side, *each)
        offset = Regressors._make(x.sum(axis=1, keepdims=True) for x in offsets)
        delayed = self.spec.part not in ("trend", "covariates")
        return replace(posterior, in_part=columns, offset=offset, with_delay=delayed)

    def smooth_with_scores(self, hyper: Hyper) -> tuple[sweeps.Smoothed, Scores]:
        posterior = self.posterior(hyper, has_spline=True)
        smoothed = posterior.smoothed()
        log_det = smoothed.log_det + self.curve.n * jnp.log(posterior.structure.independent)
        if (anchors := posterior.structure.anchors) is not None:
            # Their own density, under the flat prior, is 1 over the distance between them.
            ends = jnp.where(anchors > 0, self.curve.position * self.curve.extent, jnp.nan)
            between = jnp.nanmax(ends, axis=0) - jnp.nanmin(ends, axis=0)
            log_det -= total(jnp.log(jnp.where(anchors > 0, anchors, 1))) + 2 * jnp.log(between)
        scores = Scores(
            (posterior.scores[0], posterior.curvatures[0]),
            posterior.coefficients(),
            posterior.delay_scores(),
        )
        return smoothed._replace(log_det=log_det), scores

    def smooth(self, hyper: Hyper) -> sweeps.Smoothed:
        return self.smooth_with_scores(hyper)[0]

    def marginals(self, hyper: Hyper) -> sweeps.Marginals:
        """Here the marginals' `pull` is the second derivative itself."""
        posterior = self.posterior(hyper)
        system, bend = posterior.system, self._bend(hyper, posterior)
        edf = self.spec.flat_terms + total(posterior.dof())
        if (anchors := posterior.structure.anchors) is not None:
            edf += 2 * posterior.structure.spline - total(anchors * posterior.spline_variance())
        if system.jump is not None:
            edf += total(system.jump[:, 0] * posterior.curvatures[0])
        edf += posterior.column_dof() + (posterior.delay_scores() or (0, 0))[1]
        left_out = posterior.left_out(self.as_gaussian(hyper)[1])
        curvature = posterior.joined.mean(posterior.of_part(2, bend))
        return sweeps.Marginals(posterior.state(), left_out, curvature, posterior.misfit(), edf)

    def draws(
        self,
        hyper: Hyper,
        normals: Float[Array, "n+1 3 draws"],
        more: Float[Array, "loadings draws"],
    ) -> tuple[Columns, Columns]:
        """Draws of the value and the slope, as linear maps of normal variates."""
        posterior = self.posterior(hyper)
        joined = posterior.joined
        drawn, last = extended.deviations(posterior.system, joined.solved, normals, self.schedule)
        drawn = tuple(jnp.where(posterior.structure.spline, x, 0) for x in drawn)
        if posterior.structure.closed:
            mismatch = jnp.stack([end - x[0] for x, end in zip(drawn, last, strict=True)])
            more = -joined.root[:, 1:] @ mismatch

        def whole(deriv: int, spline: Columns) -> Columns:
            columns = posterior.of_part(deriv, spline)
            loadings = joined.loadings(columns)
            if posterior.known is not None:
                loadings = jnp.hstack([loadings, posterior.known[deriv][:, 1:]])
            deviations = loadings @ more[: loadings.shape[1]] + drawn[deriv] * posterior.with_spline
            if posterior.loads:
                deviations += posterior.loads[deriv][:, None] * drawn[2]
            return joined.mean(columns)[:, None] + deviations

        return whole(0, posterior.means.value), whole(1, posterior.means.slope)


def problem_class(spec: Spec) -> type[Problem]:
    return StructuredProblem if model_of(spec).extended else Problem

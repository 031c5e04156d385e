"""What the neighbours of an unobserved point say of its correlated noise."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from bassjax.backend.kernel import Workload
from bassjax.data.standardise import Scaling
from bassjax.linalg.isotonic import running_max, running_min_from_right
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.problem import Problem
from bassjax.posterior.moments import blend
from bassjax.posterior.query import Query, QueryInputs, Selection
from bassjax.support.arrays import AnyArray, namespace


def _at_an_observed_time(problem: Problem) -> Points:
    position, seen = problem.curve.position, problem.curve.observed
    before = running_max(jnp.where(seen, position, -jnp.inf), problem.schedule)
    after = running_min_from_right(jnp.where(seen, position, jnp.inf), problem.schedule)
    return (before == position) | (after == position)


@dataclass(frozen=True)
class AskNewObservation(Query[tuple[AnyArray, ...]]):
    """The mean and the sd of the curve plus the correlated noise, and the sd of the other noise.
    The mean is NaN at a time that was observed, where a new observation is of another run."""

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=components / 12)

    def answer(self, problem: Problem, given: QueryInputs) -> tuple[AnyArray, ...]:
        mixture, curve = given.mixture, problem.curve

        def one(k: Array) -> tuple[Points, Points, tuple[Scalar, Scalar], None]:
            hyper, noise = mixture.component(problem, k), mixture.variance[k]
            # As in `leave_one_out`, the widening of the curve's own band does not apply.
            seen = problem.marginals(hyper).left_out
            share = 1 - problem.noise.pattern.independent_share(hyper.latent)
            return seen.w, noise * seen.ww, (noise, noise * share), None

        zeros, zero = curve.zeros(len(curve.y)), curve.zeros()
        # The penalty only says how much of y is curve, and this is of the curve plus the noise.
        probability = mixture.latent["unpenalised_probability"]
        mean, variance, noise, _ = blend(probability, one, zeros, (zero, zero))
        mean = jnp.where(_at_an_observed_time(problem), jnp.nan, mean)
        return mean, jnp.sqrt(variance), *(x[None] for x in noise)

    def restore(
        self, answer: tuple[AnyArray, ...], scaling: Scaling, selection: Selection
    ) -> tuple[AnyArray, ...]:
        (mean, sd, noise, correlated), xp = answer, namespace(answer)
        # The sweeps give an unobserved point the correlated noise of a typical weight.
        unit = scaling.noise_unit + xp.zeros_like(sd)
        other = unit * xp.sqrt(noise - correlated * xp.minimum(scaling.scale / unit, 1) ** 2)
        sds = (selection.of(x, scaling) for x in (sd * scaling.scale, other))
        return selection.of_curve(mean, scaling, 0), *sds

"""How much better correlated noise would explain a curve that was fitted without it."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.backend import memory
from bassjax.backend.kernel import Workload
from bassjax.backend.loops.scans import for_each
from bassjax.data.standardise import Scaling
from bassjax.inference.laplace import evidence_near
from bassjax.model.core.mixture import average
from bassjax.model.core.problem import Hyper, Problem
from bassjax.model.core.structured import StructuredProblem
from bassjax.posterior.query import Query, QueryInputs, Selection
from bassjax.support.arrays import AnyArray

# Time scales and shares as in `model/noise/correlated.py`. The first is independent noise.
_NOISES = ((1e-3, 1e-4), (0.75, 0.98), (5, 0.98), (4, 0.55))
# Of the log rate. The fit may have followed the noise, or been smoothed by cross-validation.
_SHIFTS = (4, 0, -6)
_STARTS = np.array([(*noise, shift) for noise in _NOISES for shift in _SHIFTS])
_STEPS = 2
# Correlated noise would erase a season's timing. So where that varies, it must win by a few times
# what the evidence pays for a delay.
_FOR_DELAY = 3


@dataclass(frozen=True)
class AskCorrelationOdds(Query[AnyArray]):
    """The log odds of the best of a few time scales, after a short search from the fitted λ."""

    def workload(self, components: int) -> Workload:
        return Workload(memory.EXTENDED_COPIES, broadcasts=True, work=4)

    def values_held(self, components: int, width: int) -> int:
        return 3 * len(_STARTS) * memory.SWEEPS * width

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        mixture, curve = given.mixture, problem.curve
        spec, fitted = replace(problem.spec, noise="correlated"), mixture.mean_hyper(problem)
        correlated = StructuredProblem(spec, curve, problem.schedule, problem.segments)
        log_range = average(mixture.probability, mixture.log_range)

        def one(start: Array) -> Array:
            scale, share, shift = (x + curve.zeros() for x in start)
            latent = fitted.latent | {"time_scale": scale, "correlated_share": share}
            hyper = Hyper(fitted.level + shift, fitted.field, latent)
            return evidence_near(correlated, hyper, log_range, _STEPS)

        evidence = for_each(one, curve.per_lane(_STARTS), problem.schedule)
        evidence = jnp.nan_to_num(evidence, nan=-jnp.inf)
        independent = evidence[: len(_SHIFTS)].max(axis=0)
        if problem.model.third_state:
            delayed = evidence_near(problem, fitted, log_range, _STEPS)
            independent = jnp.fmax(
                independent, delayed - _FOR_DELAY * fitted.latent["delay_evidence"]
            )
        return evidence[len(_SHIFTS) :].max(axis=0) - independent

    def restore(self, answer: AnyArray, scaling: Scaling, selection: Selection) -> AnyArray:
        return scaling.blank(answer)

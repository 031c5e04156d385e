"""The fit with less smoothing, for questions about features that the data barely shows."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.backend.kernel import Workload
from bassjax.data.standardise import Scaling
from bassjax.model import corrections
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.mixture import Mixture, average
from bassjax.model.core.problem import TRIALS_AT_ONCE, Problem
from bassjax.model.parts import Alternatives, Latent
from bassjax.posterior.query import Query, QueryInputs, Selection

# Log rates: from a bandwidth of about two points, and then about twice as wide each time.
_FINEST, _STEP = -2.5, 3.0
_FEWEST_BANDWIDTHS = 50  # in a curve. The fit follows anything wider by itself.


def _averaged(mixture: Mixture, probability: Array) -> Mixture:
    def mean(x: Array) -> Array:
        # A component far out in the tails may have overflowed.
        return x if len(x) == 1 else average(probability, jnp.nan_to_num(mixture.each(x)))[None]

    names = "level", "log_range", "field", "latent", "variance", "noise_floor_ratio"
    mixture = mixture._replace(**{x: jax.tree.map(mean, getattr(mixture, x)) for x in names})
    return mixture._replace(probability=jnp.ones_like(mixture.level))


def undersmoothed(problem: Problem, mixture: Mixture, deriv: int) -> Mixture:
    """The mixture at one λ, which is lower than the fit's."""
    if mixture.field is None and len(mixture.probability) == 1:  # λ was fixed
        return mixture
    if problem.parts.alternatives():  # which have no meaningful average
        each = problem.search.scenarios or len(problem.search.offsets)
        central = jnp.arange(len(mixture.level)) // each * each
        level, field = jax.tree.map(lambda x: x[central], (mixture.level, mixture.field))
        mixture = mixture._replace(level=level, field=field)
    else:
        mixture = _averaged(mixture, mixture.probability)
    return mixture._replace(level=mixture.level + corrections.UNDERSMOOTHING[deriv])


def _following_bumps(problem: Problem, mixture: Mixture, lenient: bool = False) -> Mixture:
    """A bump is where a fit of some finer bandwidth lies clearly above this one."""
    curve, hyper = problem.curve, mixture.mean_hyper(problem)

    def finer(log_rate: Scalar) -> tuple[Points, Points]:
        field = jnp.maximum(hyper.log_rate, log_rate) - hyper.level
        return problem.smooth(hyper._replace(field=field))[:2]

    widest = -4 * np.log(len(curve.y) / _FEWEST_BANDWIDTHS)
    rates = curve.per_lane(np.r_[-np.inf, _FINEST, np.arange(_FINEST - _STEP, widest, -_STEP)])
    means, variances = problem.for_each(finer, rates, TRIALS_AT_ONCE)
    # Padding must not change the answer, so each curve ignores rates beyond its own count's.
    own = (rates == _FINEST) | (rates > -4 * jnp.log(curve.n / _FEWEST_BANDWIDTHS))
    noise = average(mixture.probability, mixture.variance) * mixture.variance_factor
    z = own[:, None] * (means - means[0]) / jnp.sqrt(noise * variances)
    finer_by, (least, most) = rates[:, None] - problem.log_rate(hyper), corrections.BUMP_SDS
    z -= least if lenient else jnp.clip((finer_by + _STEP) / 4, least, most)
    bump = curve.observed * jnp.maximum(z.max(axis=0), 0) ** 2
    best = _FINEST - _STEP * jnp.argmax(z[1:], axis=0).astype(problem.dtype)
    needed = problem.basis.reduce(bump * best) / problem.basis.reduce(bump)  # NaN if there is none
    needed += 0 if lenient else _STEP / 3  # The bandwidth that shows a bump best still flattens it.
    assert mixture.field is not None
    return mixture._replace(field=jnp.fmax(mixture.field, needed - mixture.level[:, None]))


def _with_noise_refitted(problem: Problem, mixture: Mixture, choices: Alternatives) -> Mixture:
    """Set one component's correlation by the likelihood, with its λ held."""
    hyper = mixture.mean_hyper(problem)

    def score(latent: Latent) -> tuple[Scalar, Scalar]:
        smoothed = problem.smooth(its := hyper._replace(latent=hyper.latent | latent))
        log_joint = problem.log_joint_from(its, smoothed.log_det, smoothed.misfit)
        return log_joint, problem.noise_variance(its, smoothed.misfit)

    log_joint, variance = jax.lax.map(score, choices.latent)
    mean = partial(average, jax.nn.softmax(log_joint + choices.log_prior, axis=0))
    latent = mixture.latent | {name: mean(x)[None] for name, x in choices.latent.items()}
    return mixture._replace(latent=latent, variance=mean(variance)[None])


def _with_bumps_out_of_noise(problem: Problem, mixture: Mixture, choices: Alternatives) -> Mixture:
    """The fit's own λ, with correlated noise as it is once any bumps are followed. The penalty that
    keeps peaks out of that noise is then not needed, and nor is its widening."""
    own_rate = mixture.mean_hyper(problem).log_rate
    mixture = _averaged(mixture, mixture.latent["unpenalised_probability"])
    mixture = mixture._replace(variance_factor=jnp.ones_like(mixture.variance_factor))
    mixture = _with_noise_refitted(problem, mixture, choices)
    mixture = _with_noise_refitted(problem, _following_bumps(problem, mixture, True), choices)
    return mixture._replace(field=own_rate - mixture.level[:, None])


@dataclass(frozen=True)
class AskSharpened(Query[Mixture]):
    """Asks for the mixture with less smoothing under each bump that the fit has flattened."""

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=1)

    def answer(self, problem: Problem, given: QueryInputs) -> Mixture:
        """Twice, since a bump that was half followed is then nearer the bandwidth that it needs."""
        mixture = given.mixture
        if choices := problem.noise.pattern.alternatives():
            mixture = _with_bumps_out_of_noise(problem, mixture, choices)
        return _following_bumps(problem, _following_bumps(problem, mixture))

    def restore(self, answer: Mixture, scaling: Scaling, selection: Selection) -> Mixture:
        return answer

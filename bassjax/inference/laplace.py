"""The default method: nested Laplace, for SDE I and the ordinary spline.

The curve and τ are integrated out exactly. At each quadrature node of the field's range, a few
Newton steps find the mode of (level, field), and a Gaussian there gives the node's evidence. Each
node starts from the one before. A step costs one pair of sweeps, which gives the gradient
(roughness - dof)/2, and one banded solve, with the likelihood's curvature taken as diagonal.

Robust weights (by variational EM) and the noise field (by Fisher scoring) ride on the same sweeps.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bassjax.inference import cross_validate
from bassjax.inference.fixed_point import iterate
from bassjax.inference.settings import Laplace
from bassjax.inference.start import starting_level
from bassjax.linalg.sweeps import Smoothed
from bassjax.model import errors
from bassjax.model import field as fields
from bassjax.model.curve import Nodes, Scalar
from bassjax.model.field import Field, Knots
from bassjax.model.mixture import Mixture, average, mixture_of
from bassjax.model.problem import Hyper, Problem

# The curvature in log λ, per unit of dof and of roughness. Its expectation is about dof/4.
DOF_CURVATURE, ROUGHNESS_CURVATURE = 0.125, 0.175
LARGEST_STEP, MOMENTUM = 2.5, 0.3
# The three components, in posterior sds of log λ. A fit at one place depends on λ nearby alone,
# so moving all knots together integrates each place's own uncertainty.
OFFSETS, PROBABILITIES = (0.0, 1.6, -1.6), (0.6, 0.2, 0.2)
# The posterior leans towards smoothness: its mean lies this many variances below its mode.
SKEW, LARGEST_SKEWED_VARIANCE = 0.075, 12.0
LARGEST_SD = 4.0
_SCREENING_LEVEL, _SCREENING_STEPS = -2.5, 4  # a bandwidth of about two points

_sum = partial(jnp.sum, axis=0)


class Search(NamedTuple):
    hyper: Hyper
    velocity: Knots
    log_evidence: Scalar  # of the Gaussian at `hyper`, but for the field's prior there
    variance: Knots  # of level + field
    noise_variance: Scalar
    inflation: Scalar


class Bordered(NamedTuple):
    """The Newton system in (level, field), solved by eliminating the field."""

    level_step: Scalar
    total_step: Knots  # of level + field
    variance: Knots  # of level + field
    log_det_ratio: Scalar


def _bordered(
    prior: Field | None,
    field: Knots | None,
    gradient: Knots,
    curvature: Knots,
    level_gradient: Scalar | float,
    level_curvature: Scalar | float,
) -> Bordered:
    schur = _sum(curvature) + level_curvature
    pull = _sum(gradient) + level_gradient
    if prior is None or field is None:
        return Bordered(pull / schur, (pull / schur)[None], (1 / schur)[None], jnp.log(schur))
    solved = fields.solve(prior, curvature, (curvature * field + gradient, curvature))
    target, absorbed = solved.solutions
    # The field takes up most of a change of level; rounding must not make the rest negative.
    schur = jnp.maximum(_sum(curvature * (1 - absorbed)), 1e-6) + level_curvature
    level_step = (pull - _sum(curvature * (target - field))) / schur
    return Bordered(
        level_step,
        (target - field + (1 - absorbed) * level_step) * prior.used,
        solved.variance + (1 - absorbed) ** 2 / schur,
        solved.log_det_ratio + jnp.log(schur),
    )


def _capped(step: Array) -> Array:
    return jnp.clip(step, -LARGEST_STEP, LARGEST_STEP)


def _update_noise(
    problem: Problem, hyper: Hyper, smoothed: Smoothed, tau: Scalar
) -> tuple[Hyper, Scalar]:
    """New weights and noise field, and the factor that their uncertainty puts on variances."""
    curve, df = problem.curve, hyper.df
    p = problem.precision(hyper)
    leverage = jnp.clip(p * smoothed.variance, 0, 1)
    squared: Nodes = tau * p * ((curve.y - smoothed.mean) ** 2 + curve.rounding)
    inflation = jnp.ones_like(tau)
    if hyper.noise_field is not None:
        prior, reduce = problem.prior.noise_field(), problem.noise_basis.reduce
        seen, expected = reduce(squared), reduce((1 - leverage) * curve.observed)
        step = _bordered(
            prior, hyper.noise_field, (seen - expected) / 2, (seen + expected) / 4, 0.0, 1e-2
        )
        # A variance's posterior mean exceeds its mode by the variance of its log.
        inflation = jnp.exp(_sum(expected * step.variance) / _sum(expected)).clip(1, 2)
        # τ takes up the change of the noise's level, and the rate is relative to it.
        shift = _capped(step.level_step)
        noise_field = hyper.noise_field + (_capped(step.total_step) - shift) * prior.used
        hyper = hyper._replace(level=hyper.level - shift, noise_field=noise_field)
    if hyper.weight is not None and df is not None:
        error = (squared + leverage) / hyper.weight
        weight = errors.expected_weight(error, df)
        # The log likelihood's true curvature is below the weight, and the variance of a spline
        # goes as the precision to the power -3/4.
        kept = weight * (df - squared / hyper.weight) / (df + squared / hyper.weight)
        share = _sum(kept * curve.observed) / _sum(weight * curve.observed)
        inflation *= jnp.clip(share, 0.25, 1) ** -0.75
        if problem.spec.infer_df:
            df = errors.improved_df(df, error, curve.observed)
        hyper = hyper._replace(weight=weight, df=df)
    return hyper, inflation


def _noise_log_prior(problem: Problem, hyper: Hyper) -> Scalar | float:
    total: Scalar | float = 0.0
    if hyper.noise_field is not None:
        total -= problem.prior.noise_field().energy(hyper.noise_field) / 2
    if hyper.weight is not None and hyper.df is not None:
        bound = errors.variational_bound(hyper.weight, hyper.df)
        total += _sum(bound * problem.curve.observed)
    return total


def _step(problem: Problem, prior: Field | None, search: Search) -> Search:
    hyper = search.hyper
    smoothed = problem.smooth(hyper)
    misfit = problem.with_rounding(hyper, smoothed.misfit)
    slopes = jax.grad(lambda *x: problem.prior.integrate_tau(*x).sum(), argnums=(0, 1))
    (level_gradient, minus_half_tau), (bend, _) = jax.jvp(
        lambda level: slopes(level, misfit), (hyper.level,), (jnp.ones_like(hyper.level),)
    )
    tau, level_curvature = -2 * minus_half_tau, jnp.maximum(-bend, 1e-4)

    def at_knots(values: Nodes) -> Knots:
        total = _sum(values)[None] if prior is None else problem.basis.reduce(values)
        return jnp.maximum(total, 0)

    roughness, dof = tau * at_knots(smoothed.roughness), at_knots(smoothed.dof)
    gradient = (roughness - dof) / 2
    curvature = DOF_CURVATURE * dof + ROUGHNESS_CURVATURE * roughness
    newton = _bordered(prior, hyper.field, gradient, curvature, level_gradient, level_curvature)
    level_step = _capped(newton.level_step)
    step = _capped(newton.total_step) + MOMENTUM * search.velocity
    if hyper.field is None or prior is None:
        level_step, field = step[0], None
    else:
        field = hyper.field + (step - level_step) * prior.used

    log_joint = problem.log_joint_from(hyper, smoothed.log_det, smoothed.misfit)
    log_joint += _noise_log_prior(problem, hyper) + _sum(step * (gradient - curvature * step / 2))
    log_joint += level_step * (level_gradient - level_curvature * level_step / 2)
    hyper, inflation = _update_noise(problem, hyper, smoothed, tau)
    hyper = hyper._replace(level=hyper.level + level_step, field=field)
    log_evidence = log_joint + (math.log(2 * math.pi) - newton.log_det_ratio) / 2
    return Search(hyper, step, log_evidence, newton.variance, 1 / tau, inflation)


def _first_guess(problem: Problem) -> Hyper:
    """A free λ would chase outliers and noisy stretches before they were recognised, and a stiff
    one would take a peak for outliers. So both are first found around a fixed, flexible fit."""
    hyper = problem.plain_hyper(problem.curve.zeros() + _SCREENING_LEVEL)._replace(field=None)
    if hyper.weight is not None or hyper.noise_field is not None:

        def screen(hyper: Hyper) -> Hyper:
            smoothed = problem.smooth(hyper)
            tau = 1 / problem.noise_variance(hyper, smoothed.misfit)
            return _update_noise(problem, hyper, smoothed, tau)[0]._replace(level=hyper.level)

        hyper = iterate(screen, hyper, _SCREENING_STEPS)
    level = starting_level(problem, hyper)
    return hyper._replace(level=level, field=problem.plain_hyper(level).field)


def _search_nodes(problem: Problem, outer: Array, steps: int) -> Search:
    """The state after each node's steps, stacked."""
    hyper, zero = _first_guess(problem), problem.curve.zeros()
    rest = jnp.zeros_like(hyper.log_rate)

    def at_node(search: Search, outer: Scalar) -> tuple[Search, Search]:
        prior = problem.prior.field(outer) if problem.spec.adaptive else None
        search = iterate(partial(_step, problem, prior), search._replace(velocity=rest), steps)
        if prior is None or search.hyper.field is None:
            return search, search
        log_evidence = search.log_evidence - prior.energy(search.hyper.field) / 2
        return search, search._replace(log_evidence=log_evidence)

    # The first node has no warm start, so it is visited twice.
    start, visits = Search(hyper, rest, zero, rest, zero, zero), jnp.pad(outer, (1, 0), mode="edge")
    return jax.tree.map(lambda x: x[1:], lax.scan(at_node, start, visits)[1])


def _noise_field_volume(problem: Problem) -> Scalar:
    """The noise field's share of the Laplace evidence, from its expected curvature."""
    curvature = problem.noise_basis.reduce(problem.curve.observed.astype(problem.dtype)) / 2
    zero = jnp.zeros_like(curvature)
    system = _bordered(problem.prior.noise_field(), zero, zero, curvature, 0.0, 0.0)
    return (jnp.log(_sum(curvature)) - system.log_det_ratio) / 2


def noise_log_evidence(problem: Problem, hyper: Hyper) -> Scalar | float:
    """What the weights and the noise field add to an evidence that took them as given."""
    volume = _noise_field_volume(problem) if problem.spec.varying_noise else 0.0
    return _noise_log_prior(problem, hyper) + volume


def infer(problem: Problem, settings: Laplace) -> tuple[Mixture, Scalar]:
    """The posterior of the hyperparameters, and the log evidence."""
    spec = problem.spec
    outer, log_weight = problem.prior.outer_nodes(settings.nodes)
    steps = settings.steps or (3 if spec.df is None and not spec.varying_noise else 7)
    found = _search_nodes(problem, outer, steps)
    log_mass = found.log_evidence + problem.curve.per_lane(log_weight)
    probability = jax.nn.softmax(log_mass, axis=0)
    mean = partial(average, probability)
    mode = jax.tree.map(mean, found.hyper)
    log_rates = jax.vmap(lambda hyper: hyper.log_rate)(found.hyper)
    variance = mean(found.variance + (log_rates - mode.log_rate) ** 2)
    sd = jnp.sqrt(jnp.clip(variance, 1e-12, LARGEST_SD**2))
    moves = jnp.stack([offset * sd for offset in OFFSETS])
    moves -= SKEW * jnp.minimum(variance, LARGEST_SKEWED_VARIANCE)
    hypers = jax.tree.map(lambda x: x[None], mode)
    if mode.field is None:
        hypers = hypers._replace(level=mode.level + moves[:, 0])
    else:
        hypers = hypers._replace(
            level=jnp.stack([mode.level] * len(OFFSETS)), field=mode.field + moves
        )

    log_evidence = jax.nn.logsumexp(log_mass, axis=0) + problem.log_constant()
    if spec.varying_noise:
        log_evidence += _noise_field_volume(problem)
    mixture = mixture_of(
        problem,
        problem.curve.per_lane(jnp.array(PROBABILITIES)),
        hypers,
        mean(problem.curve.per_lane(outer)),
        mean(found.inflation),
    )
    if settings.cross_validate and not spec.priors.delta:
        mixture = cross_validate.correct(problem, mixture, mean(found.noise_variance))
    return mixture, log_evidence

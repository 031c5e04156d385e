"""The default method: nested Laplace, for SDE I and the ordinary spline.

The curve and τ are integrated out exactly. At each quadrature node of the field's range, a few
Newton steps find the mode of (level, field), and a Gaussian there gives the node's evidence. Each
node starts from the one before. A step costs one pair of sweeps, which gives the gradient
(roughness - dof)/2, and one banded solve, with the likelihood's curvature taken as diagonal.

The latent variables of the model's parts are updated from the same sweeps. The tuned constants are
in `model/search_settings.py`.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bassjax.backend.loops.fusing import fuse
from bassjax.inference import cross_validate
from bassjax.linalg.sweeps import Smoothed
from bassjax.model import corrections
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.field import Field, Knots, capped, newton_step
from bassjax.model.core.mixture import Mixture, average, mixture_of
from bassjax.model.core.problem import TRIALS_AT_ONCE, Hyper, Problem
from bassjax.model.parts import Latent, Residuals, Scores
from bassjax.model.search_settings import DEFAULT_SEARCH
from bassjax.options.settings import Laplace

State = TypeVar("State")

# With this many steps the iterate is at the fixed point for practical purposes.
IMPLICIT_FROM = 20


def _repeat(function: Callable[[State], State], x: State, count: int) -> State:
    return lax.scan(lambda x, _: (function(x), None), x, length=count)[0]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _at_fixed_point(count: int, x: State, pull_back: Callable[[State], tuple[State]]) -> State:
    """The identity, whose cotangent g becomes the u that solves u = g + pull_back(u)."""
    return x


def _solve_adjoint(
    count: int, pull_back: Callable[[State], tuple[State]], g: State
) -> tuple[State, None]:
    return _repeat(lambda u: jax.tree.map(operator.add, g, pull_back(u)[0]), g, count), None


_at_fixed_point.defvjp(lambda count, x, pull_back: (x, pull_back), _solve_adjoint)


def iterate(step: Callable[[State], State], start: State, count: int) -> State:
    """Apply `step` `count` times.

    A long iteration is differentiated implicitly: at x = step(x), dx = (I - ∂step)⁻¹ d(step),
    and the same iteration solves that system. A short one has not reached the fixed point, so
    that would not be the derivative of what it returns. Its few steps are differentiated as they
    are, keeping only their inputs.
    """

    if count < IMPLICIT_FROM:
        return _repeat(jax.checkpoint(step, prevent_cse=False), start, count)
    nearly = lax.stop_gradient(_repeat(step, start, count - 1))
    pull_back = lax.stop_gradient(jax.vjp(step, nearly)[1])
    return _at_fixed_point(count, step(nearly), pull_back)


def starting_level(problem: Problem, latent: Latent) -> Scalar:
    """The best level of a constant λ, given these latent variables."""
    latent = problem.parts.for_first_scan(latent)
    # The bandwidth is exp(-level/4) points, so -4 log n is a straight line.
    count = max(math.floor(math.log(len(problem.curve.y))), 3) + 2
    order = problem.curve.per_lane(jnp.arange(count))
    levels = problem.search.roughest_start - problem.search.scan_spacing * order

    @jax.checkpoint
    def score(level: Scalar) -> Scalar:
        hyper = Hyper(level, None, latent)
        smoothed = problem.smooth(hyper)
        return problem.log_joint_from(hyper, smoothed.log_det, smoothed.misfit)

    # Padding must not change the answer, so each curve ignores levels beyond its own count's.
    own_count = jnp.maximum(jnp.floor(jnp.log(problem.curve.n)), 3) + 2
    scores = jnp.where(order < own_count, problem.for_each(score, levels, TRIALS_AT_ONCE), -jnp.inf)
    best = jnp.sum(jax.nn.softmax(scores, axis=0) * levels, axis=0)
    return jnp.maximum(best, problem.search.smoothest_start)


_sum = partial(jnp.sum, axis=0)


class Search(NamedTuple):
    hyper: Hyper
    velocity: Knots
    log_evidence: Scalar  # of the Gaussian at `hyper`, but for the field's prior there
    variance: Knots  # of level + field
    noise_variance: Scalar
    variance_factor: Scalar


def update_latent(
    problem: Problem, hyper: Hyper, smoothed: Smoothed, tau: Scalar, scores: Scores | None = None
) -> tuple[Hyper, Scalar]:
    """New latent variables, and the factor that their uncertainty puts on variances."""
    zero = problem.curve.zeros()
    if not hyper.latent:
        return hyper, zero + 1
    squared = tau * problem.precision(hyper) * problem.squared_errors(hyper, smoothed.mean)
    leverage = jnp.clip(problem.as_gaussian(hyper)[0] * smoothed.variance, 0, 1)
    residuals = Residuals(
        squared, leverage, smoothed.mean, smoothed.variance / tau, 1 / tau, scores
    )
    latent, noise_shift, variance_factor = problem.parts.update(hyper.latent, residuals)
    # The rate is relative to the noise.
    return hyper._replace(level=hyper.level - noise_shift, latent=latent), zero + variance_factor


def _step(problem: Problem, prior: Field | None, search: Search) -> Search:
    hyper, tuning = search.hyper, problem.search
    smoothed, scores = problem.smooth_with_scores(hyper)
    misfit = problem.with_rounding(hyper, smoothed.misfit)
    slopes = jax.grad(lambda *x: problem.integrate_tau(*x).sum(), argnums=(0, 1))
    (level_gradient, minus_half_tau), (bend, _) = jax.jvp(
        lambda level: slopes(level, misfit), (hyper.level,), (jnp.ones_like(hyper.level),)
    )
    tau, level_gradient, level_curvature = fuse(
        (-2 * minus_half_tau, level_gradient, jnp.maximum(-bend, 1e-4))
    )

    def at_knots(values: Points) -> Knots:
        total = _sum(values)[None] if prior is None else problem.basis.reduce(values)
        return jnp.maximum(total, 0)

    roughness, dof = tau * at_knots(smoothed.roughness), at_knots(smoothed.dof)
    gradient, curvature = fuse(
        ((roughness - dof) / 2, tuning.dof_curvature * dof + tuning.roughness_curvature * roughness)
    )
    newton = newton_step(
        prior, hyper.field, gradient, curvature, level_gradient, level_curvature, problem.schedule
    )
    level_step = capped(newton.level_step, tuning.largest_step)
    step = capped(newton.total_step, tuning.largest_step) + tuning.momentum * search.velocity
    if hyper.field is None or prior is None:
        level_step, field = step[0], None
    else:
        field = hyper.field + (step - level_step) * prior.used

    log_joint = problem.log_joint_from(hyper, smoothed.log_det, smoothed.misfit)
    log_joint += problem.parts.log_prior(hyper.latent) + _sum(
        step * (gradient - curvature * step / 2)
    )
    log_joint += level_step * (level_gradient - level_curvature * level_step / 2)
    hyper, variance_factor = update_latent(problem, hyper, smoothed, tau, scores)
    hyper = hyper._replace(level=hyper.level + level_step, field=field)
    log_evidence = log_joint + (math.log(2 * math.pi) - newton.log_det_ratio) / 2
    return fuse(Search(hyper, step, log_evidence, newton.variance, 1 / tau, variance_factor))


def latent_at_level(problem: Problem, level: Scalar, steps: int) -> Latent:
    """The latent variables after so many updates around a fit with one constant λ."""

    def update(latent: Latent) -> Latent:
        hyper = Hyper(level + problem.likelihood.screening_shift(latent), None, latent)
        smoothed = problem.smooth(hyper)
        tau = 1 / problem.noise_variance(hyper, smoothed.misfit)
        return update_latent(problem, hyper, smoothed, tau)[0].latent

    return iterate(update, problem.parts.start(), steps) if steps else problem.parts.start()


def first_guess(problem: Problem) -> Hyper:
    """A free λ would chase outliers and noisy stretches before they were recognised, and a stiff
    one would take a peak for outliers. So both are first found around a fixed, flexible fit."""
    flexible = problem.curve.zeros() + problem.search.screening_level
    latent = latent_at_level(problem, flexible, problem.search.screening_steps)
    return problem.plain_hyper(starting_level(problem, latent))._replace(latent=latent)


def _visits(nodes: int, steps: int) -> tuple[list[int], int]:
    """The nodes in the order of the search, and the steps of each visit."""
    if steps > DEFAULT_SEARCH.steps:
        return [0, *range(nodes)], steps  # the first node has no warm start
    # The first node starts cold and the freest has the furthest to go. The rest can spare a step.
    visits = [0, *(node for node in range(nodes) for _ in range(max(steps - 1, 1))), nodes - 1]
    return [0] * (2 * steps - len(visits)) + visits, 1


def _search_nodes(problem: Problem, log_range: Array, steps: int, hyper: Hyper) -> Search:
    """The state after each node's last step, stacked."""
    zero = problem.curve.zeros()
    rest, (visits, each) = jnp.zeros_like(hyper.log_rate), _visits(len(log_range), steps)

    def visit(search: Search, log_range: Scalar) -> tuple[Search, Search]:
        prior = problem.prior.field(log_range) if problem.spec.adaptive else None
        search = iterate(partial(_step, problem, prior), search, each)
        if prior is None or search.hyper.field is None:
            return search, search
        log_evidence = search.log_evidence - prior.energy(search.hyper.field) / 2
        return search, search._replace(log_evidence=log_evidence)

    start = Search(hyper, rest, zero, rest, zero, zero)
    last = np.flatnonzero(np.diff(visits, append=len(log_range)))
    visited = lax.scan(visit, start, log_range[np.array(visits)])[1]
    return jax.tree.map(lambda x: jnp.stack([x[i] for i in last.tolist()]), visited)


def evidence_near(problem: Problem, start: Hyper, log_range: Scalar, steps: int) -> Scalar:
    """The log evidence at one node, up to a constant, after so many steps from this start."""
    zero = problem.curve.zeros()
    rest = jnp.zeros_like(start.log_rate)
    prior = problem.prior.field(log_range)
    search = _repeat(
        partial(_step, problem, prior), Search(start, rest, zero, rest, zero, zero), steps
    )
    assert search.hyper.field is not None
    return search.log_evidence - prior.energy(search.hyper.field) / 2


def _with_link_settled(problem: Problem, hypers: Hyper, noise: Scalar) -> Hyper:
    """The working observations must allow for the whole mixture's variance, not just the mode's."""
    probability = problem.curve.per_lane(jnp.array(problem.search.probabilities))

    def settle(latent: Latent) -> Latent:
        means, variances = lax.map(
            lambda x: problem.smooth(Hyper(x[0], x[1], latent))[:2], (hypers.level, hypers.field)
        )
        mean = average(probability, means)
        variance = average(probability, noise * variances + (means - mean) ** 2)
        return latent | problem.likelihood.relinearised(latent, mean, variance)

    latent = iterate(
        settle, {name: x[0] for name, x in hypers.latent.items()}, problem.search.settling_steps
    )
    return hypers._replace(latent={name: x[None] for name, x in latent.items()})


def infer(
    problem: Problem, settings: Laplace, start: Hyper | None = None
) -> tuple[Mixture, Scalar]:
    """The posterior of the hyperparameters, and the log evidence."""
    spec, tuning = problem.spec, problem.search
    log_range, log_weight = problem.prior.range_nodes(settings.nodes)
    steps = settings.steps or tuning.steps
    nodes = _search_nodes(problem, log_range, steps, start or first_guess(problem))
    log_mass = nodes.log_evidence + problem.curve.per_lane(log_weight)
    probability = jax.nn.softmax(log_mass, axis=0)
    mean = partial(average, probability)
    mode = jax.tree.map(mean, nodes.hyper)
    log_rates = jax.vmap(lambda hyper: hyper.log_rate)(nodes.hyper)
    variance = mean(nodes.variance + (log_rates - mode.log_rate) ** 2)
    mode, variance = fuse((mode, variance))
    sd = jnp.sqrt(jnp.clip(variance, 1e-12, tuning.largest_sd**2))
    moves = jnp.stack([offset * sd for offset in tuning.offsets])
    moves -= corrections.skew(variance) if tuning.corrects_skew else 0
    hypers = jax.tree.map(lambda x: x[None], mode)
    if mode.field is None:
        hypers = hypers._replace(level=mode.level + moves[:, 0])
    else:
        hypers = hypers._replace(
            level=jnp.stack([mode.level] * len(tuning.offsets)), field=mode.field + moves
        )

    if tuning.settling_steps:
        hypers = _with_link_settled(
            problem, hypers, mean(nodes.noise_variance * nodes.variance_factor)
        )

    log_evidence = jax.nn.logsumexp(log_mass, axis=0) + problem.log_constant()
    log_evidence += problem.parts.log_volume()
    mixture = mixture_of(
        problem,
        problem.curve.per_lane(jnp.array(tuning.probabilities)),
        hypers,
        mean(problem.curve.per_lane(log_range)),
        mean(nodes.variance_factor),
    )
    if settings.cross_validate and tuning.cross_validates and not spec.priors.delta:
        mixture = cross_validate.correct(problem, mixture, mean(nodes.noise_variance))
    return mixture, log_evidence

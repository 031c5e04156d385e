"""Nested Laplace for SDE II, whose Hessian is dense: λ enters the curve and its derivatives."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from bassjax.inference import laplace, modes
from bassjax.inference.modes import Conditional, Mode, find_modes
from bassjax.linalg import dense
from bassjax.model.core.curve import Scalar
from bassjax.model.core.mixture import Mixture, mixture_of
from bassjax.model.core.problem import Hyper, Problem
from bassjax.options.settings import Laplace


def infer(problem: Problem, settings: Laplace) -> tuple[Mixture, Scalar]:
    held, variance_factor, parts = None, jnp.ones((), problem.dtype), problem.parts
    log_constant = problem.log_constant()
    if parts.start():
        # The latent variables hardly depend on the kind of SDE: SDE I finds them.
        spec = dataclasses.replace(problem.spec, model="sde1")
        first = Problem(spec, problem.curve, problem.schedule)
        sde1, _ = laplace.infer(first, dataclasses.replace(settings, cross_validate=False))
        held, variance_factor = sde1.mean_hyper(first), sde1.variance_factor
        log_constant += parts.log_prior(held.latent) + parts.log_volume()

    log_range, log_weight = problem.prior.range_nodes(settings.nodes)

    def gaussian(node: Scalar, mode: Mode) -> tuple[Hyper, Array]:
        dimension, factor = len(mode.point), dense.factorise(mode.precision)
        z = jnp.asarray(modes.antithetic(dimension), problem.dtype)
        points = mode.point + z @ factor.inverse_root
        volume = (dimension * math.log(2 * math.pi) - factor.log_det) / 2
        hypers = jax.vmap(Conditional(problem, node, None).hyper)(points)
        return hypers, jnp.full(len(z), mode.log_density + volume - math.log(len(z)))

    hypers, log_mass = jax.vmap(gaussian)(log_range, find_modes(problem, log_range, held))
    log_range = jnp.repeat(log_range, log_mass.shape[1])
    log_mass = (log_mass + log_weight[:, None]).ravel()
    hypers = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), hypers)
    if held is not None:
        hypers = hypers._replace(latent=jax.tree.map(lambda x: x[None], held.latent))
    mixture = mixture_of(problem, jax.nn.softmax(log_mass), hypers, log_range, variance_factor)
    return mixture, jax.nn.logsumexp(log_mass) + log_constant

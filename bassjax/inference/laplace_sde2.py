"""Nested Laplace for SDE II, whose Hessian is dense: λ enters the curve and its derivatives."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bassjax.inference import designs, laplace
from bassjax.inference.modes import Conditional, Mode, find_modes
from bassjax.model.curve import Scalar
from bassjax.model.mixture import Mixture, mixture_of
from bassjax.model.problem import Hyper, Problem
from bassjax.options.settings import Laplace


def infer(problem: Problem, settings: Laplace) -> tuple[Mixture, Scalar]:
    held, inflation, observations = None, jnp.ones((), problem.dtype), problem.observations
    log_constant = problem.log_constant()
    if observations.start():
        # The latent variables hardly depend on the kind of SDE: SDE I finds them.
        spec = dataclasses.replace(problem.spec, model="sde1")
        first = Problem(spec, problem.curve, problem.schedule)
        found, _ = laplace.infer(first, dataclasses.replace(settings, cross_validate=False))
        held, inflation = found.mean_hyper(first), found.inflation
        log_constant += observations.log_prior(held.latent) + observations.log_volume()

    outer, log_weight = problem.prior.outer_nodes(settings.nodes)

    def gaussian(node: Scalar, mode: Mode) -> tuple[Hyper, Array]:
        dimension, root = len(mode.point), jnp.linalg.cholesky(mode.precision)
        z = jnp.asarray(designs.antithetic(dimension), problem.dtype)
        points = mode.point + solve_triangular(root.T, z.T).T
        volume = dimension * math.log(2 * math.pi) / 2 - jnp.sum(jnp.log(jnp.diag(root)))
        hypers = jax.vmap(Conditional(problem, node, None).hyper)(points)
        return hypers, jnp.full(len(z), mode.log_density + volume - math.log(len(z)))

    hypers, log_mass = jax.vmap(gaussian)(outer, find_modes(problem, outer, held))
    outer = jnp.repeat(outer, log_mass.shape[1])
    log_mass = (log_mass + log_weight[:, None]).ravel()
    hypers = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), hypers)
    if held is not None:
        hypers = hypers._replace(latent=jax.tree.map(lambda x: x[None], held.latent))
    mixture = mixture_of(problem, jax.nn.softmax(log_mass), hypers, outer, inflation)
    return mixture, jax.nn.logsumexp(log_mass) + log_constant

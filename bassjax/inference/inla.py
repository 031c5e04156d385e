"""The paper's route for a few knots: the mode, the Hessian, and a design of points around it.

The field's range stays outside, at quadrature nodes: a joint mode would sit in the funnel between
a field and its own variance.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.inference import modes
from bassjax.inference.modes import Conditional, Mode, Vector, find_modes
from bassjax.linalg import dense
from bassjax.model.core.curve import Scalar
from bassjax.model.core.mixture import Mixture, mixture_of
from bassjax.model.core.problem import Hyper, Problem
from bassjax.options.settings import Laplace

_PROBE = 2.0  # standard deviations out, where the skewness is measured
_STRETCH_LIMITS = (0.3, 3.0)


def integration_points(
    log_density: Callable[[Vector], Scalar], mode: Mode
) -> tuple[Float[Array, "k d"], Float[Array, " k"]]:
    """Points and the logs of their masses, which sum to the integral of the density."""
    dimension, dtype = len(mode.point), mode.point.dtype
    curvatures, directions = dense.eigh(mode.precision)
    axes = (directions / jnp.sqrt(curvatures)).T
    design = modes.for_dimension(dimension)

    def evaluate(z: Array) -> Array:
        values = lax.map(log_density, mode.point + z @ axes, batch_size=modes.POINTS_AT_ONCE)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)

    z = jnp.asarray(design.points, dtype)
    log_volume = jnp.asarray(design.log_volume, dtype) - jnp.sum(jnp.log(curvatures)) / 2
    if dimension > 2:
        # Each half axis is stretched until the density falls along it as a Gaussian's would.
        probes = _PROBE * jnp.eye(dimension, dtype=dtype)
        drop = mode.log_density - evaluate(jnp.vstack([probes, -probes]))
        stretch = _PROBE / jnp.sqrt(2 * jnp.maximum(drop, 1e-6))
        up, down = jnp.clip(stretch, *_STRETCH_LIMITS).reshape(2, dimension)
        scale = jnp.where(z > 0, up, jnp.where(z < 0, down, (up + down) / 2))
        z, log_volume = z * scale, log_volume + jnp.sum(jnp.log(scale), axis=1)
    return mode.point + z @ axes, evaluate(z) + log_volume


def infer(problem: Problem, settings: Laplace) -> tuple[Mixture, Scalar]:
    log_range, log_weight = problem.prior.range_nodes(settings.nodes)

    def at_node(inputs: tuple[Scalar, Mode]) -> tuple[Hyper, Array]:
        target = Conditional(problem, inputs[0], None)
        points, log_mass = integration_points(target.log_density, inputs[1])
        return jax.vmap(target.hyper)(points), log_mass

    hypers, log_mass = lax.map(at_node, (log_range, find_modes(problem, log_range)))
    log_range = jnp.repeat(log_range, log_mass.shape[1])
    log_mass = (log_mass + log_weight[:, None]).ravel()
    hypers = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), hypers)
    mixture = mixture_of(problem, jax.nn.softmax(log_mass), hypers, log_range)
    return mixture, jax.nn.logsumexp(log_mass) + problem.log_constant()

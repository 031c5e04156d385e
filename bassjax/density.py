"""One curve's log posterior, for samplers and optimisers of the caller's choice."""

from dataclasses import dataclass
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from bassjax.configure import configure
from bassjax.data.inputs import Times, Values, read_inputs
from bassjax.data.standardise import Scaling, standardise
from bassjax.inference import whitening
from bassjax.inference.laplace import starting_level
from bassjax.model.core.mixture import draw_given
from bassjax.model.core.problem import Problem
from bassjax.model.noise.interface import Position
from bassjax.options.declared import ModelOptions, completed
from bassjax.status import Status
from bassjax.support.arrays import is_traced


@dataclass(frozen=True, eq=False)
class LogDensity:
    """Call it on a position, a dict of unconstrained arrays like `initial_position`."""

    _problem: Problem
    _frame: Scaling

    def __call__(self, position: Position) -> Float[Array, ""]:
        return whitening.log_density(self._problem, position, self._problem.parts.start())

    @property
    def initial_position(self) -> Position:
        """A place to start, with equal smoothing all along the curve."""
        problem = self._problem
        log_range, _ = problem.prior.range_nodes(1)
        level = starting_level(problem, problem.parts.start())
        return whitening.to_position(problem, problem.plain_hyper(level), log_range[0])

    def draw_curve(self, key: PRNGKeyArray, position: Position) -> Float[Array, " n"]:
        """An exact draw of the curve at the data's t, given a position, in y's units."""
        problem, scaling = self._problem, self._frame
        hyper = whitening.to_hyper(problem, position, problem.parts.start())
        values, _ = draw_given(problem, hyper, key)
        values = values if scaling.unsort is None else values[scaling.unsort[0]]
        in_units = scaling.centre[0] + scaling.scale[0] * values
        return jnp.where(scaling.present[0], in_units, jnp.nan).astype(problem.dtype)


def log_density(
    t: Times,
    y: Values,
    *,
    weights: Values | None = None,
    yerr: Values | None = None,
    **options: Unpack[ModelOptions],
) -> LogDensity:
    """The log posterior that `method="nuts"` samples, for a sampler or an optimiser of your own.

    It is that of one curve's smoothing parameters, rescaled so that they are unconstrained.

    The curve and the noise level are integrated out. The arguments are those of `fit`. Student
    errors have `df` degrees of freedom, by default 4.
    The precision is y's, or float32 unless JAX's 64-bit mode is on.
    """
    given = {**completed(options, ModelOptions), "method": "nuts"}
    setup = configure(given | {"weights": weights, "yerr": yerr})
    spec, (name, values) = setup.spec, setup.input_at("weights")
    inputs = read_inputs(t, y, values, name, None, traced=True)
    if inputs.ragged or inputs.groups[0].y.ndim != 1:
        raise ValueError("log_density takes one curve, with t and y shaped (n,).")
    rows = jax.tree.map(
        lambda x: x[None] if is_traced(x) else x[None].astype(float), inputs.groups[0]
    )
    if is_traced(rows):
        rows = jax.tree.map(jnp.asarray, rows)
    with np.errstate(all="ignore"):
        curve, scaling = standardise(rows, spec, inputs.dtype)
    if not is_traced(scaling) and scaling.status.item():
        raise ValueError(f"This curve has no posterior: {Status(scaling.status.item()).message}.")
    return LogDensity(Problem(spec, jax.tree.map(lambda x: jnp.asarray(x[0]), curve)), scaling)

"""One curve's log posterior, for samplers and optimisers of the caller's choice."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from bassjax.batch.arrays import is_traced
from bassjax.batch.inputs import read_inputs
from bassjax.batch.standardise import Frame, standardise
from bassjax.inference.start import starting_level
from bassjax.model import conditional, density
from bassjax.model.density import Position
from bassjax.model.problem import Problem
from bassjax.model.spec import Priors
from bassjax.options import make_spec
from bassjax.status import Status


@dataclass(frozen=True, eq=False)
class LogDensity:
    """Call it on a position, a dict of unconstrained arrays like `initial_position`."""

    _problem: Problem
    _frame: Frame

    def __call__(self, position: Position) -> Float[Array, ""]:
        return density.log_density(
            self._problem, position, self._problem.plain_hyper(position["level"]).df
        )

    @property
    def initial_position(self) -> Position:
        problem = self._problem
        outer, _ = problem.prior.outer_nodes(1)
        return density.to_position(problem, problem.plain_hyper(starting_level(problem)), outer[0])

    def draw_curve(self, key: PRNGKeyArray, position: Position) -> Float[Array, " n"]:
        """An exact draw of the curve at the data's t, given a position, in y's units."""
        problem, frame = self._problem, self._frame
        level, _ = conditional.draw_given(problem, density.to_hyper(problem, position), key)
        level = level if frame.unsort is None else level[frame.unsort[0]]
        level = frame.centre[0] + frame.scale[0] * level
        return jnp.where(frame.present[0], level, jnp.nan).astype(problem.dtype)


def log_density(
    t: Any,
    y: Any,
    *,
    model: str = "sde1",
    errors: str = "gaussian",
    noise: str = "constant",
    weights: Any = None,
    yerr: Any = None,
    knots: int | None = None,
    df: float | None = None,
    mesh: str = "cubic",
    priors: Priors | None = None,
) -> LogDensity:
    """The posterior of one curve's whitened hyperparameters, which `method="nuts"` samples.

    The curve and the noise level are integrated out. The arguments are those of `fit`. Student
    errors have `df` degrees of freedom, by default 4.
    The precision is y's, or float32 unless JAX's 64-bit mode is on.
    """
    spec = make_spec(
        model=model,
        method="nuts",
        errors=errors,
        df=df,
        noise=noise,
        knots=knots,
        mesh=mesh,
        priors=priors,
        has_weights=weights is not None,
        has_yerr=yerr is not None,
    )
    inputs = read_inputs(t, y, weights, yerr, None, traced=True)
    if inputs.ragged or inputs.groups[0].y.ndim != 1:
        raise ValueError("log_density takes one curve, with t and y shaped (n,).")
    rows = jax.tree.map(
        lambda x: x[None] if is_traced(x) else x[None].astype(float), inputs.groups[0]
    )
    if is_traced(rows):
        rows = jax.tree.map(jnp.asarray, rows)
    with np.errstate(all="ignore"):
        curve, frame = standardise(rows, spec, inputs.dtype)
    if not is_traced(frame) and frame.status.item():
        raise ValueError(f"This curve has no posterior: {Status(frame.status.item()).message}.")
    return LogDensity(Problem(spec, jax.tree.map(lambda x: jnp.asarray(x[0]), curve)), frame)

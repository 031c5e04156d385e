"""Noise with a memory: an Ornstein-Uhlenbeck process, plus a share that is independent.

A slow wander and a wiggly curve explain the same data, so the posterior can have several peaks.
Each time scale on a grid therefore gets a fit of its own, and they are averaged by evidence.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.linalg.wander import Wander
from bassjax.model.observations.interface import Alternatives, Latent, Observations, Structure
from bassjax.model.spec import Spec
from bassjax.options.advice import Use

# The time scale in typical gaps, and the share of the variance that wanders. A little never does,
# so that ties may differ.
_GRID = np.array(
    [(1e-3, 1e-4)]
    + [(scale, 0.98) for scale in (0.35, 0.75, 1.25, 2, 3.2, 5, 8, 14, 25)]
    + [(scale, 0.55) for scale in (1.5, 4, 12)]
)
_INDEPENDENT = 0.5  # the prior's probability of no memory
_FEWEST_TIME_SCALES = 40  # in a curve's span: the prior falls off for a slower wander


class Correlated(Observations):
    methods = ("laplace",)
    cross_validates = floors_noise = False

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("noise", "correlated") if spec.noise == "correlated" else None

    def start(self) -> Latent:
        scale, share = (self.curve.zeros() + x for x in _GRID[0].tolist())
        return super().start() | {"time_scale": scale, "wandering": share}

    def alternatives(self) -> Alternatives:
        scale, share = jnp.asarray(_GRID.T, self.curve.y.dtype)
        leaning = -jnp.log1p(scale) - _FEWEST_TIME_SCALES * scale / self.curve.extent
        rest = (1 - _INDEPENDENT) * jax.nn.softmax(leaning[1:])
        log_prior = jnp.log(jnp.append(jnp.full(1, _INDEPENDENT, scale.dtype), rest + 1e-30))
        own = Alternatives({"time_scale": scale, "wandering": share}, log_prior)
        return own.crossed(super().alternatives())

    def structure(self, latent: Latent) -> Structure:
        curve, share = self.curve, latent["wandering"]
        passed = curve.h / latent["time_scale"]
        load = jnp.sqrt(share / jnp.where(curve.observed, curve.p, 1))
        wander = Wander(jnp.exp(-passed), -jnp.expm1(-2 * passed), load)
        return super().structure(latent)._replace(wander=wander, independent=1 - share)

    def explains(self) -> tuple[str, ...]:
        return (*super().explains(), "correlation", "changing_noise")

    def reported(self, latent: Latent) -> dict[str, Array]:
        some = latent["wandering"] > 2 * _GRID[0, 1].item()
        return super().reported(latent) | {
            "time_scale": some * latent["time_scale"] * jnp.exp(self.curve.log_spacing),
            "correlated_share": some * latent["wandering"],
        }

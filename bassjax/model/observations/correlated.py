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
# so that ties may differ. Saved fits refer to these rows.
GRID = np.array(
    [(1e-3, 1e-4)]
    + [(scale, 0.98) for scale in (0.35, 0.75, 1.25, 2, 3.2, 5, 8, 14, 25)]
    + [(scale, 0.55) for scale in (1.5, 4, 12)]
)
_INDEPENDENT = 0.2  # the prior's probability of no memory. The rest is uniform in the log scale
_FEWEST_TIME_SCALES = 3  # in a curve's span: the prior falls off for a slower wander
_CAUTION = 30.0


class Correlated(Observations):
    methods = ("laplace",)
    cross_validates = floors_noise = False
    steps = 7
    roughest_start = 1.0  # near interpolation the likelihood is flat, and the search would stay

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("noise", "correlated") if spec.noise == "correlated" else None

    def start(self) -> Latent:
        scale, share = (self.curve.zeros() + x for x in GRID[0].tolist())
        return super().start() | {"time_scale": scale, "wandering": share}

    def alternatives(self) -> Alternatives:
        scale, share = jnp.asarray(GRID.T, self.curve.y.dtype)
        leaning = -_FEWEST_TIME_SCALES * scale / self.curve.extent
        rest = (1 - _INDEPENDENT) * jax.nn.softmax(leaning[1:])
        log_prior = jnp.log(jnp.append(jnp.full(1, _INDEPENDENT, scale.dtype), rest + 1e-30))
        own = Alternatives({"time_scale": scale, "wandering": share}, log_prior, _CAUTION)
        return own.crossed(super().alternatives())

    def structure(self, latent: Latent) -> Structure:
        curve, share = self.curve, latent["wandering"]
        passed = curve.h / latent["time_scale"]
        load = jnp.sqrt(share / jnp.where(curve.observed, curve.p, 1))
        wander = Wander(jnp.exp(-passed), -jnp.expm1(-2 * passed), load)
        return super().structure(latent)._replace(wander=wander, independent=1 - share)

    def explains(self) -> tuple[str, ...]:
        return (*super().explains(), "correlation", "changing_noise")

    def settled(self, latent: Latent, phase: Array, posterior: Array) -> Latent:
        own = posterior.reshape(-1, len(GRID)).sum(axis=0)
        return super().settled(latent, phase, posterior) | {"memory_probability": own[None]}

    def reported_apart(self, latent: Latent) -> dict[str, tuple[Array, Array]]:
        probability = latent["memory_probability"][0]
        scale, share = jnp.asarray(GRID.T, probability.dtype).at[:, 0].set(0)
        return super().reported_apart(latent) | {
            "time_scale": (scale * jnp.exp(self.curve.log_spacing), probability),
            "correlated_share": (share, probability),
        }

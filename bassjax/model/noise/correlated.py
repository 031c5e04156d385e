"""Autocorrelated noise: an Ornstein-Uhlenbeck process, plus a share that is independent.

Slow noise and a wiggly curve explain the same data, so the posterior can have several peaks. Each
time scale on a grid therefore gets a fit of its own, and they are averaged by evidence.
"""

from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.linalg.correlated_noise import CorrelatedNoise
from bassjax.model import corrections
from bassjax.model.core.curve import Scalar
from bassjax.model.noise.interface import Pattern
from bassjax.model.parts import Alternatives, Latent, Reported
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.options.advice import Advice, Use

# The time scale in typical gaps, and the share of the variance that is correlated. A little never
# is, so that ties may differ. Saved fits refer to these rows.
GRID = np.array(
    [(1e-3, 1e-4)]
    + [(scale, 0.98) for scale in (0.35, 0.75, 1.25, 2, 3.2, 5, 8, 14, 25)]
    + [(scale, 0.55) for scale in (1.5, 4, 12)]
)
_INDEPENDENT = 0.2  # the prior's probability of no correlation. The rest is uniform in log scale
_FEWEST_TIME_SCALES = 3  # in a curve's span: the prior falls off for slower noise


class Correlated(Pattern):
    methods = ("laplace",)
    extends_sweeps, alternative_count = True, len(GRID)
    summarised = ("time_scale",)
    skips_checks = ("correlation", "changing_noise", "lack_of_fit", "wrong_yerr")
    remedies: ClassVar = {
        "outliers": Advice(
            "leave them out, or use {} in place of {}",
            Use("errors", "student"),
            Use("noise", "correlated"),
        )
    }

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("noise", "correlated") if spec.noise == "correlated" else None

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        """Near interpolation the likelihood is flat, and a search that started there would stay.
        Cross-validation and the noise floor both assume independent errors."""
        return replace(
            search,
            steps=max(search.steps, 4),
            roughest_start=min(search.roughest_start, 1.0),
            cross_validates=False,
            floors_noise=False,
        )

    def start(self) -> Latent:
        scale, share = self.curve.per_lane(GRID[0])
        return {"time_scale": scale, "correlated_share": share}

    def alternatives(self) -> Alternatives:
        scale, share = self.curve.per_lane(GRID.T)
        penalty = -_FEWEST_TIME_SCALES * scale / self.curve.extent
        rest = (1 - _INDEPENDENT) * jax.nn.softmax(penalty[1:], axis=0)
        log_prior = jnp.log(jnp.concatenate([jnp.full_like(rest[:1], _INDEPENDENT), rest + 1e-30]))
        return Alternatives(
            {"time_scale": scale, "correlated_share": share},
            log_prior,
            corrections.NOISE_VARIANCE_PENALTY,
        )

    def correlation(self, latent: Latent) -> CorrelatedNoise:
        curve, passed = self.curve, self.curve.h / latent["time_scale"]
        load = jnp.sqrt(latent["correlated_share"] / jnp.where(curve.observed, curve.p, 1))
        return CorrelatedNoise(jnp.exp(-passed), -jnp.expm1(-2 * passed), load)

    def independent_share(self, latent: Latent) -> Scalar:
        return 1 - latent["correlated_share"]

    def settled(self, latent: Latent, phase: Array, posterior: Array) -> Latent:
        return latent | {"correlation_probability": posterior[None]}

    def reported(self, latent: Latent) -> dict[str, Reported]:
        probability = latent["correlation_probability"][0]
        scale, share = jnp.asarray(GRID.T, probability.dtype).at[:, 0].set(0)
        return {
            "time_scale": Reported(scale * jnp.exp(self.curve.log_spacing), probability),
            "correlated_share": Reported(share, probability),
        }

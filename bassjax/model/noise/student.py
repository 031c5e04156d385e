"""Student errors as a scale mixture: ε ~ N(0, 1/(τρ)), with ρ ~ Gamma(shape df/2, rate df/2)."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln, logsumexp, ndtr
from jaxtyping import PRNGKeyArray

from bassjax.model import corrections
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.priors import draw_log_gamma, normal_log_density
from bassjax.model.noise.interface import Position, Tails
from bassjax.model.parts import Latent, Reported, Residuals, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.options.advice import Advice, Use
from bassjax.support.arrays import AnyArray, is_traced, namespace

STARTING_DF = 4.0
# Heavier tails waste good points; with lighter ones, an outlier not yet seen would pull the fit.
DF_LIMITS = (3.0, 12.0)
_HEAVINESS_PRIOR = (0.25, 0.2)  # the mean and sd of 1/df
_HEAVINESS_INFORMATION = 2.5  # about what one point tells of 1/df
_BISECTIONS = 22


def _fixed_df(spec: Spec) -> float | None:
    return 1.0 if spec.errors == "cauchy" else spec.df


def _log_weight_density(log_weight: Points, df: Scalar) -> Points:
    """The prior density of log ρ."""
    half = df / 2
    return half * (log_weight - jnp.exp(log_weight) + jnp.log(half)) - gammaln(half)


def _improved_df(df: Scalar, squared_error: Points, observed: Array) -> Scalar:
    """Take one step of Fisher scoring in 1/df."""
    share = squared_error / (df + squared_error)
    terms = digamma((df + 1) / 2) - digamma(df / 2) - jnp.log1p(squared_error / df)
    score = -(df**2) / 2 * jnp.sum(observed * (terms + ((df + 1) * share - 1) / df), axis=0)
    (mean, sd), count = _HEAVINESS_PRIOR, jnp.sum(observed, axis=0, dtype=df.dtype)
    step = (score - (1 / df - mean) / sd**2) / (_HEAVINESS_INFORMATION * count + sd**-2)
    return 1 / jnp.clip(1 / df + step, 1 / DF_LIMITS[1], 1 / DF_LIMITS[0])


def _scale_quadrature(df: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Values of 1/ρ and their log probabilities, in a new last axis, for integrating a Gaussian
    over the mixture."""
    xp = namespace(df)
    log_weight = xp.minimum(0.6, xp.sqrt(2 / df))[..., None] * np.arange(-44, 10, dtype=df.dtype)
    log_mass = df[..., None] / 2 * (log_weight - xp.expm1(log_weight))
    return xp.exp(-log_weight), log_mass - xp.log(xp.exp(log_mass).sum(axis=-1, keepdims=True))


class Student(Tails):
    methods = ("laplace", "nuts", "hmc", "gibbs")
    per_point = ("weight",)
    efficiency = 0.5
    skips_checks = ("outliers", "lone_end", "spike")
    remedies: ClassVar = {
        "correlation": Advice(
            "the fit may follow the noise and its bands be too narrow, so use {} in the default "
            "model",
            Use("noise", "correlated"),
        )
    }

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("errors", spec.errors) if spec.noise_model.robust else None

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        return search.with_screening()

    def start(self) -> Latent:
        df = self.curve.zeros() + (_fixed_df(self.spec) or STARTING_DF)
        return {"weight": jnp.ones_like(self.curve.y), "df": df}

    def weight(self, latent: Latent) -> Points:
        return latent["weight"]

    @staticmethod
    def expected_weight(spec: Spec, squared: np.ndarray) -> np.ndarray:
        df = _fixed_df(spec) or STARTING_DF
        return (df + 1) / (df + squared)

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        """In this step of variational EM, each ρ becomes its mean given its squared error."""
        df, observed = latent["df"], self.curve.observed
        squared = residuals.squared / latent["weight"]
        error = (residuals.squared + residuals.leverage) / latent["weight"]
        weight = (df + 1) / (df + error)
        curvature = weight * (df - squared) / (df + squared)
        share = jnp.sum(curvature * observed, axis=0) / jnp.sum(weight * observed, axis=0)
        if _fixed_df(self.spec) is None:
            df = _improved_df(df, error, observed)
        return Update(
            {"weight": weight, "df": df}, variance_factor=corrections.robust_weights_factor(share)
        )

    def log_prior(self, latent: Latent) -> Scalar:
        """The variational bound, with each ρ replaced by its mean."""
        shape = (latent["df"] + 1) / 2
        entropy = gammaln(shape) + shape - shape * jnp.log(shape)
        bound = _log_weight_density(jnp.log(latent["weight"]), latent["df"]) + entropy
        return jnp.sum(bound * self.curve.observed, axis=0)

    def to_position(self, latent: Latent) -> tuple[Position, float]:
        return {"log_weight": jnp.log(latent["weight"])}, 0.0

    def from_position(self, position: Position) -> tuple[Latent, float]:
        return {"weight": jnp.exp(position["log_weight"])}, 0.0

    def position_log_prior(self, position: Position, held: Latent) -> Scalar:
        return jnp.sum(_log_weight_density(position["log_weight"], held["df"]))

    def draw_latent(self, key: PRNGKeyArray, latent: Latent, squared: Points) -> Latent:
        df = latent["df"]
        return latent | {"weight": jnp.exp(draw_log_gamma(key, (df + 1) / 2, (df + squared) / 2))}

    def reported(self, latent: Latent) -> dict[str, Reported]:
        return {"df": Reported(latent["df"])}

    def log_predictive(
        self, latent: Latent, residual: Points, variance: Points, noise: Points
    ) -> Points:
        scales, log_masses = (x[:, None] for x in _scale_quadrature(latent["df"]))
        terms = normal_log_density(residual, 0.0, jnp.sqrt(variance + noise * scales))
        return logsumexp(terms + log_masses, axis=0)

    @staticmethod
    def half_interval(
        latent: Mapping[str, AnyArray], sd: AnyArray, noise_sd: AnyArray, tail: float
    ) -> AnyArray:
        """Find it by bisection on the convolution of the curve's Gaussian with Student's t."""
        from scipy import special  # half a second to import

        xp, df = namespace(sd, noise_sd), latent["df"][..., :1]
        total, (scales, log_masses) = xp.hypot(sd, noise_sd), _scale_quadrature(df)
        share, cdf = (noise_sd / total) ** 2, ndtr if is_traced(total) else special.ndtr
        low = xp.zeros_like(total)
        high = total * 0 + 4 * (2 * tail) ** (-1 / df) - 2 * NormalDist().inv_cdf(tail)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            beyond = cdf(-middle[..., None] / xp.sqrt(1 + share[..., None] * (scales - 1)))
            short = (beyond * xp.exp(log_masses)).sum(axis=-1) > tail
            low, high = xp.where(short, middle, low), xp.where(short, high, middle)
        return total * (low + high) / 2

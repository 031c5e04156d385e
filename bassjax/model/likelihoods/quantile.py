"""A quantile of y, by Fisher scoring on a softened check loss.

An observation counts as below the curve with a weight that is logistic in its residual. Softening
makes the estimate much less noisy. It also biases it, by a constant number of local sds if the
noise keeps its shape. So a shift makes the share of points below the curve right again.

The noise's level is that of the working observations, whatever y's distribution. That is the
sandwich variance, which makes both λ and the band right.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bassjax.linalg.sums import total
from bassjax.model import corrections
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.priors import Prior
from bassjax.model.likelihoods.gaussian import Gaussian
from bassjax.model.likelihoods.interface import Predicted, Predictive, Working
from bassjax.model.likelihoods.ties import ties_of
from bassjax.model.noise.interface import Noise, Tails
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.options.advice import Advice, OptionError, Use
from bassjax.support.arrays import AnyArray

# Each constant has its reason here, and `make bench-regression` would show it wrong.
_SHARPER = 0.25  # the points below are counted with this share of the width
# The search starts so soft that it is least squares, which reaches a peak in one step.
_FIRST_WIDENING, _COOLING = 300.0, 0.6
_DAMPING = 0.8  # of a step, which overshoots where the density is above its average
_LARGEST_RESIDUAL = 20.0  # in working sds, so that an outlier cannot set the noise's pattern
_REWEIGHTINGS = 100  # They suffice under a peak of a billion noise sds.
_FEWEST_BEYOND = 5.0  # points that are expected on the quantile's far side


class Quantile(Gaussian):
    methods = ("laplace",)
    refuses = (*map(Use, ("errors", "link", "yerr", "share")), Use("noise", "correlated"))
    per_point = ("linear",)
    skips_checks = (
        *("outliers", "lone_end", "spike", "lack_of_fit", "runs", "interpolation"),
        *("counts", "positive", "not_repeating"),
    )
    remedies: ClassVar[Mapping[str, Advice]] = {
        "correlation": Advice(
            "the bands may be too narrow. If the cause repeats, give it as {}", Use("season")
        )
    }

    def __init__(self, prior: Prior, noise: Noise) -> None:
        super().__init__(prior, noise)
        self.ties = ties_of(self.curve) if self.spec.spreads_ties else None
        self._y = self.curve.y if self.ties is None else self.ties.spread

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return None if spec.quantile is None else Use("quantile", spec.quantile)

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        """Screening would take a sharp peak for noise. Both corrections need y's own residuals."""
        return replace(search, screening_steps=0, cross_validates=False, floors_noise=False)

    @classmethod
    def interval(
        cls, new: Predictive, tails: type[Tails], tail: float
    ) -> tuple[AnyArray, AnyArray]:
        raise OptionError(
            "One {} says nothing of where new observations lie. Fit a low and a high one.",
            Use("quantile"),
        )

    @property
    def _share(self) -> float:
        assert self.spec.quantile is not None
        return self.spec.quantile

    def start(self) -> Latent:
        zero = self.curve.zeros()
        return {
            "linear": self._y,  # the curve, around which the loss is expanded
            "width": zero + jnp.sqrt(self.curve.rounding),  # of the logistic, at a weight of 1
            "widening": zero + _FIRST_WIDENING,  # the loss is softer by so many widths
            "points_beyond": zero + self.curve.n * min(self._share, 1 - self._share),
        }

    def _mean(self, values: Points) -> Scalar:
        return total(jnp.where(self.curve.observed, values, 0)) / self.curve.n

    def _relative_sd(self, latent: Latent) -> Points:
        weight = jnp.where(self.curve.observed, self.curve.p, 1)
        return jnp.sqrt(self.noise.pattern.shape(latent) / weight)

    def _below(self, height: Points) -> tuple[Points, Scalar, Scalar]:
        """Each point's weight, given the curve's height above it; their mean; and its slope."""
        below = jax.nn.sigmoid(height)
        return below, self._mean(below), self._mean(below * (1 - below)) + 1e-3 / self.curve.n

    def working(self, latent: Latent) -> Working:
        width, wider = latent["width"] * self._relative_sd(latent), 1 + latent["widening"]
        height = (latent["linear"] - self._y) / width
        below, mean, slope = self._below(height / wider)
        _, share, density = self._below(height / _SHARPER)
        # Newton's shift overshoots where few points are near, so it goes half the way to them.
        furthest = jnp.exp(self._mean(jnp.log(jnp.abs(height) + 0.5))) / 2
        shift = jnp.clip(_SHARPER * (self._share - share) / density, -furthest, furthest)
        response = latent["linear"] + width * (wider * (mean - below) / slope + shift)
        return Working(jnp.where(self.curve.observed, response, 0), jnp.ones_like(response), None)

    def at_fixed_penalty(self, start: Latent, smooth: Callable[[Points, Points], Points]) -> Latent:
        """A stiff curve meets the data in few places, where Fisher's steps would overshoot and
        cycle. So this reweights each point by its distance, which has the same fixed point.
        The noise keeps one size, since peaks would pass for more of it."""
        share, y = self._share, self._y
        relative_sd, kernel = self._relative_sd(start), (self.curve.n / 100) ** -0.2

        def step(so_far: tuple[Points, Scalar], _: None) -> tuple[tuple[Points, Scalar], None]:
            linear, width = so_far
            height = (linear - y) / (width * relative_sd)
            below, mean, slope = self._below(height)
            pull = share + mean - self._below(height / _SHARPER)[1] - below
            weight = below * (1 - below) + (jnp.abs(pull) + 1e-3) / (1 + jnp.abs(height))
            response = jnp.where(
                self.curve.observed, linear + width * relative_sd * pull / weight, 0
            )
            change = jnp.sqrt(share * (1 - share) * self._mean(pull**2)) / slope * kernel
            width = jnp.maximum(width * jnp.clip(change, 0.25, 2) ** _DAMPING, start["width"])
            return (smooth(weight / slope, response), width), None

        linear = smooth(jnp.ones_like(y), y)
        first = linear, self._mean(jnp.abs(y - linear)) + start["width"]
        linear, width = jax.lax.scan(jax.checkpoint(step), first, length=_REWEIGHTINGS)[0]
        return start | {"linear": linear, "width": width, "widening": 0 * width}

    def for_noise(self, latent: Latent, residuals: Residuals) -> Residuals:
        """The pattern follows the absolute size of y's own residuals. Working ones are bounded, and
        would never show that the curve has strayed from the data. A size grows half as fast as a
        square, so it counts half."""
        free, sd = self.curve.observed * (1 - residuals.leverage), jnp.sqrt(residuals.noise)
        error = (self._y - residuals.mean) / (sd * self._relative_sd(latent))
        error = jnp.clip(error, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        size = jnp.abs(error - self._mean(error)) * jnp.sqrt(free + 1e-9)
        size = jnp.where(self.curve.observed, size + 1e-9, 0)
        size *= self._mean(free) / self._mean(size)
        return residuals._replace(squared=size / 2, leverage=1 - free / 2)

    def _shift_factor(self, latent: Latent, residuals: Residuals) -> Scalar:
        sharp = _SHARPER * latent["width"]
        height = (latent["linear"] - self._y) / (sharp * self._relative_sd(latent))
        variance = self._share * (1 - self._share) * (sharp / self._below(height)[2]) ** 2
        edf = total(residuals.leverage)
        return corrections.quantile_shift_factor(variance / residuals.noise, edf)

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        """The width shrinks with n as a kernel's does. It is wider where the curve has many degrees
        of freedom for each point beyond it, or it would cling to those points."""
        linear = latent["linear"] + _DAMPING * (residuals.mean - latent["linear"])
        variance = self._share * (1 - self._share) * residuals.noise
        clinging = total(residuals.leverage) / latent["points_beyond"]
        return Update(
            {
                "linear": jnp.where(self.curve.observed, linear, 0),
                "width": jnp.sqrt(variance) * (self.curve.n / 100) ** -0.2,
                "widening": jnp.maximum(_COOLING * latent["widening"], clinging),
            },
            variance_factor=self._shift_factor(latent, residuals),
        )

    def predicted(self, latent: Latent, mean: Points, variance: Points, noise: Points) -> Predicted:
        """The density is the asymmetric Laplace with this working variance, whose log is the check
        loss but for its scale."""
        share, residual = self._share, self.curve.y - mean
        scale = jnp.sqrt(share * (1 - share) * (variance + noise))
        loss = residual * (share - (residual < 0))
        log_density = jnp.log(share * (1 - share) / scale) - loss / scale
        return Predicted(residual, variance + noise, log_density)

    @staticmethod
    def faults(latent: Latent) -> dict[str, np.ndarray]:
        beyond = np.asarray(latent["points_beyond"])[:, 0]
        return {"extreme_quantile": 1.0 - (beyond < _FEWEST_BEYOND - 1e-3)}

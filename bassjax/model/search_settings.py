"""The tuned constants of `method="laplace"`, each with its reason.

In brackets is the benchmark that would show a value wrong, as in `make bench-atlas`. A part of the
model that needs other values changes them in its `tuned`.
"""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class SearchSettings:
    # The start: a coarse scan of constant log rates, since the likelihood can have several peaks.

    # The first of the scan, at which the spline interpolates. [atlas: precise curves]
    roughest_start: float = 9.0
    # Each next one has e times the bandwidth, so that no peak lies between two. [atlas]
    scan_spacing: float = 4.0
    # The least start, where a stiff one would let columns take the trend. [regression: covariates]
    smoothest_start: float = -math.inf
    # Updates of the latent variables around a fixed, flexible fit, before λ is free. A free λ would
    # chase outliers, and a stiff one would take a peak for them. [questions: outliers]
    screening_steps: int = 0
    # That fit's log rate: a bandwidth of about two points. [questions: peak kept]
    screening_level: float = -2.5

    # Newton's method for log λ.

    # Steps at each quadrature node. More change the MSE little, and cost in proportion. [accuracy]
    steps: int = 3
    # The likelihood's curvature, per degree of freedom and per unit of roughness. Its expectation
    # is about dof/4, and the roughness keeps a step short where the fit is too stiff. [accuracy]
    dof_curvature: float = 0.12
    roughness_curvature: float = 0.14
    # The quadratic model fails beyond a factor of about 20 in λ. [accuracy: bumps, blocks]
    largest_step: float = 3.0
    # A diagonal curvature understates how knots move together; this makes up for it. [accuracy]
    momentum: float = 0.3

    # The mixture around the mode.

    # Its components, in posterior sds of log λ, with a variance of about 1. A fit at one place
    # depends on λ nearby alone, so all knots can move together. [samplers: sds against NUTS]
    offsets: tuple[float, ...] = (0.0, 1.6, -1.6)
    probabilities: tuple[float, ...] = (0.6, 0.2, 0.2)
    # Where the data says nothing of λ, a Gaussian's tail would reach interpolation. [atlas: n ≤ 12]
    largest_sd: float = 4.0
    # Steps that linearise a link again, for the whole mixture's variance. [kinds: counts]
    settling_steps: int = 0
    # Equally likely components for each alternative, where moments cannot hold the uncertainty of a
    # latent variable, such as a jump's place. [kinds: jumps]
    scenarios: int = 0
    # Every later answer sweeps each alternative that is kept. [kinds: correlated noise]
    most_alternatives: int = 4
    negligible_log_odds: float = 16.0

    # Which of `model/corrections.py` apply, and the settings of `inference/cross_validate.py`.

    corrects_skew: bool = True
    cross_validates: bool = True
    # The noise's sd over the curve's, between which the correction fades out. [accuracy: gaps]
    quiet: tuple[float, float] = (0.05, 0.08)
    # The changes of log rate that are tried, up to ten times the bandwidth. [accuracy: gaps]
    smoother_shifts: tuple[float, ...] = (0.0, -1.25, -2.5, -4.0, -6.0, -9.0)
    # The log likelihood by which one must win, or its own noise would choose. [atlas]
    clear_gain: float = 3.0
    # Whether the residuals set a least noise variance. [atlas: coverage]
    floors_noise: bool = True

    def with_screening(self) -> "SearchSettings":
        """More steps for per-point latent variables, which settle slowly. [questions]"""
        return replace(self, screening_steps=4, steps=max(self.steps, 7))


DEFAULT_SEARCH = SearchSettings()

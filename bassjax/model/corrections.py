"""Every place where the fit departs from its own model on purpose, each with its reason.

`make bench-corrections` turns each off on the case that it exists for. One that shows nothing there
is to be deleted. The correction for curves with almost no noise needs sweeps of its own, and so is
in `inference/cross_validate.py`.
"""

import jax.numpy as jnp
from jax import Array

from bassjax.backend.loops.schedule import SEQUENTIAL, Schedule
from bassjax.linalg.steps import State
from bassjax.linalg.sums import total, totals_of
from bassjax.model.core.curve import Curve, Points, Scalar

EVENTS_IN_A_POINT = 4.0  # So many measure the spline to ±0.5, less than it tends to vary by.
# Taking signal for correlated noise costs far more than the reverse. So in the curve, each time
# scale loses this many log odds per share of y's variance that it calls noise.
NOISE_VARIANCE_PENALTY = 30.0
# None of the three models of sharing is exactly true, and then evidence is far too sure of the
# least wrong one. A fractional power of it averages those that predict about as well.
EVIDENCE_POWER = 0.25
# A simultaneous band fails at the curve's worst place, where λ is too high for a feature that the
# data barely shows. So its draws are at a lower log λ, by derivative.
UNDERSMOOTHING = (1.8, 1.2, 1.2)
# The prior takes a lone, low and narrow peak for noise. So `peaks` smooths less wherever a finer
# fit lies above the usual one by so many of its own sds. A much finer one needs the second figure,
# or noise would put ripples on the top of a wide peak.
BUMP_SDS = (1.5, 3.0)
# What smoothing leaves of the trend biases the effect of a covariate that follows it (Rice, 1986).
# With half the bandwidth it has little of that bias, so the difference joins the effect's sd.
ROUGHER_FOR_COVARIATES = 3.0
# In the last season nothing yet shows whether a rise will pass, and a forecast would extend it. So
# this share of any rise of the log rate above its earlier mean is taken back there.
LAST_SEASON_DAMPING = 0.5


def _floor_terms(p: Array, y: Array, prediction: Array, variance: Array) -> tuple[Array, ...]:
    # An observation alone at one of two times has no prediction.
    usable = (p > 0) & jnp.isfinite(variance) & (variance > 0)
    kept = usable / (1 + p * jnp.where(usable, variance, 0))  # 1 - leverage
    squares = p * (kept * (y - jnp.where(usable, prediction, 0))) ** 2
    # Noise leaves this share of its variance in a residual: `kept` where the fit is smooth or
    # there are replicates, and about 2 kept² where it interpolates.
    share = kept * jnp.minimum(1, 1.8 * kept)
    # Satterthwaite's degrees of freedom. Neighbours' residuals correlate as the leverage grows.
    return squares, share, share**2 * (3 - 2 * kept)


def noise_floor(p: Points, y: Points, left_out: State, schedule: Schedule = SEQUENTIAL) -> Scalar:
    """A least noise variance, for observations y of precision p and their left-out predictions.

    The prior's curves have a white second derivative, and real ones are smoother. So near
    interpolation the likelihood takes the noise for more of the signal, and its estimate runs to 0.
    The residuals shrink there too, but by a known factor, so dividing it out gives an estimate that
    signal can only raise.
    """
    terms = totals_of(_floor_terms, p, y, left_out.w, left_out.ww, schedule=schedule)
    squares, shares, spread = terms[0], terms[1] + jnp.finfo(p.dtype).tiny ** 0.2, terms[2]
    dof = jnp.maximum(1 / (spread / shares**2 + 1e-12), 2.4)
    return squares / shares * dof / (dof - 2)


def noise_floor_ratio(floor_over_estimate: Scalar) -> Scalar:
    """What the kicks' variance is divided by, so that the floor does not also widen the gaps. A
    doubling is within the estimate's own doubt. The limit is for the residuals' rounding."""
    return jnp.clip(floor_over_estimate / 2, 1, 1000)


def skew(variance: Array) -> Array:
    """How far the log rate's posterior mean lies below its mode. The likelihood falls steeply
    towards rough curves, and levels off towards smooth ones."""
    return 0.075 * jnp.minimum(variance, 12)


def peaks_in_noise(second: Array, third: Array, n: Scalar) -> Array:
    """The log odds that each time scale of correlated noise loses for taking peaks for noise.

    The likelihood sees only correlation, in which a row of peaks is much like slow noise. But
    Gaussian noise is symmetric, and peaks are not. The third moment is that of neighbouring
    residuals, so that outliers and skewed independent errors add nothing to it.
    """
    skewness = third / (second.max(axis=0) + 1e-12) ** 1.5
    return n / 4 * jnp.minimum(skewness**2, 1)


def rate_in_long_gaps(rate: Points, curve: Curve, typical: bool) -> Points:
    """The data says nothing of λ inside a long gap, so it is taken to be as lively as the curve.
    Under a season the trend is slow, and one odd point would rule the mean of its rates."""
    mean = total((jnp.log(rate) if typical else rate) * curve.observed) / curve.n
    return rate + curve.unseen * (jnp.exp(mean) if typical else mean)


def small_sample_factor(n: Scalar) -> Scalar:
    """It scales the prior sd of varying noise, and of log λ where its prior ignores the spacing. A
    few points could not tell either from a constant."""
    return jnp.clip(n / 60, 0.25, 1)


# The rest are factors on the curve's variance. Their product is a mixture's `variance_factor`.


def robust_weights_factor(curvature_over_weight: Scalar) -> Scalar:
    """Student's log likelihood bends less than its weights say, and the variance of a spline goes
    as the precision to the power -3/4."""
    return jnp.clip(curvature_over_weight, 0.25, 1) ** -0.75


def sparse_counts_factor(events: Scalar, n: Scalar) -> Scalar:
    """Up to 2 where events are both sparse and few, for detail that they can neither show nor rule
    out. Zeros alone hide nothing."""
    sparse = jnp.maximum(1 - events / (EVENTS_IN_A_POINT * n), 0)
    return 1 + 1.2 * sparse * (events / (events + EVENTS_IN_A_POINT)) / (1 + events / 300)


def quantile_shift_factor(variance_over_noise: Scalar, edf: Scalar) -> Scalar:
    """The shift that puts the right share of points below the curve is as noisy as a sample
    quantile, and stands for one of the curve's degrees of freedom."""
    return 1 + jnp.clip((variance_over_noise - 1) / edf, 0, 1)


def learnt_population_factor(curves: int, components: int) -> float:
    """A regression on scores predicts with more variance than it shows on its own curves."""
    return (curves + components) / (curves - components)


def unpenalised_factor(without_penalty: Scalar, with_penalty: Scalar) -> Scalar:
    """`NOISE_VARIANCE_PENALTY` is for the curve, and must not narrow its band."""
    return jnp.maximum(without_penalty / with_penalty, 1)

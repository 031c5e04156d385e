"""How much better other tails, or a changing level, would describe a fit's residuals.

The log odds are close to those from the evidence of whole fits, at a small share of the cost. They
also favour the curve: what an adaptive fit follows leaves no residual to be taken for noise.
"""

import math

import numpy as np
from jaxtyping import Float

from bassjax.diagnostics.p_values import Sample, quantiles

Table = Float[np.ndarray, "curves n"]
PerCurve = Float[np.ndarray, " curves"]
_LARGEST_LEVERAGE = 0.75  # Beyond it, a residual says little about the noise.
_LEAST_SQUARE = 1e-3  # Otherwise a run of equal readings would be worth any odds.
_NORMAL, _HEAVY = (1e6,), (4.0, 10.0)  # degrees of freedom
# The prior precisions of the log variance's cosine waves, about as under `noise="varying"`.
_PRECISIONS = (1 + (np.arange(1, 8) / 1.8) ** 2) ** 2 / 4
_STEPS = 12


def _sizes(sample: Sample) -> Table:
    """The standardised residuals' sizes, with NaN where they say nothing. A large one counts only
    as far as its point stands clear of both neighbours, which a jump or a blunted peak does not."""
    y, residual, sd, leverage = map(np.asarray, sample[1:5])
    size = np.where(
        leverage < _LARGEST_LEVERAGE, abs(residual) / sd / np.sqrt(1 - leverage), np.nan
    )
    padded = np.sign(residual) * np.stack([np.roll(y, 1, axis=1), np.roll(y, -1, axis=1)])
    padded[0, :, 0] = padded[1, :, -1] = np.nan
    clear = (np.sign(residual) * y - np.fmax(*padded)) / sd
    median = np.asarray(quantiles(size, 0.5)[0])[:, None]
    return np.minimum(size, np.fmax(clear + 1.5 * median, 3.5 * median))


def _log_evidence(squares: Table, waves: Float[np.ndarray, "curves n k"], df: float) -> PerCurve:
    """The evidence for Student errors whose log variance is a sum of waves, by Fisher scoring and
    Laplace's approximation. The first wave is a constant, with a flat prior."""
    precision, across = np.append(1e-6, _PRECISIONS[: waves.shape[2] - 1]), waves.swapaxes(1, 2)
    information = across @ waves * df / (df + 3) / 2 + np.diag(precision)
    weights = np.zeros((len(squares), len(precision), 1))
    for _ in range(_STEPS):
        scaled = np.nan_to_num(squares * np.exp(-(waves @ weights)[..., 0]))[..., None]
        score = across @ (scaled * (df + 1) / (df + scaled) - 1) / 2 - precision[:, None] * weights
        step = np.linalg.solve(information, score)
        weights += step / np.maximum(np.abs(step).sum(axis=1, keepdims=True) / 2, 1)
    log_variance = (waves @ weights)[..., 0]
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df) / 2
    terms = constant - (log_variance + (df + 1) * np.log1p(squares / np.exp(log_variance) / df)) / 2
    volume = np.linalg.slogdet(information[:, 1:, 1:])[1] - np.log(precision[1:]).sum()
    return np.nansum(terms, axis=1) - (weights[..., 0] ** 2 @ precision + volume) / 2


def log_evidence(sample: Sample, heavy_tails: bool, changing: bool) -> PerCurve:
    """The log evidence of the residuals under such noise, up to a constant for each curve."""
    squares, t = _sizes(sample) ** 2, np.asarray(sample.t)
    seen = ~np.isnan(squares)
    mean = np.nansum(squares, axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)
    squares = squares / np.maximum(mean, _LEAST_SQUARE) + _LEAST_SQUARE
    frequencies = np.pi * np.arange(1 + len(_PRECISIONS) if changing else 1)
    waves = np.where(seen[..., None], np.cos((t - t[:, :1])[..., None] * frequencies), 0)
    return np.max(
        [_log_evidence(squares, waves, df) for df in (_HEAVY if heavy_tails else _NORMAL)], 0
    )

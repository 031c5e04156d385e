"""How a batch's noise changes: its log variance is one broken line in t plus one in the level."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, " observations"]
_KNOTS = 10
_STEP_SD = 1.0  # of the log variance from one knot to the next, in the prior
_LARGEST_STEP = 1.5


def _knots(x: Values) -> Float[np.ndarray, " knots"]:
    """Between even ones and quantiles, so that none is crowded and none is far from the data."""
    shares = np.linspace(0, 1, _KNOTS)
    return (np.quantile(x, shares) + x.min() + shares * (np.ptp(x) or 1)) / 2


class NoisePattern(NamedTuple):
    knots: Float[np.ndarray, "2 knots"]  # in t, and in the level
    log_variance: Float[np.ndarray, "2 knots"]

    @classmethod
    def constant(cls, t: Values, level: Values) -> "NoisePattern":
        return cls(np.array([_knots(t), _knots(level)]), np.zeros((2, _KNOTS)))

    def at(self, t: np.ndarray, level: np.ndarray) -> np.ndarray:
        along, up = map(np.interp, (t, level), *self)
        return along + up

    def improved(
        self, t: Values, level: Values, squares: Values, expected: Values
    ) -> tuple["NoisePattern", float]:
        """One step of Fisher scoring, from the standardised squared residuals and what they should
        be. Also returns the log odds that a constant pattern would gain by it."""
        index = np.arange(_KNOTS)
        places = (
            np.interp(x, knots, index) for x, knots in zip((t, level), self.knots, strict=True)
        )
        hats = np.hstack([np.maximum(1 - abs(place[:, None] - index), 0) for place in places])
        steps = np.diff(np.eye(_KNOTS), axis=0) / _STEP_SD
        prior = np.kron(np.eye(2), steps.T @ steps + 1e-3 * np.eye(_KNOTS))
        information = (hats.T * expected) @ hats / 2 + prior
        score = (squares - expected) @ hats / 2 - prior @ self.log_variance.ravel()
        step = np.linalg.solve(information, score)
        volume = np.linalg.slogdet(information)[1] - np.linalg.slogdet(prior)[1]
        moved = self.log_variance + np.clip(step, -_LARGEST_STEP, _LARGEST_STEP).reshape(2, -1)
        # Each curve's own variance holds the average.
        moved[0] -= np.mean(hats @ moved.ravel())
        return self._replace(log_variance=moved), float(step @ score - volume) / 2

"""Functional principal components by variational EM, each an adaptive spline.

Curve i is Σₖ aᵢₖφₖ(t) plus noise of its own variance. φ₀ is the mean, with aᵢ₀ = 1, and the other
scores are standard normal. Given the shapes φ, a curve's scores are Gaussian. Given the scores, one
shape's update is a spline fit to its partial residuals, summed over the curves, with known errors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bassjax.backend.loops.schedule import Schedule
from bassjax.backend.numpy.interpreter import small_call
from bassjax.inference.sharing.noise import NoisePattern
from bassjax.inference.sharing.sample import Binned, Table
from bassjax.linalg import sweeps
from bassjax.linalg.steps import State
from bassjax.model.assembly import Model
from bassjax.model.core.curve import Points

MOST_COMPONENTS = 16
_CURVES_PER_COMPONENT = 3
_STEPS_PER_ROUND = 6  # of EM, between two searches for the shapes' λ
_NOISE_DF_LIMITS = (2.0, 60.0)
_LEAST_NOISE = 1e-12  # in the batch's variance
Shapes = Float[np.ndarray, "1+components grid"]
# From values on the grid and their standard errors, to each shape's log λ there.
FindLambda = Callable[[Shapes, Shapes], Shapes]


def _posterior_state(h: Points, q: Points, precision: Points, y: Points) -> State:
    return sweeps.marginals(h, q, precision, y, schedule=Schedule(in_numpy=True)).state


def _outer(x: np.ndarray) -> np.ndarray:
    """The outer product of each row with itself, flattened."""
    return (x[:, :, None] * x[:, None]).reshape(len(x), -1)


@dataclass
class Learner:
    """The data has a variance of about 1, and t a span of 1."""

    data: Binned
    model: Model
    find_lambda: FindLambda
    common_noise: bool = False
    pattern: NoisePattern | None = None  # to start from, if the noise varies

    def __post_init__(self) -> None:
        data, self.seen = self.data, self.data.weight > 0
        y = self.model.likelihood.first_values(data.y, data.weight) * self.seen
        # A kernel about half as wide as a curve's gaps fills them in, for a first SVD.
        rank = np.cumsum(self.seen.sum(axis=0)) / self.seen.sum()
        kernel = np.exp(-2 * ((rank[:, None] - rank) * self.seen.sum(axis=1).mean()) ** 2)
        mean = y.sum(axis=0) @ kernel / (self.seen.sum(axis=0) @ kernel)
        residuals = (y - mean) * self.seen
        filled = residuals @ kernel / (self.seen @ kernel + 0.1)
        _, sizes, shapes = np.linalg.svd(filled, full_matrices=False)
        count = min(MOST_COMPONENTS, len(y) // _CURVES_PER_COMPONENT, len(data.t) - 2)
        self.value = np.vstack([mean, shapes[:count] * sizes[:count, None] / np.sqrt(len(y))])
        self.variance = np.zeros_like(self.value)
        self.fitted, self.fitted_variance = np.where(self.seen, y, mean), np.zeros_like(y)
        self.noise_df, self.noise_scale = _NOISE_DF_LIMITS[1], 1.0
        if not self.model.level.known:
            squares = np.sum(data.weight * residuals**2) + data.scatter.sum()
            self.noise_scale = max(squares / data.n.sum() / 10, _LEAST_NOISE)
        self.noise, self.noise_shape = np.full(len(y), self.noise_scale), self._noise_shape()

    def _noise_shape(self) -> Table | float:
        return 1.0 if self.pattern is None else np.exp(self.pattern.at(self.data.t, self.fitted))

    def _working(self) -> tuple[Table, Table]:
        """The Gaussian observations that stand in for the data, and their weights."""
        y, weight = self.model.likelihood.linearised(
            self.data.y, self.data.weight, self.fitted, self.fitted_variance
        )
        weight = weight / self.noise_shape
        squared = weight * ((y - self.fitted) ** 2 + self.fitted_variance) / self.noise[:, None]
        return y, weight * self.model.tails.expected_weight(self.model.spec, squared)

    def _update_scores(self, y: Table, precision: Table) -> None:
        shapes, count = self.value[1:], len(self.value) - 1
        information = (precision @ _outer(shapes.T)).reshape(len(y), count, count)
        information += (1 + precision @ self.variance[1:].T)[:, None] * np.eye(count)
        self.covariance = np.linalg.inv(information)
        pull = (precision * (y - self.value[0])) @ shapes.T
        self.scores = (self.covariance @ pull[..., None])[..., 0]
        self.fitted = self.value[0] + self.scores @ shapes
        self.fitted_variance = self.covariance.reshape(len(y), -1) @ _outer(shapes.T).T

    def _squares(self, y: Table, weight: Table) -> Table:
        return weight * (y - self.fitted) ** 2 + self.data.scatter / self.noise_shape

    def improved_pattern(self) -> tuple[NoisePattern, float]:
        """The noise's pattern after one more step, and the log odds that it gains."""
        (y, weight), noise = self._working(), self.noise[:, None]
        doubt = self.variance[0] + self.scores**2 @ self.variance[1:]
        squares = (self._squares(y, weight) + weight * doubt) / noise
        expected = np.maximum(self.data.n - weight * self.fitted_variance / noise, 0)
        t, level = (np.broadcast_to(x, y.shape)[self.seen] for x in (self.data.t, self.fitted))
        pattern = self.pattern or NoisePattern.constant(t, level)
        return pattern.improved(t, level, squares[self.seen], expected[self.seen])

    def _update_noise(self, y: Table, weight: Table) -> None:
        """Each curve's variance is drawn towards the batch's, as in limma (Smyth, 2004)."""
        n, squares = self.data.n.sum(axis=1), np.sum(self._squares(y, weight), axis=1)
        in_shapes = (weight @ self.variance.T) * np.column_stack([1 + 0 * n, self.scores**2])
        used = len(self.value) - 1 - np.trace(self.covariance, axis1=1, axis2=2)
        squares, df = squares + in_shapes.sum(axis=1), np.maximum(n - used, 1e-3)
        estimate = np.maximum(squares / df, _LEAST_NOISE)
        if self.common_noise:
            self.noise[:] = self.noise_scale = np.average(estimate, weights=df)
            return
        telling = df > 2
        if telling.sum() > 2:
            logs, half = np.log(estimate[telling]), df[telling] / 2
            excess = np.var(logs + 1 / (2 * half), ddof=1) - np.mean(1 / half + 1 / (2 * half**2))
            self.noise_df = float(np.clip(1 + 2 / max(excess, 1e-9), *_NOISE_DF_LIMITS))
        prior = self.noise_df * self.noise_scale
        self.noise = (prior + df * estimate) / (self.noise_df + df)
        # The step that most raises the marginal likelihood of the scale.
        shrunk = df / (self.noise_df + df)
        self.noise_scale *= np.sum(shrunk * estimate / self.noise) / np.sum(
            shrunk * self.noise_scale / self.noise
        )

    def _standardise_scores(self, to_principal_axes: bool) -> None:
        """This changes no curve, and makes EM converge in tens of steps."""
        centre = self.scores.mean(axis=0)
        scores, shapes = self.scores - centre, self.value[1:]
        self.value[0] += centre @ shapes
        turn = np.linalg.cholesky(scores.T @ scores / len(scores) + self.covariance.mean(axis=0))
        if to_principal_axes:
            weighted = turn.T @ shapes * np.sqrt(np.gradient(self.data.t))
            turn = turn @ np.linalg.svd(weighted, full_matrices=False)[0]
        back = np.linalg.inv(turn)
        self.value[1:], self.variance[1:] = turn.T @ shapes, turn.T**2 @ self.variance[1:]
        self.scores, self.covariance = scores @ back.T, back @ self.covariance @ back.T

    def _update_shapes(self, y: Table, precision: Table, with_lambda: bool) -> None:
        scores, count = np.column_stack([np.ones(len(y)), self.scores]), len(self.value)
        products = _outer(scores) + np.pad(self.covariance, ((0, 0), (1, 0), (1, 0))).reshape(
            len(y), -1
        )
        moments = (precision.T @ products).reshape(-1, count, count)
        pull, self.precision = scores.T @ (precision * y), np.einsum("nkk->kn", moments)
        divisor = np.where(self.precision > 0, self.precision, np.inf)

        def target(k: int) -> np.ndarray:
            return self.value[k] + (pull[k] - np.sum(moments[:, k].T * self.value, 0)) / divisor[k]

        if with_lambda:
            targets = np.array([target(k) for k in range(count)])
            self.rate = np.exp(-self.find_lambda(targets, divisor**-0.5))
        self.states = []
        for k in range(count):
            self.states.append(state := self._smoothed(self.rate[k], self.precision[k], target(k)))
            self.value[k], self.variance[k] = state.w[1:-1], state.ww[1:-1]

    def _smoothed(self, rate: np.ndarray, precision: np.ndarray, y: np.ndarray) -> State:
        """The smoothed state, with a further point one span before the grid, and one after."""
        h = np.concatenate([[1], np.diff(self.data.t), [1, 0]])
        beyond = np.average(rate[:-1], weights=h[1:-2])
        q = h * np.concatenate([[beyond], rate[:-1], [beyond, 0]])
        return small_call(_posterior_state, h, q, np.pad(precision, 1), np.pad(y, 1))

    def clear(self, times: float) -> np.ndarray:
        """Which shapes stand so many times above their own uncertainty. The mean always counts."""
        signal, doubt = (np.sum(self.precision * x, axis=1) for x in (self.value**2, self.variance))
        return (signal > times * doubt) | (np.arange(len(signal)) == 0)

    def run(self, rounds: int) -> None:
        for step in range(rounds * _STEPS_PER_ROUND):
            new_round = step % _STEPS_PER_ROUND == 0
            if step and new_round:
                # Those that have all but vanished would only cost time.
                alive = self.clear(0.2) | (np.arange(len(self.value)) == 1)
                self.value, self.variance = self.value[alive], self.variance[alive]
            y, weight = self._working()
            self._update_scores(y, weight / self.noise[:, None])
            if not self.model.level.known:
                self._update_noise(y, weight)
            if self.pattern is not None and step:
                self.pattern = self.improved_pattern()[0]
                self.noise_shape = self._noise_shape()
                y, weight = self._working()
            self._standardise_scores(new_round)
            self._update_shapes(y, weight / self.noise[:, None], new_round)

"""Marginal posteriors of the hyperparameters."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bassjax.posterior.moments import HERMITE
from bassjax.posterior.queries import Question, ask

if TYPE_CHECKING:
    from bassjax.posterior.result import Result


class Marginal(NamedTuple):
    """A distribution as weighted points, which lie along the last axis of both arrays."""

    values: np.ndarray
    probability: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return np.sum(self.probability * self.values, axis=-1, where=self.probability > 0)

    @property
    def sd(self) -> np.ndarray:
        squares = (self.values - self.mean[..., None]) ** 2
        return np.sqrt(np.sum(self.probability * squares, axis=-1, where=self.probability > 0))

    def quantile(self, q: float) -> np.ndarray:
        weights = np.broadcast_to(np.nan_to_num(self.probability, nan=1.0), self.values.shape)
        return np.quantile(self.values, q, axis=-1, weights=weights, method="inverted_cdf")


def refuse_ragged(result: "Result", name: str) -> None:
    if result._ragged:
        raise ValueError(f"Ragged curves differ in their knots: ask one, as result[0].{name}().")


def marginals(result: "Result") -> dict[str, Marginal]:
    refuse_ragged(result, "hyperparameters")
    group = result._groups[0]
    found = ask(result._context, group, None, Question("hyperparameters"))
    probability = np.asarray(group.fitted.mixture.probability)
    joint = probability[..., None] * HERMITE[1] / HERMITE[1].sum()
    flat = (*result.shape, joint.shape[-2] * joint.shape[-1])
    return {
        "noise_sd": Marginal(found.pop("noise_sd").reshape(flat), joint.reshape(flat)),
        "log_lambda": Marginal(found.pop("log_lambda").swapaxes(-1, -2), probability[..., None, :]),
    } | {name: Marginal(values, probability) for name, values in found.items()}

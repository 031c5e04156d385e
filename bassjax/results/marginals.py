"""Marginal posteriors of the hyperparameters."""

from typing import NamedTuple

import numpy as np

from bassjax.posterior.parameters import HERMITE, OWN_PROBABILITY, AskHyperparameters
from bassjax.results.asking import ask
from bassjax.results.fits import Fits


class Marginal(NamedTuple):
    """The posterior distribution of one parameter, with a `mean`, an `sd` and a `quantile(q)`.

    Attributes:
        values: The values that it may have, along the last axis.
        probability: Their probabilities.
    """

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


def marginals(fits: Fits) -> dict[str, Marginal]:
    group = fits.only_group("hyperparameters")
    answer = ask(fits.context, group, None, AskHyperparameters(fits.context.spec.knots))
    table = {name: np.asarray(values) for name, values in answer.items()}
    probability, result = np.asarray(group.fitted.mixture.probability), {}
    if "noise_sd" in table:
        joint = probability[..., None] * HERMITE[1] / HERMITE[1].sum()
        flat = (*fits.shape, joint.shape[-2] * joint.shape[-1])
        result["noise_sd"] = Marginal(table.pop("noise_sd").reshape(flat), joint.reshape(flat))
    log_lambda = table.pop("log_lambda").swapaxes(-1, -2)
    result["log_lambda"] = Marginal(log_lambda, probability[..., None, :])
    return result | {
        name: Marginal(values, table.get(name + OWN_PROBABILITY, probability))
        for name, values in table.items()
        if not name.endswith(OWN_PROBABILITY)
    }

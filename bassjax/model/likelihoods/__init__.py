"""The likelihoods, one to a file. `interface.py` says what is asked of them."""

from bassjax.model.likelihoods.binomial import Binomial
from bassjax.model.likelihoods.gaussian import Gaussian
from bassjax.model.likelihoods.interface import Likelihood
from bassjax.model.likelihoods.negative_binomial import NegativeBinomial
from bassjax.model.likelihoods.poisson import Poisson
from bassjax.model.likelihoods.positive import Positive
from bassjax.model.likelihoods.quantile import Quantile

__all__ = ["LIKELIHOODS", "Gaussian"]

# The first that the options ask for is taken, and otherwise `Gaussian`.
LIKELIHOODS: tuple[type[Likelihood], ...] = (
    Quantile,
    Poisson,
    NegativeBinomial,
    Binomial,
    Positive,
)

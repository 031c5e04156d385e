"""Whether a curve's chains have mixed."""

from typing import NamedTuple

from bassjax.support.arrays import AnyArray

LARGEST_RHAT = 1.05
SMALLEST_ESS = 100
LARGEST_DIVERGENT_SHARE = 0.02


class Diagnostics(NamedTuple):
    """Each curve's measures of mixing. R-hat and the sample sizes are the worst over the
    hyperparameters and over the curve at 24 places."""

    rhat: AnyArray
    ess_bulk: AnyArray
    ess_tail: AnyArray
    divergences: AnyArray
    acceptance: AnyArray  # the mean acceptance statistic; for Gibbs, of its step on the field

    def mixed(self, total_draws: int) -> AnyArray:
        return (
            (self.rhat < LARGEST_RHAT)
            & (self.ess_bulk >= SMALLEST_ESS)
            & (self.ess_tail >= SMALLEST_ESS)
            & (self.divergences <= LARGEST_DIVERGENT_SHARE * total_draws)
        )

"""What a batch shares, as users hold it."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING

import jax
import numpy as np

from bassjax.data.time_axis import TimeAxis
from bassjax.model.likelihoods.interface import Link
from bassjax.model.shared_curves import SharedCurves
from bassjax.options.settings import tail_of
from bassjax.results.fits import Fits, Group
from bassjax.results.prediction import Band
from bassjax.results.scales import link_for
from bassjax.support.arrays import AnyArray, on_host

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Population:
    """The mean curve and the principal components of a batch that was fitted with `share=True`.

    A curve of the population is `mean + scores @ components`, with standard normal scores. For
    counts, that is the log of the rate. Pass it as `share` to fit further curves.
    """

    _shared: SharedCurves
    _axis: TimeAxis
    _link: Link | None
    _axis_labels: tuple[str, str] = ("t", "y")

    @property
    def t(self) -> np.ndarray:
        """The times at which the other arrays are given."""
        return np.asarray(self._axis.decode(self._shared.t[1:-1].copy()))

    @property
    def mean(self) -> np.ndarray:
        """The mean curve."""
        return self._shared.value[0, 1:-1].copy()

    @property
    def components(self) -> np.ndarray:
        """Each row is the change along t for a score of 1. The largest component is first."""
        return self._shared.value[1:, 1:-1].copy()

    @property
    def variance(self) -> np.ndarray:
        """The variance between the curves that each component accounts for, averaged along t."""
        return np.average(self.components**2, axis=1, weights=np.gradient(self._shared.t[1:-1]))

    @property
    def explained(self) -> np.ndarray:
        """Each component's share of the total `variance`."""
        return self.variance / self.variance.sum()

    def band(self, level: float = 0.95) -> Band:
        """Limits for the mean curve at each t. They allow for having only a sample of curves."""
        sampling = np.sum(self.components**2, axis=0) / self._shared.count
        return _around(self.mean, self._shared.sd[0, 1:-1] ** 2 + sampling, level)

    def component_bands(self, level: float = 0.95) -> Band:
        """Limits for the components. Those of similar variance are hard to tell apart, and wide."""
        # The large-sample variance of eigenvectors (Anderson, 1963), held to a full exchange.
        mine, other, count = self.variance[:, None], self.variance, self._shared.count
        mixing = mine**2 / (count * (mine - other) ** 2 + 2 * mine * other)
        np.fill_diagonal(mixing, 1 / (2 * count))
        variance = self._shared.sd[1:, 1:-1] ** 2 + mixing @ self.components**2
        return _around(self.components, variance, level)

    def plot(self, level: float = 0.95, most: int = 5) -> "Figure":
        """The mean with its band, and the `most` largest components as changes from it."""
        from bassjax.output.plot import plot_population  # Matplotlib is slow to import

        bands = self.band(level), self.component_bands(level)
        shown = self.t, self.mean, self.components, self.explained
        return plot_population(*shown, *bands, self._link, self._axis_labels, level, most)

    def __repr__(self) -> str:
        return f"Population({self._shared.components} components, from {self._shared.count} curves)"


def _around(centre: np.ndarray, variance: np.ndarray, level: float) -> Band:
    half = -NormalDist().inv_cdf(tail_of(level)) * np.sqrt(variance)
    return Band(centre - half, centre + half)


def population_of(fits: Fits) -> Population | None:
    context, spec = fits.context, fits.context.spec
    if spec.population is None:
        return None
    return Population(spec.population, context.axis, link_for(spec), context.axis_labels)


def shared_values(fits: Fits, name: str) -> AnyArray | None:
    """Each curve's value of this latent variable of sharing, or NaN if it was not fitted."""

    def of_group(group: Group) -> AnyArray:
        values, edf = on_host((group.fitted.mixture.latent[name], group.fitted.edf))
        values = values.squeeze(edf.ndim)
        return values + 0 * edf.reshape(edf.shape + (1,) * (values.ndim - edf.ndim))

    if fits.context.spec.population is None:
        return None
    return fits.per_curve([of_group(group) for group in fits.groups])


def link_of(population: Population) -> Link | None:
    return population._link


def noise_varies(population: Population) -> bool:
    return population._shared.noise_pattern.size > 0


def on_axis(population: Population, axis: TimeAxis) -> SharedCurves:
    """The population with its t counted as it is for other curves."""
    population._axis.refuse_other_kind(axis, "The population's")
    return population._shared.shifted(population._axis.start - axis.start)

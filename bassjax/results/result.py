"""What `fit` returns."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from bassjax.data.inputs import Times, Values, encode_range
from bassjax.data.labels import as_arrays
from bassjax.data.repeats import TimeUnit
from bassjax.diagnostics.checks import Checks
from bassjax.diagnostics.faults import diagnose, diagnostics_of
from bassjax.inference.convergence import Diagnostics
from bassjax.options.advice import as_keyword
from bassjax.options.settings import tail_of
from bassjax.output.feature_table import WantedFeatures, Windows, feature_table
from bassjax.output.panels import overview_of
from bassjax.output.peaks import peak_table
from bassjax.output.report.curves import ReportOptions
from bassjax.output.report.page import Batch, Reportable, write_report
from bassjax.output.summary import options_of, summary_lines
from bassjax.output.tables import (
    DataFrame,
    Library,
    band_names,
    coefficient_table,
    jump_table,
    points_frame,
    points_table,
    tidy_frame,
)
from bassjax.output.to_arviz import to_arviz
from bassjax.posterior.leave_one_out import AskLeaveOneOut
from bassjax.results.asking import ask
from bassjax.results.fits import Fits, Group, Index, PerPoint, place_of
from bassjax.results.flat_test import flat_p_values
from bassjax.results.marginals import Marginal, marginals
from bassjax.results.population import Population, population_of, shared_values
from bassjax.results.prediction import (
    Band,
    Prediction,
    at_data,
    part_of,
    predict,
    refuse_without_covariates,
)
from bassjax.results.scales import ScaleName
from bassjax.support.arrays import AnyArray, Tree, is_traced, on_host
from bassjax.support.combining import false_discovery_rates
from bassjax.support.deferred import register_fetching_dataclass

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.interpolate import PPoly
    from xarray import DataTree


class LeaveOneOut(NamedTuple):
    """Each observation against a fit without it. In y's shape, with NaN where y is missing.

    Attributes:
        residual: The observation minus its prediction from the others.
        sd: That residual's standard deviation, or for Student errors its scale.
        log_density: Its log predictive density. The model with the higher sum predicts better.
    """

    residual: PerPoint
    sd: PerPoint  # of the residual; its scale, for Student errors
    log_density: PerPoint


@register_fetching_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The fitted curves, as `fit` returns them, in the order and the units of the data.

    Attributes with a value for each point have y's shape. If the curves differ in length, they are
    lists of arrays. `result[i]` picks curves as in NumPy, `result["A1"]` picks one by its name, and
    `len(result)` counts them. Printing a result summarises the fit and its warnings. It is a JAX
    pytree.

    >>> import bassjax
    >>> result = bassjax.fit(*bassjax.datasets.motorcycle())
    >>> print(result)
    Result: 1 curve of 133 points
      model:   adaptive spline with noise="varying"
      chose:   errors="gaussian", noise="varying"
      edf:     13.3 effective parameters
      warning: none
    >>> lower, upper = result.band(0.95)
    >>> float(result.features()["min_t"].round())
    21.0
    """

    _fits: Fits

    def _per_point(self, get: Callable[[Group], AnyArray]) -> PerPoint:
        return self._fits.per_point([get(group) for group in self._fits.groups])

    def _per_curve(self, get: Callable[[Group], Tree]) -> Tree:
        return self._fits.per_curve([get(group) for group in self._fits.groups])

    @property
    def names(self) -> list[str] | None:
        """The curves' names, if they were read from a file or saved with any."""
        return None if self._fits.names is None else list(self._fits.names)

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """For each label that `read` found or was given, such as a strain, each curve's value."""
        return {name: x.reshape(self.shape) for name, x in as_arrays(self._fits.labels).items()}

    @property
    def t(self) -> PerPoint:
        """The times, as given."""
        times = [self._fits.context.axis.decode(group.rows.t) for group in self._fits.groups]
        return self._fits.ragged.to_list(times) if self._fits.ragged else times[0]

    @property
    def y(self) -> PerPoint:
        """The observations, as given."""
        return self._per_point(lambda group: group.rows.y)

    @property
    def mean(self) -> PerPoint:
        """The fitted curve at each point: the posterior mean, or with a link the median."""
        return at_data(self._fits).mean

    @property
    def sd(self) -> PerPoint:
        """The uncertainty of the fitted curve: its posterior standard deviation."""
        return at_data(self._fits).sd

    @property
    def log_lambda(self) -> PerPoint:
        """The amount of smoothing at each point: log λ(t), in the penalty ∫λf″².

        Higher is smoother. It is on the scale of `lam`, and is twice the log of the paper's λ(t).
        """
        return self._per_point(lambda group: group.fitted.points.log_lambda)

    @property
    def noise_sd(self) -> PerPoint:
        """The noise's standard deviation at each point; its scale, for Student errors."""
        return self._per_point(lambda group: group.fitted.points.noise_sd)

    @property
    def weight(self) -> PerPoint:
        """Each observation's robustness weight: about 1, or near 0 for an outlier."""
        return self._per_point(lambda group: group.with_weights().fitted.points.weight)  # type: ignore[arg-type,return-value]

    @property
    def options(self) -> dict[str, str]:
        """The `errors` and the `noise` of this fit, whether they were chosen or stated.

        `fit(t, y, **result.options)` fits other curves in the same way, and spares the choice.
        """
        trims = any(x.fitted.points.weight is not None for x in self._fits.groups)
        return options_of(self._fits.context.spec, self._fits.context.asked, trims)

    @property
    def edf(self) -> AnyArray:
        """Each curve's effective degrees of freedom, or effective number of parameters."""
        return self._per_curve(lambda group: group.fitted.edf)

    @property
    def log_evidence(self) -> AnyArray:
        """Each curve's log marginal likelihood. Of two models of the same data, higher is better.

        The samplers report that of `method="laplace"`.
        """
        return self._per_curve(lambda group: group.fitted.log_evidence)

    @property
    def status(self) -> AnyArray:
        """Each curve's `Status`, as an integer. 0 means that it was fitted."""
        return self._per_curve(lambda group: group.fitted.status)

    @property
    def checks(self) -> Checks:
        """Each curve's p-values for `outliers`, `changing_noise` and serial `correlation`."""
        return self._per_curve(lambda group: group.fitted.checks)

    @property
    def faults(self) -> dict[str, np.ndarray]:
        """For each problem that a `ResidualWarning` can name, whether each curve has it."""
        if is_traced(self._fits):
            raise TypeError("faults is not available under jit, vmap or grad. Use checks.")
        faults = diagnose(diagnostics_of(self._fits), self._fits.context.spec)
        return {name: flags.reshape(self.shape) for name, flags in faults.items()}

    @property
    def diagnostics(self) -> Diagnostics | None:
        """A sampler's `rhat`, `ess_bulk`, `ess_tail`, `divergences` and `acceptance`.

        It is None for the other methods.
        """
        return self._per_curve(lambda group: group.fitted.diagnostics)

    @property
    def population(self) -> Population | None:
        """With `share`, the batch's mean curve and components. Otherwise None."""
        return population_of(self._fits)

    @property
    def scores(self) -> AnyArray | None:
        """With `share`, each curve's score on each component: `(*curves, components)`."""
        shared = self._fits.context.spec.population
        scores = shared_values(self._fits, "shared_scores")
        return None if shared is None or scores is None else scores[..., : shared.components]

    @property
    def unusual(self) -> AnyArray | None:
        """With `share`, the probability that each curve departs from the rest of the batch.

        Look at the curves for which it is over 0.5.
        """
        return shared_values(self._fits, "shared_unusual")

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch's shape: () for one curve."""
        return self._fits.shape

    def band(self, level: float = 0.95, simultaneous: bool = False) -> Band:
        """The `lower` and `upper` limits for the true curve. See `Prediction.band`."""
        return at_data(self._fits).band(level, simultaneous)

    def interval(self, level: float = 0.95) -> Band:
        """The lower and upper limits for a new observation at each point."""
        return at_data(self._fits).interval(level)

    def sample(self, key: int | jax.Array, count: int = 1000) -> PerPoint:
        """Plausible curves, shaped `(count, *y.shape)`. See `Prediction.sample`."""
        return at_data(self._fits).sample(key, count)

    def predict(
        self,
        t_new: Times | None = None,
        deriv: Literal[0, 1, 2] = 0,
        *,
        scale: ScaleName = "y",
        part: str = "whole",
        covariates: Mapping[str, Values] | None = None,
    ) -> Prediction:
        """The curve, its slope or its second derivative at any points, as a `Prediction`.

        Beyond the data the curve goes on in a straight line, and its band widens.

        Args:
            t_new: Points for all the curves, a row for each, or a list with each curve's own. By
                default they are the data's.
            deriv: 1 for the slope, and 2 for the second derivative. Slopes are per unit of t: per
                day for dates, and per second for durations. They hold any covariates fixed.
            scale: "link" for the log or the logit of a fit with a link. The slope of a log is a
                growth rate.
            part: "trend", "season", the name of one of several `seasons`, or "covariates". The
                parts add up on the link's scale. The trend is the curve where all covariates are 0.
            covariates: Their values at `t_new`, if the fit has any. The trend needs none.

        Example:
            >>> import bassjax
            >>> line = bassjax.fit([0, 1, 2, 3], [1, 3, 5, 7])
            >>> line.predict([1.5, 10]).mean.round(3).tolist()
            [4.0, 21.0]
        """
        fits = part_of(self._fits, part)
        if t_new is not None and covariates is None:
            refuse_without_covariates(fits.context.spec, deriv, scale)
        return predict(fits, t_new, deriv, scale, covariates)

    def coefficients(self, level: float = 0.95) -> dict[str, AnyArray]:
        """Each covariate's effect in each curve, as a dict of columns.

        The covariate `price` gives `price`, `price_lower` and `price_upper`. The effect is the
        change in y for one unit of the covariate, or with a link, the change in y's log or logit.
        """
        return coefficient_table(self._fits, level)

    def loo(self) -> LeaveOneOut:
        """How well each point is predicted from the others (leave-one-out), to compare models.

        It is exact for the fitted amount of smoothing, and needs no new fit.
        """
        fits = self._fits
        answers = [ask(fits.context, group, None, AskLeaveOneOut()) for group in fits.groups]
        return LeaveOneOut(*map(fits.per_point, zip(*answers, strict=True)))

    def features(
        self,
        level: float = 0.95,
        crossing: ArrayLike | None = None,
        *,
        scale: ScaleName = "y",
        part: str = "whole",
        t_range: Sequence[object] | None = None,
        every: object = None,
        above: ArrayLike | None = None,
    ) -> dict[str, AnyArray]:
        """Each curve's extremes, steepest slopes, lag and area, with intervals: a dict of columns.

        The columns are `max`, `min`, `max_slope` and `min_slope`; each of those with `_t`, for
        where it lies; `area`; and `onset_t`, the lag, where the steepest tangent meets the starting
        level. Each also has a `_lower` and an `_upper` limit.

        In a long gap the curve may be only a guess: its sd is over twice that at any observation,
        and over a tenth of the curve's height. No extreme is placed there, though the limits
        allow for one. `guessed` is the share of the range that is a guess, and is in the area.

        Args:
            level: The probability of the intervals.
            crossing: A value of y, for all curves or for each, or a share of the way from the
                lowest value to the highest, such as "50%". `crossing_t` and `last_crossing_t` are
                then where the curve first and last passes it. They are NaN if it never does, and
                `crossing_side` is then 1 if it stays above and -1 if below. A NaN limit means
                perhaps never. `crossing_guessed` is 1 if the first lies where the curve is a guess.
            scale: As for `predict`. With "link", `max_y` is the maximum on y's scale.
            part: As for `predict`.
            t_range: The first and the last t to look at. Either may be None.
            every: A length, such as 12 or "1y". The columns are then shaped `(*curves, windows)`,
                with a window of that length from each curve's first observation, or from the start
                of `t_range`. `start_t` and `end_t` say how much of it was observed.
            above: Slopes count only where the curve is above this value of y. For the growth rates
                of `link="log"`, it is by default 5% of the maximum, and well clear of the noise. A
                curve that never gets there, or never changes, has NaN.
        """
        axis = self._fits.context.axis
        windows = Windows.of(encode_range(t_range, axis), every, TimeUnit.of(axis))
        wanted = WantedFeatures(crossing, scale, above, windows)
        return feature_table(part_of(self._fits, part), level, wanted)

    def peaks(
        self, level: float = 0.95, *, scale: ScaleName = "y", part: str = "whole"
    ) -> dict[str, np.ndarray]:
        """A row for each peak that stands clear of the fit's uncertainty, as a dict of columns.

        `curve` is its curve's number in the flattened batch, and `t` and `height` are its top. The
        `prominence` is how far the curve falls before it rises higher, or ends, on the side where
        that is less. The `width` is at half the prominence, and for dates in days. The `area` lies
        above a straight line between the peak's feet. Each has a `_lower` and an `_upper` limit.
        Low, narrow peaks are measured with less smoothing than the fit has, so may lie above it.
        """
        return peak_table(part_of(self._fits, part), level, scale)

    def tidy(self, table: Mapping[str, ArrayLike], *, library: Library = "polars") -> DataFrame:
        """One of this result's tables as a dataframe, with the curves' names and labels.

        It takes those of `features`, `peaks`, `jumps`, `test` and `coefficients`. Features in
        windows get a row for each `window` of each curve. `library` may be "pandas".
        """
        return tidy_frame(self._fits, table, library)

    def test(self) -> dict[str, np.ndarray]:
        """Whether each curve changes at all: its `p` against a flat line, and its `q`.

        `q` is the false discovery rate over the batch. With a season or covariates, the test is of
        the trend. It allows for the fit's kind of noise, and finds more with `share`.
        """
        if is_traced(self._fits):
            raise TypeError("test cannot run under jit, vmap or grad. Return the fit first.")
        p = flat_p_values(self._fits)
        return {"p": p, "q": false_discovery_rates(p)}

    def jumps(self, level: float = 0.95) -> dict[str, np.ndarray]:
        """A row for each jump whose probability is at least 0.05, as a dict of columns.

        The columns are `curve`, its number in the flattened batch; `t`, with the limits `t_lower`
        and `t_upper`; `size`, which with a link is in the log or the logit; and `probability`.
        """
        return jump_table(self._fits, level)

    def hyperparameters(self) -> dict[str, Marginal]:
        """The posterior distribution of each of the model's own parameters, by name.

        They are `noise_sd`; `log_lambda` at the knots, with the `range` in t over which it changes
        and its `spread`; the `df` of robust errors; the `dispersion` of negative binomial ones; and
        the `time_scale` and `correlated_share` of correlated noise. "laplace" gives single values
        for `range`, `spread`, `df` and `dispersion`.
        If the curves differ in length, ask one at a time.
        """
        return marginals(self._fits)

    def plot(
        self,
        level: float = 0.95,
        *,
        titles: Sequence[object] | None = None,
        most: int = 24,
        curves: str | Sequence[str | int] | None = None,
    ) -> "Figure":
        """A Matplotlib figure of the data, the curve, its band and the amount of smoothing.

        Args:
            level: The probability of the band.
            titles: One for each curve. By default they are the names.
            most: How many curves to show, from the first that was fitted.
            curves: Which to show: by name, by a pattern such as `"A*"`, or by number.
        """
        from bassjax.output.plot import plot_fits  # Matplotlib takes a second to import

        return plot_fits(self._fits, level, titles, most, curves)

    def overview(self, one_scale: bool | None = None) -> "Figure":
        """One picture of all the curves, with those that have a warning in red.

        By default they are on `one_scale` if they are a plate's wells, or if that flattens few.
        """
        from bassjax.output.overview import plot_overview

        return plot_overview(*overview_of(self._fits), one_scale)

    def report(
        self,
        path: str | os.PathLike[str],
        comparisons: Reportable | Sequence[Reportable] = (),
        *,
        level: float = 0.95,
        crossing: float | str | None = None,
        scale: ScaleName = "y",
        above: float | None = None,
        deriv: Literal[0, 1, 2] = 0,
    ) -> None:
        """Write one HTML file in which to browse the curves. It needs no network or server.

        It shows how the input was read, the warnings, any population, and a table of the curves
        with their labels and features, which can be sorted and filtered. Choosing a row draws that
        curve. Past 10,000 curves or 2,000,000 points it keeps the curves with a warning and a
        sample of the others, and says so. This needs the `report` extra.

        Args:
            path: The file to write, such as "fit.html".
            comparisons: One or several results of `compare`. Each gets a section.
            level: The probability of the bands and intervals.
            crossing: As for `features`, but one value for all the curves.
            scale: Of the features and the slope. With "link", the drawing starts on a log axis.
            above: As for `features`.
            deriv: 1 draws the slope below each curve, and 2 the second derivative.
        """
        if is_traced(self._fits):
            raise TypeError("A report cannot be written under jit, vmap or grad. Return the fit.")
        listed = comparisons if isinstance(comparisons, Sequence) else [comparisons]
        if not all(isinstance(x, Reportable) for x in listed):
            raise TypeError("comparisons must be a result of bassjax.compare, or a list of those.")
        if np.ndim(crossing) or np.ndim(above):  # type: ignore[arg-type]
            raise ValueError("In a report, crossing is one value of y for all, and so is above.")
        tail_of(level)
        shown = ReportOptions(level, WantedFeatures(crossing, scale, above), deriv)
        write_report(Path(path), Batch.of(self._fits), listed, shown, as_keyword)

    def to_frame(
        self, level: float = 0.95, simultaneous: bool = False, *, library: Library = "polars"
    ) -> DataFrame:
        """A tidy dataframe, with a row for each point of each curve.

        The columns are `curve`, `t`, `y`, `mean`, `sd`, the band's `lower` and `upper`, `weight`
        if robust errors were stated, `status` and the labels. `curve` is the name, or else the
        curve's number in the flattened batch. `library` may be "pandas".

        >>> import bassjax
        >>> result = bassjax.fit([0, 1, 2, 3], [[0.5, 2.5, 4.5, 6.5], [3.5, 2.5, 1.5, 0.5]])
        >>> result.to_frame().select("curve", "t", "y").row(4)
        (1, 0.0, 3.5)
        """
        if is_traced(self._fits):
            raise TypeError("A dataframe cannot be made under jit, vmap or grad. Return the fit.")
        fits = on_host(self._fits)
        names = ("y", *band_names(fits.context.asked[0]), "status")
        table = points_table(fits, self, names, level, simultaneous)
        return points_frame(fits, fits.per_point([x.rows.t for x in fits.groups]), table, library)

    def to_scipy(self) -> "PPoly | list[PPoly | None] | None":
        """The fitted curve as SciPy's piecewise polynomial (`PPoly`), for roots and integrals.

        A batch gives a list, with None for a curve that was not fitted. Dates count in days since
        1970, and durations in seconds.

        It equals `predict`. With "sde2", a link, a season or a shape the curve is no polynomial,
        and they agree to about 1e-6 of it, or less closely at a corner. The last three are NaN
        beyond the data.
        """
        from bassjax.output.to_scipy import to_scipy

        if is_traced(self._fits):
            raise TypeError("to_scipy cannot run under jit, vmap or grad. Use predict.")
        return to_scipy(self._fits)

    def to_arviz(self, key: int | jax.Array = 0) -> "DataTree":
        """Draws of the curve and the model's parameters for ArviZ. This needs the `arviz` extra.

        ArviZ before 1.0 makes an `InferenceData` in place of a `DataTree`. If the curves differ in
        length, ask one at a time.
        """
        return to_arviz(self._fits, key)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("This result holds one curve, not a batch.")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Result"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Index | str | list[str]) -> "Result":
        """Some of the curves: by name, or as in a NumPy array of the batch's shape."""
        if not self.shape:
            raise IndexError("This result holds one curve, not a batch. Index result.mean instead.")
        if isinstance(index, str):
            return Result(self._fits.flat().select(place_of(index, self._fits.names)))
        if isinstance(index, list) and index and all(isinstance(x, str) for x in index):
            places = [place_of(str(name), self._fits.names) for name in index]
            return Result(self._fits.flat().select(np.array(places)))
        return Result(self._fits.select(cast(Index, index)))

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self._fits))


def fits_of(result: Result) -> Fits:
    """What a result holds, for the package's own use."""
    return result._fits

"""What `fit` returns."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from bassjax.batch.arrays import AnyArray, is_traced, namespace, on_host, to_jax
from bassjax.batch.inputs import encode_times
from bassjax.batch.ragged import Ragged, is_ragged
from bassjax.inference.diagnostics import Diagnostics
from bassjax.posterior.checks import Checks
from bassjax.posterior.prediction import Part, Prediction, gather, predict_part
from bassjax.posterior.queries import Context, Group, Question, ask

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bassjax.posterior.hyperparameters import Marginal


class LeaveOneOut(NamedTuple):
    """Each observation against the fit without it. In y's shape, with NaN where y is missing."""

    residual: Any
    sd: Any  # of the residual; its scale, for Student errors
    log_density: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The posterior of one curve or of a batch, in the caller's order and units. A pytree.

    Pointwise attributes have y's shape, or are lists of arrays if y was ragged.
    """

    _groups: tuple[Group, ...]
    _context: Context = field(metadata={"static": True})
    _ragged: Ragged | None = field(metadata={"static": True})
    _names: tuple[str, ...] | None = field(default=None, metadata={"static": True})

    def _per_point(self, get: Callable[[Group], AnyArray]) -> Any:
        lengths = self._ragged and self._ragged.lengths
        return gather(self._groups, self._ragged, [get(group) for group in self._groups], lengths)

    def _per_curve(self, get: Callable[[Group], Any]) -> Any:
        trees = [get(group) for group in self._groups]
        return jax.tree.map(
            lambda *leaves: gather(self._groups, self._ragged, list(leaves)), *trees
        )

    @property
    def names(self) -> list[str] | None:
        """The curves' names, if the result was saved with any."""
        return None if self._names is None else list(self._names)

    @property
    def t(self) -> Any:
        """The times, as given."""
        times = [self._context.axis.decode(group.rows.t) for group in self._groups]
        return self._ragged.to_list(times, self._ragged.lengths) if self._ragged else times[0]

    @property
    def y(self) -> Any:
        """The observations, as given."""
        return self._per_point(lambda group: group.rows.y)

    @property
    def mean(self) -> Any:
        """The fitted curve: the posterior mean."""
        return self._per_point(lambda group: group.fitted.points.mean)

    @property
    def sd(self) -> Any:
        """The curve's posterior standard deviation."""
        return self._per_point(lambda group: group.fitted.points.sd)

    @property
    def log_lambda(self) -> Any:
        """The posterior mean of log λ(t), in the penalty ∫λf''². Higher is smoother."""
        return self._per_point(lambda group: group.fitted.points.log_lambda)

    @property
    def noise_sd(self) -> Any:
        """The noise's standard deviation at each point; its scale, for Student errors."""
        return self._per_point(lambda group: group.fitted.points.noise_sd)

    @property
    def weight(self) -> Any:
        """Each observation's robustness weight: about 1, or near 0 for an outlier."""

        def weight(group: Group) -> AnyArray:
            points, y = on_host((group.fitted.points, group.rows.y))
            return (
                1 + 0 * points.mean * y.astype(points.mean.dtype)
                if points.weight is None
                else points.weight
            )

        with np.errstate(invalid="ignore"):
            return self._per_point(weight)

    @property
    def edf(self) -> Any:
        """The effective degrees of freedom, per curve: 2 for a straight line."""
        return self._per_curve(lambda group: group.fitted.edf)

    @property
    def log_evidence(self) -> Any:
        """The log marginal likelihood, per curve, for comparing models of the same data."""
        return self._per_curve(lambda group: group.fitted.log_evidence)

    @property
    def status(self) -> Any:
        """A `Status` code per curve. 0 is a sound fit."""
        return self._per_curve(lambda group: group.fitted.status)

    @property
    def checks(self) -> Checks:
        """P-values per curve for `outliers`, `changing_noise` and serial `correlation`."""
        return self._per_curve(lambda group: group.fitted.checks)

    @property
    def diagnostics(self) -> Diagnostics | None:
        """A sampler's `rhat`, `ess_bulk`, `ess_tail`, `divergences` and `acceptance`, per curve."""
        return self._per_curve(lambda group: group.fitted.diagnostics)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch's shape: () for one curve."""
        return (len(self._ragged.lengths),) if self._ragged else self._groups[0].batch

    def _at_data(self) -> Prediction:
        parts = tuple(
            Part(group, None, points.mean, points.sd, points.noise_sd)
            for group in self._groups
            for points in [group.fitted.points]
        )
        return Prediction(parts, self._context, self._ragged, True, 0)

    def band(self, level: float = 0.95, simultaneous: bool = False) -> tuple[Any, Any]:
        """The lower and upper credible limits of the curve. See `Prediction.band`."""
        return self._at_data().band(level, simultaneous)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper limits for a new observation at each point."""
        return self._at_data().interval(level)

    def sample(self, key: Any, count: int = 1000) -> Any:
        """Joint draws of the curve, shaped (count, *y.shape). See `Prediction.sample`."""
        return self._at_data().sample(key, count)

    def _new_times(
        self, t_new: Any
    ) -> tuple[tuple[Group, ...], list[AnyArray], Ragged | None, bool]:
        """The groups, their new points, their layout, and whether answers are lists."""
        axis, ragged, groups = self._context.axis, self._ragged, self._groups
        if t_new is None:
            return groups, [group.rows.t for group in groups], ragged, True
        if is_ragged(t_new):
            if self.shape != (len(t_new),):
                raise ValueError(f"t_new lists {len(t_new)} curves, but the fit has {self.shape}.")
            rows = [encode_times(row, axis, "t_new") for row in t_new]
            members = ragged.members if ragged else (np.arange(len(rows)),)
            ragged = Ragged(members, np.array([len(row) for row in rows]))
            return groups, ragged.pad(rows), ragged, True
        t = encode_times(t_new, axis, "t_new")
        t = t.reshape(1) if t.ndim == 0 else t
        xp = namespace(t)
        try:
            t = xp.broadcast_to(t, (*self.shape, t.shape[-1]))
        except ValueError:
            raise ValueError(
                f"t_new has shape {t.shape}. Give points shared by all curves, shaped (k,), or "
                f"points for each curve, shaped {(*self.shape, 'k')}."
            ) from None
        return groups, [t[members] for members in ragged.members] if ragged else [t], ragged, False

    def predict(self, t_new: Any = None, deriv: int = 0) -> Prediction:
        """The curve (`deriv=0`), its slope (1) or its second derivative (2) at new points.

        `t_new` is shared by all curves, or has a row per curve; by default it is the data's t.
        Slopes are per unit of t: per day for dates, and per second for durations.
        """
        if deriv not in (0, 1, 2):
            raise ValueError(f"deriv must be 0, 1 or 2, not {deriv!r}.")
        groups, times, ragged, listed = self._new_times(t_new)
        parts = []
        for group, t in zip(groups, on_host(times), strict=True):
            if is_traced(t) or np.isinf(t).any():
                t = namespace(t).where(abs(t) < np.inf, t, np.nan)
            parts.append(
                predict_part(self._context, on_host(group), t, int(deriv))._replace(group=group)
            )
        return Prediction(tuple(parts), self._context, ragged, listed, int(deriv))

    def loo(self) -> LeaveOneOut:
        """Leave-one-out residuals and predictive densities, exact given the hyperparameters."""
        found = [ask(self._context, group, None, Question("loo")) for group in self._groups]
        lengths = self._ragged and self._ragged.lengths
        columns = zip(*found, strict=True)
        return LeaveOneOut(*(gather(self._groups, self._ragged, list(x), lengths) for x in columns))

    def features(self, level: float = 0.95, crossing: Any = None) -> dict[str, Any]:
        """A table of each curve's extremes, steepest slopes and area, with credible intervals.

        The columns are `max`, `min`, `max_slope` and `min_slope`, each also with `_t` for its
        place, and `area`. With `crossing` (a value of y, or one per curve), `crossing_t` is where
        the curve first reaches it. Every column has a `_lower` and an `_upper`.
        """
        from bassjax.posterior.features import feature_table

        return feature_table(self, level, crossing)

    def hyperparameters(self) -> "dict[str, Marginal]":
        """Marginal posteriors of `noise_sd`, `log_lambda` at the knots, the field's `range` and
        `spread`, and the `df` of robust errors."""
        from bassjax.posterior.hyperparameters import marginals

        return marginals(self)

    def plot(self, level: float = 0.95, *, titles: Any = None, most: int = 24) -> "Figure":
        """The data, the curve, its band and log λ; a grid of the first `most` curves of a batch."""
        from bassjax.posterior.plot import plot_result

        return plot_result(self, level, self.names if titles is None else titles, most)

    def to_arviz(self, key: Any = 0) -> Any:
        """Draws of the curve and the hyperparameters for ArviZ, by chain where there are chains."""
        from bassjax.posterior.export import to_arviz

        return to_arviz(self, key)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("This result holds one curve, not a batch.")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Result"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> "Result":
        """Some of the curves, chosen as in a NumPy array of the batch's shape."""
        if not self.shape:
            raise IndexError("This result holds one curve, not a batch. Index result.mean instead.")
        if not is_traced(index):
            index = on_host(index) if isinstance(index, jax.Array) else index
            np.broadcast_to(0, self.shape)[index]  # JAX would clamp what NumPy refuses
        names = None
        if self._names is not None and not is_traced(index):
            places = np.arange(len(self._names)).reshape(self.shape)[index]
            names = tuple(self._names[i] for i in np.ravel(places))
        if self._ragged is None:
            return Result((_select(self._groups[0], index),), self._context, None, names)
        chosen = np.arange(len(self))[index]
        ragged, rows = self._ragged.select(np.atleast_1d(chosen))
        groups = tuple(_select(self._groups[group], own) for group, own in rows.items())
        if np.ndim(chosen):
            return Result(groups, self._context, ragged, names)
        group, length = _select(groups[0], 0), ragged.lengths[0]
        data, points = jax.tree.map(lambda x: x[:length], (group.rows, group.fitted.points))
        group = group._replace(rows=data, fitted=group.fitted._replace(points=points))
        return Result((group,), self._context, None, names)

    def __repr__(self) -> str:
        count = int(np.prod(self.shape))
        text = f"{count} curve{'s' * (count != 1)}, "
        text += f"{self._context.spec.model} by {self._context.method}"
        status = self._groups[0].fitted.status
        if isinstance(status, np.ndarray | np.generic | jax.Array) and not is_traced(status):
            text += f", {np.count_nonzero(self.status)} with a status"
        return f"Result({text})"


def _select(group: Group, index: Any) -> Group:
    index, rank = index if isinstance(index, tuple) else (index,), len(group.batch)

    def pick(x: AnyArray) -> AnyArray:
        x = namespace(index).asarray(x) if is_traced(index) else x
        return x[(*index, *(slice(None),) * (x.ndim - rank))]

    return jax.tree.map(pick, group)


def as_jax(result: Result) -> Result:
    """The data stays in NumPy, where a float64 t keeps its digits."""
    groups = tuple(group._replace(fitted=to_jax(group.fitted)) for group in result._groups)
    return dataclasses.replace(result, _groups=groups)


def concatenate(results: Sequence[Result]) -> Result:
    """One flat batch from several that were fitted with the same options."""
    if len(results) == 1:
        return results[0]
    groups = tuple(group for result in results for group in result._groups)
    widths = {(group.rows.y.shape[1], group.fitted.mixture.size) for group in groups}
    if len(widths) == 1 and not any(result._ragged for result in results):
        return Result(
            (jax.tree.map(lambda *x: np.concatenate(x), *groups),), results[0]._context, None
        )
    members, lengths, start = [], [], 0
    for result in results:
        even = Ragged(
            (np.arange(len(result)),), np.full(len(result), result._groups[0].rows.y.shape[1])
        )
        layout = result._ragged or even
        members += [start + own for own in layout.members]
        lengths.append(layout.lengths)
        start += len(result)
    return Result(groups, results[0]._context, Ragged(tuple(members), np.concatenate(lengths)))

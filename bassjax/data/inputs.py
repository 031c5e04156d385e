"""Check what the caller gave, and bring it to groups of padded rows."""

import datetime
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bassjax.data.ragged import CurveList, Ragged, is_ragged
from bassjax.data.standardise import Rows, classify, impossible_values
from bassjax.data.time_axis import TimeAxis, as_array
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.options.advice import Advice, OptionError
from bassjax.support.arrays import AnyArray, is_traced, namespace, on_host, some_curves

# What callers may give. A list of curves of different lengths counts as `ArrayLike`.
Values: TypeAlias = ArrayLike | Sequence[float | None]
Times: TypeAlias = Values | datetime.date | Sequence[datetime.date | datetime.timedelta]

# float32 results would show a curve in steps of over 1e-4 of its range from here on.
_LARGEST_FLOAT32_OFFSET = 1e3


class Inputs(NamedTuple):
    groups: list[Rows]  # each with y's shape, or with a padded group's
    ragged: Ragged | None
    axis: TimeAxis
    dtype: str  # of the arithmetic


def _array(values: object, name: str) -> AnyArray:
    if is_traced(values):
        return jnp.asarray(values)
    try:
        return as_array(values, name)
    except ValueError as error:
        raise ValueError(
            f"{name} is neither an array nor a list of curves, one sequence of numbers each."
        ) from error


@cache
def _as_float(dtype: np.dtype) -> np.dtype:
    narrow = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4
    return np.dtype(np.float32 if narrow else np.float64)


def _numbers(values: object, name: str) -> AnyArray:
    array = _array(values, name)
    if array.dtype.kind in "Mm":
        raise TypeError(
            f"{name} must hold numbers, not dates or durations. The order is fit(t, y)."
        )
    if is_traced(array):
        return array.astype(jax.dtypes.canonicalize_dtype(_as_float(array.dtype)))
    return np.array(array, _as_float(array.dtype))  # a copy, because the result keeps it


def encode_times(t: object, axis: TimeAxis, name: str = "t") -> AnyArray:
    array = _array(t, name)
    if is_traced(array):
        return array.astype(jnp.result_type(array, float)) - axis.origin * (axis.unit is None)
    return np.array(axis.encode(np.asarray(array)))


def encode_range(t_range: Sequence[object] | None, axis: TimeAxis) -> tuple[float, float]:
    if t_range is None:
        return -np.inf, np.inf
    if isinstance(t_range, str) or not hasattr(t_range, "__len__") or len(t_range) != 2:
        raise ValueError(
            f"t_range is a pair of times, either of which may be None, not {t_range!r}."
        )
    first, last = (
        default if x is None else float(encode_times([x], axis, "t_range")[0])
        for x, default in zip(t_range, (-np.inf, np.inf), strict=True)
    )
    if not first <= last:
        raise ValueError(f"t_range must not end before it starts, as {t_range!r} does.")
    return first, last


def _choose_axis(t: AnyArray, shift: bool) -> TimeAxis:
    if is_traced(t):
        return TimeAxis()
    axis = TimeAxis.of(np.asarray(t))
    if shift and axis.unit is None and np.isfinite(t).any():
        # Under a trace t may become float32, which cannot hold Unix times.
        low, high = (float(f(t[np.isfinite(t)])) for f in (np.min, np.max))
        return TimeAxis(origin=low if abs(low) > high - low else 0)
    return axis


def _like_y(values: AnyArray, y: AnyArray, name: str, y_name: str = "y") -> AnyArray:
    fits = values.ndim <= y.ndim and all(
        size in (1, of_y) for size, of_y in zip(values.shape[::-1], y.shape[::-1], strict=False)
    )
    if not fits or (name == "t" and values.shape[-1:] != y.shape[-1:]):
        transposed = y.ndim == 2 and values.shape == y.shape[:1]
        hint = " If y has one curve per column, pass y.T." if transposed and y_name == "y" else ""
        raise ValueError(
            f"{name} has shape {values.shape} and {y_name} has shape {y.shape}. The points lie "
            f"along {y_name}'s last axis, so {name} needs the shape ({y.shape[-1]},) or {y_name}'s "
            f"own.{hint}"
        )
    return namespace(values).broadcast_to(values, y.shape)


def _per_curve(values: object, lengths: list[int], name: str) -> Sequence[object]:
    if name != "t" and np.isscalar(values):
        return [np.full(length, values) for length in lengths]
    rows = cast(CurveList, values)
    if (
        not hasattr(rows, "__len__")
        or len(rows) != len(lengths)
        or not all(hasattr(row, "__len__") for row in rows)
    ):
        raise ValueError(
            f"y is a list of {len(lengths)} curves of different lengths, so {name} must be a list "
            "of as many, each as long as its curve."
        )
    for i, (row, length) in enumerate(zip(rows, lengths, strict=True)):
        if len(row) != length:
            raise ValueError(f"Curve {i} has {length} values of y but {len(row)} of {name}.")
    return list(rows)


def _padded(values: object, ragged: Ragged, name: str) -> list[AnyArray]:
    listed = _per_curve(values, ragged.lengths.tolist(), name)
    return ragged.pad([_numbers(row, name) for row in listed])


def covariates_at(
    covariates: Mapping[str, object],
    ragged: Ragged | None,
    like: list[AnyArray],
    like_name: str = "y",
) -> list[tuple[AnyArray, ...]]:
    """Each group's covariates, shaped as its array in `like`. Only `ragged` makes several."""
    named = [(values, f"covariates[{name!r}]") for name, values in covariates.items()]
    each = [
        _padded(x, ragged, name)
        if ragged
        else [_like_y(_numbers(x, name), like[0], name, like_name)]
        for x, name in named
    ]
    return [tuple(x[i] for x in each) for i in range(len(like))]


def _refuse_negative(rows: Rows, name: str) -> None:
    if rows.weights is None or is_traced(rows.weights):
        return
    negative = rows.weights < 0
    if negative.any() and not is_traced(rows):
        negative = negative & ~np.isnan(rows.y) & ~np.isnan(rows.t)
    if negative.any():
        leave_out = "a weight of 0" if name == "weights" else "NaN"
        raise ValueError(
            f"{name} must not be negative, but holds {rows.weights[negative][0]:g}. "
            f"To leave a point out, give it {leave_out}."
        )


class ImpossiblePoint(NamedTuple):
    curve: int  # in its flattened group
    t: float
    refusal: Advice

    def advice(self, written_t: str) -> Advice:
        return Advice(f"at t = {written_t}, {self.refusal.text}", *self.refusal.uses)


def impossible_points(rows: Rows, spec: Spec) -> Iterator[ImpossiblePoint]:
    """The first of each curve that has any."""
    if (wrong := impossible_values(rows, spec)) is None or not wrong.any():
        return
    rows, wrong = jax.tree.map(lambda x: np.reshape(on_host(x), (-1, x.shape[-1])), (rows, wrong))
    for curve in np.flatnonzero(wrong.any(axis=1)).tolist():
        at = curve, wrong[curve].argmax()
        size = 1 if rows.weights is None else float(rows.weights[at])
        refusal = model_of(spec).likelihood.refusal(spec, float(rows.y[at]), size)
        yield ImpossiblePoint(curve, float(rows.t[at]), refusal)


def refuse_all_impossible(inputs: Inputs, spec: Spec) -> None:
    """A curve with an impossible value gets a status, unless no other could be fitted."""
    if is_traced(inputs.groups) or not model_of(spec).has_impossible_values:
        return
    for rows in (rows for rows in inputs.groups if rows.y.size):
        flat = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), rows)
        for some in (slice(8), slice(None)):  # The first few usually settle it.
            if np.any(classify(on_host(some_curves(flat, some)), spec)[2] == 0):
                return
    for first in (point for rows in inputs.groups for point in impossible_points(rows, spec)):
        advice = first.advice(inputs.axis.written(first.t))
        raise OptionError(f"No curve can be fitted: {advice.text}.", *advice.uses)


def arithmetic_dtype(dtype: DTypeLike | None, of_y: np.dtype, traced: bool = False) -> str:
    try:
        name = _as_float(of_y).name if dtype is None else np.dtype(dtype).name
    except TypeError:
        name = repr(dtype)
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64, not {name}.")
    if traced and name == "float64" and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        if dtype is None:
            return "float32"
        raise ValueError(
            "Under jit, vmap or grad, dtype=float64 needs JAX's 64-bit mode. Call "
            "jax.config.update('jax_enable_x64', True) first, or leave dtype out."
        )
    return name


def result_dtype(inputs: Inputs) -> str:
    """That of the arithmetic, unless float32 could not hold curves given in float64."""
    if inputs.dtype == "float64" or is_traced(inputs.groups):
        return inputs.dtype
    for y in (rows.y for rows in inputs.groups if rows.y.dtype == np.float64 and rows.y.size):
        low, high = np.fmin.reduce(y, axis=-1), np.fmax.reduce(y, axis=-1)
        size = np.maximum(np.abs(low), np.abs(high))
        with np.errstate(all="ignore"):
            lost = (size > _LARGEST_FLOAT32_OFFSET * (high - low)) | (size > 1e30) | (size < 1e-30)
        if np.any(lost & (low < high) & np.isfinite(size)):
            return "float64"
    return "float32"


def _copies_on_device(
    stays: Callable[[object], bool], t: object, y: object, weights: object
) -> list[AnyArray | None]:
    """If y stays on its device, so do t and weights of its shape. The caller may donate its own."""
    shape = cast(jax.Array, y).shape if stays(y) else None
    return [
        jax.device_put(x, may_alias=False)
        if stays(x) and cast(jax.Array, x).shape == shape
        else None
        for x in (t, y, weights)
    ]


def read_inputs(
    t: object,
    y: object,
    weights: object,
    weights_name: str,
    dtype: DTypeLike | None,
    traced: bool,
    stays: Callable[[object], bool] = lambda _: False,
    covariates: Mapping[str, object] | None = None,
) -> Inputs:
    if is_ragged(y):
        lengths = [len(row) for row in y]
        ragged = Ragged.by_length(lengths)
        times = [_array(row, "t") for row in _per_curve(t, lengths, "t")]
        axis = _choose_axis(max(times, key=len), traced)
        columns = [
            ragged.pad([encode_times(row, axis) for row in times]),
            ragged.pad([_numbers(row, "y") for row in y]),
        ]
        if weights is not None:
            columns.append(_padded(weights, ragged, weights_name))
        groups = [Rows(*group) for group in zip(*columns, strict=True)]
    else:
        if is_ragged(t):
            raise ValueError("The curves of t differ in length, but those of y do not.")

        kept_t, kept_y, kept_weights = _copies_on_device(stays, t, y, weights)
        ragged, values, axis = None, _numbers(y, "y") if kept_y is None else kept_y, TimeAxis()
        stamps = _array(t, "t") if kept_t is None else kept_t
        if values.ndim == 0:
            raise ValueError("y is a single number. Give a curve (n,), or curves (..., n).")
        if weights is not None and kept_weights is None:
            kept_weights = _like_y(_numbers(weights, weights_name), values, weights_name)
        if kept_t is None:
            axis = _choose_axis(stamps, traced)
            stamps = _like_y(encode_times(stamps, axis), values, "t")
        groups = [Rows(stamps, values, kept_weights)]
    each = covariates_at(covariates or {}, ragged, [rows.y for rows in groups])
    groups = [rows._replace(covariates=x) for rows, x in zip(groups, each, strict=True)]
    for rows in groups:
        _refuse_negative(rows, weights_name)
    return Inputs(groups, ragged, axis, arithmetic_dtype(dtype, groups[-1].y.dtype, traced))

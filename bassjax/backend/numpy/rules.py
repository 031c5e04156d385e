"""JAX's operations in NumPy. A rule takes an operation's operands, and its parameters by name.

Both visit a window of the operand for each vector of `places`. Here the windows are laid out as
(*places, *window), with an axis of the window for each of the operand's.
"""

import inspect
import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from jax import lax
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

Axes = tuple[int, ...]


def _windows(
    shape: Axes, places: ndarray, indexed: Axes, batched: dict[int, int], sizes: Axes
) -> tuple[ndarray, ndarray | bool]:
    """Each element's place in the flat operand, and whether its window lies inside that. One
    that does not is moved in."""
    outer, flat, stride = places.ndim - 1, np.zeros((), np.intp), 1
    inside: ndarray | bool = True

    def along(axis: int, size: int) -> ndarray:
        return np.arange(size).reshape(size, *(1,) * (outer + len(shape) - axis - 1))

    for axis in reversed(range(len(shape))):
        index = along(outer + axis, sizes[axis])
        if axis in batched:
            index = along(batched[axis], shape[axis])
        elif axis in indexed:
            start = places[(..., indexed.index(axis), *(None,) * len(shape))].astype(np.intp)
            moved = np.minimum(np.maximum(start, 0), shape[axis] - sizes[axis])
            index, inside = index + moved, inside & (moved == start)
        flat, stride = flat + stride * index, stride * shape[axis]
    return np.broadcast_to(flat, places.shape[:-1] + tuple(sizes)), inside


def gather(
    x: ndarray,
    places: ndarray,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Axes,
    mode: lax.GatherScatterMode,
    fill_value: float = 0,
) -> ndarray:
    offset, collapsed, indexed, batched, batched_places = dimension_numbers
    pairs = dict(zip(batched, batched_places, strict=True))
    flat, inside = _windows(x.shape, places, indexed, pairs, slice_sizes)
    values = np.take(x, flat)
    if mode == lax.GatherScatterMode.FILL_OR_DROP:
        values = np.where(inside, values, np.array(fill_value, x.dtype))
    values = np.squeeze(values, tuple(places.ndim - 1 + axis for axis in collapsed + batched))
    return np.moveaxis(values, range(-len(offset), 0), offset)


def scatter(
    combine: np.ufunc | None,
    x: ndarray,
    places: ndarray,
    values: ndarray,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
) -> ndarray:
    """Without `combine`, the values replace those in x."""
    offset, inserted, indexed, batched, batched_places = map(tuple, dimension_numbers)
    values = np.moveaxis(values, offset, range(-len(offset), 0))
    values = np.expand_dims(values, [places.ndim - 1 + axis for axis in inserted + batched])
    pairs = dict(zip(batched, batched_places, strict=True))
    flat, inside = _windows(x.shape, places, indexed, pairs, values.shape[places.ndim - 1 :])
    if mode != lax.GatherScatterMode.CLIP:
        flat = np.where(inside, flat, x.size)  # a spare place, for what is dropped
    result = np.append(x, np.zeros(1, x.dtype))
    if combine is None:
        result[flat] = values
    else:
        combine.at(result, flat.ravel(), values.ravel())
    return result[:-1].reshape(x.shape)


# Parameters that do not change a result on a CPU.
_HINTS = {"sharding", "out_sharding", "weak_type", "precision", "preferred_element_type"}
_HINTS |= {"unique_indices", "indices_are_sorted", "update_jaxpr", "update_consts", "is_stable"}


def _special(name: str, *operands: ndarray) -> ndarray:
    if name in ("erf", "erfc") and operands[0].size < 10_000:  # quicker than importing SciPy
        return np.vectorize(getattr(math, name), [operands[0].dtype])(*operands)
    from scipy import special

    return getattr(special, name)(*operands).astype(operands[-1].dtype)


def _divide_whole(x: ndarray, y: ndarray) -> ndarray:
    return (x - np.fmod(x, y)) // y  # towards zero


def _shift_in_zeros(x: ndarray, places: ndarray) -> ndarray:
    unsigned = f"u{x.dtype.itemsize}"
    return (x.astype(unsigned) >> places.astype(unsigned)).astype(x.dtype)


def _round(x: ndarray, rounding_method: lax.RoundingMethod) -> ndarray:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return np.rint(x) if to_even else np.trunc(x + np.copysign(x.dtype.type(0.5), x))


def _inverse_root(x: ndarray) -> ndarray:
    return 1 / np.sqrt(x)


def _clamp(low: ndarray, x: ndarray, high: ndarray) -> ndarray:
    return np.minimum(np.maximum(x, low), high)


def _convert(x: ndarray, new_dtype: np.dtype) -> ndarray:
    return x.astype(new_dtype)


def _bitcast(x: ndarray, new_dtype: np.dtype) -> ndarray:
    return x.view(new_dtype)


def _integer_power(x: ndarray, y: int) -> ndarray:
    return x * x if y == 2 else x**y


def _select(which: ndarray, *cases: ndarray) -> ndarray:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def _broadcast(x: ndarray, shape: Axes, broadcast_dimensions: Axes) -> ndarray:
    if x.size == math.prod(shape):
        return x.reshape(shape)
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(dtype: np.dtype, shape: Axes, dimension: int) -> ndarray:
    return _broadcast(np.arange(shape[dimension], dtype=dtype), shape, (dimension,))


def _reshape(x: ndarray, new_sizes: Axes) -> ndarray:
    return x.reshape(new_sizes)


def _transpose(x: ndarray, permutation: Axes) -> ndarray:
    return x.transpose(permutation).copy()  # loops read whole rows


def _squeeze(x: ndarray, dimensions: Axes) -> ndarray:
    return x.squeeze(dimensions)


def _slice(x: ndarray, start_indices: Axes, limit_indices: Axes, strides: Axes = ()) -> ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or (1,) * x.ndim))]


def _dynamic_slice(x: ndarray, *starts: ndarray, slice_sizes: Axes) -> ndarray:
    first = np.clip(starts, 0, np.subtract(x.shape, slice_sizes))
    return x[tuple(map(slice, first, first + slice_sizes))]


def _dynamic_update(x: ndarray, update: ndarray, *starts: ndarray) -> ndarray:
    result = np.array(x)
    _dynamic_slice(result, *starts, slice_sizes=update.shape)[...] = update
    return result


def _pad(x: ndarray, value: ndarray, padding_config: Sequence[tuple[int, int, int]]) -> ndarray:
    """Padding at an end may be negative."""
    shape, filled, kept = [], [], []
    for size, (before, after, between) in zip(x.shape, padding_config, strict=True):
        start, span = max(before, 0), max(size + (size - 1) * between, 0)
        shape.append(start + span + max(after, 0))
        filled.append(slice(start, start + span, between + 1))
        kept.append(slice(start - before, start + span + after))
    result = np.full(shape, value, x.dtype)
    result[tuple(filled)] = x
    return result[tuple(kept)]


def _reverse(x: ndarray, dimensions: Axes) -> ndarray:
    return np.flip(x, dimensions)


def _tile(x: ndarray, reps: Axes) -> ndarray:
    return np.tile(x, reps)


def _concatenate(*parts: ndarray, dimension: int) -> ndarray:
    return np.concatenate(parts, dimension)


def _stack(*parts: ndarray, axis: int) -> ndarray:
    return np.stack(parts, axis)


def _unstack(x: ndarray, axis: int) -> Sequence[ndarray]:
    return np.unstack(x, axis=axis)


def _split(x: ndarray, sizes: Axes, axis: int) -> Sequence[ndarray]:
    return np.split(x, np.cumsum(sizes[:-1]), axis)


def _reduce(operation: np.ufunc, x: ndarray, axes: Axes) -> ndarray:
    return operation.reduce(x, axes, x.dtype)


def _accumulate(operation: np.ufunc, x: ndarray, axis: int, reverse: bool) -> ndarray:
    way = (slice(None),) * axis + (slice(None, None, -1 if reverse else 1),)
    return operation.accumulate(x[way], axis, x.dtype)[way]


def _place_of(extreme: Callable[..., ndarray], x: ndarray, axes: Axes, index_dtype: str) -> ndarray:
    return extreme(x, *axes).astype(index_dtype)


def _top(x: ndarray, k: int, axis: int = -1) -> tuple[ndarray, ndarray]:
    order = np.argsort(-x, axis, kind="stable").take(range(k), axis)
    return np.take_along_axis(x, order, axis), order.astype(np.int32)


def _window_max(x: ndarray, window_dimensions: Axes, padding: Sequence[Axes]) -> ndarray:
    padded = np.pad(x, padding, constant_values=-np.inf)
    return sliding_window_view(padded, window_dimensions).max(tuple(range(x.ndim, 2 * x.ndim)))


def _eigh(x: ndarray, lower: bool, sort_eigenvalues: bool) -> tuple[ndarray, ndarray]:
    sound = np.isfinite(x).all((-2, -1), keepdims=True)  # NumPy would raise
    values, vectors = np.linalg.eigh(np.where(sound, x, 0), "L" if lower else "U")
    return np.where(sound, vectors, np.nan), np.where(sound[..., 0], values, np.nan)


def _dot(x: ndarray, y: ndarray, dimension_numbers: tuple[tuple[Axes, Axes], ...]) -> ndarray:
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    if not x_batch:
        return np.tensordot(x, y, (x_summed, y_summed))

    def as_matrices(z: ndarray, batch: Axes, summed: Axes) -> tuple[ndarray, Axes]:
        free = [axis for axis in range(z.ndim) if axis not in (*batch, *summed)]
        groups = [[z.shape[axis] for axis in axes] for axes in (batch, free, summed)]
        matrices = z.transpose(*batch, *free, *summed).reshape(list(map(math.prod, groups)))
        return matrices, tuple(groups[1])

    left, rows = as_matrices(x, x_batch, x_summed)
    right, columns = as_matrices(y, y_batch, y_summed)
    return (left @ right.mT).reshape(*(x.shape[axis] for axis in x_batch), *rows, *columns)


# Python's operators take a tenth of the time of NumPy's functions on scalars.
_RULES: dict[str, Callable[..., object]] = {
    **{x: getattr(operator, x) for x in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{x: getattr(operator, x) for x in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{x: getattr(np, x) for x in ("sign", "floor", "ceil", "sqrt", "square", "sin", "cos")},
    **{x: getattr(np, x) for x in ("exp", "expm1", "exp2", "log", "log1p", "tanh")},
    **{x: partial(_special, x) for x in ("erf", "erfc", "digamma", "polygamma")},
    "add_any": operator.add,
    "div": operator.truediv,
    "rem": np.fmod,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": _clamp,
    "round": _round,
    "rsqrt": _inverse_root,
    "pow": np.power,
    "integer_pow": _integer_power,
    "lgamma": partial(_special, "gammaln"),
    "logistic": partial(_special, "expit"),
    "erf_inv": partial(_special, "erfinv"),
    "is_finite": np.isfinite,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shift_left": operator.lshift,
    "shift_right_arithmetic": operator.rshift,
    "shift_right_logical": _shift_in_zeros,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "select_n": _select,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "reshape": _reshape,
    "transpose": _transpose,
    "squeeze": _squeeze,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "pad": _pad,
    "rev": _reverse,
    "tile": _tile,
    "concatenate": _concatenate,
    "stack": _stack,
    "unstack": _unstack,
    "split": _split,
    "reduce_sum": partial(_reduce, np.add),
    "reduce_max": partial(_reduce, np.maximum),
    "reduce_min": partial(_reduce, np.minimum),
    "reduce_or": partial(_reduce, np.logical_or),
    "reduce_and": partial(_reduce, np.logical_and),
    "cumsum": partial(_accumulate, np.add),
    "cummax": partial(_accumulate, np.maximum),
    "argmax": partial(_place_of, np.argmax),
    "argmin": partial(_place_of, np.argmin),
    "reduce_window_max": _window_max,
    "eigh": _eigh,
    "top_k": _top,
    "dot_general": _dot,
    "gather": gather,
    "scatter": partial(scatter, None),
    "scatter-add": partial(scatter, np.add),
    "scatter-max": partial(scatter, np.maximum),
}


@cache
def _keywords(rule: Callable[..., object]) -> set[str]:
    ours = inspect.isfunction(rule) or isinstance(rule, partial)
    return set(inspect.signature(rule).parameters) if ours else set()


def rule_for(name: str, operands: Sequence[Any], parameters: dict[str, Any]) -> partial[Any] | None:
    """The NumPy function for this operation, or None if no rule knows it in this form."""
    rule = _RULES.get(name)
    if name == "div" and operands[0].dtype.kind != "f":
        rule = _divide_whole
    given = {key: x for key, x in parameters.items() if x is not None and key not in _HINTS}
    for key in ("window_strides", "base_dilation", "window_dilation"):
        if set(given.get(key, ())) == {1}:
            del given[key]
    return partial(rule, **given) if rule and given.keys() <= _keywords(rule) else None

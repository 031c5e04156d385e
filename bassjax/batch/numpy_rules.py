"""JAX's operations in NumPy, as far as a small default fit needs them.

A rule takes an operation's operands, and its parameters by name. `rule_for` refuses the forms that
the rules do not cover.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax
from numpy import ndarray

Axes = tuple[int, ...]
_HINTS = {"sharding", "out_sharding", "weak_type", "precision", "preferred_element_type", "mode"}
_HINTS |= {"unique_indices", "indices_are_sorted", "fill_value", "update_jaxpr", "update_consts"}


def _each(function: Callable[[float], float], x: ndarray) -> ndarray:
    """For a few values a curve. SciPy's special functions take longer to import."""
    return np.vectorize(function, [x.dtype])(x)


def _convert(x: ndarray, new_dtype: np.dtype) -> ndarray:
    return x.astype(new_dtype)


def _bitcast(x: ndarray, new_dtype: np.dtype) -> ndarray:
    return x.view(new_dtype)


def _integer_power(x: ndarray, y: int) -> ndarray:
    return x * x if y == 2 else x**y


def _select(which: ndarray, *cases: ndarray) -> ndarray:
    if_false, if_true = cases
    return np.where(which, if_true, if_false)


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


def _dot(x: ndarray, y: ndarray, dimension_numbers: tuple[tuple[Axes, Axes], ...]) -> ndarray:
    return np.tensordot(x, y, dimension_numbers[0])


def _gather(
    x: ndarray, places: ndarray, dimension_numbers: lax.GatherDimensionNumbers, slice_sizes: Axes
) -> ndarray:
    indexed, whole = dimension_numbers.start_index_map, dimension_numbers.offset_dims
    found = np.moveaxis(x, indexed, range(len(indexed)))[np.unstack(places, axis=-1)]
    return np.moveaxis(found, range(-len(whole), 0), whole)


def _scatter_add(
    x: ndarray, places: ndarray, values: ndarray, dimension_numbers: lax.ScatterDimensionNumbers
) -> ndarray:
    flat = np.ravel_multi_index(np.unstack(places, axis=-1), x.shape)
    return x + np.bincount(flat.ravel(), values.ravel(), x.size).reshape(x.shape).astype(x.dtype)


_RULES: dict[str, Callable[..., object]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "sign": np.sign,
    "max": np.maximum,
    "min": np.minimum,
    "floor": np.floor,
    "ceil": np.ceil,
    "sqrt": np.sqrt,
    "pow": np.power,
    "integer_pow": _integer_power,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "erf": partial(_each, math.erf),
    "erfc": partial(_each, math.erfc),
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "is_finite": np.isfinite,
    "and": np.bitwise_and,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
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
    "concatenate": _concatenate,
    "stack": _stack,
    "unstack": _unstack,
    "split": _split,
    "reduce_sum": partial(_reduce, np.add),
    "reduce_max": partial(_reduce, np.maximum),
    "reduce_min": partial(_reduce, np.minimum),
    "reduce_or": partial(_reduce, np.logical_or),
    "dot_general": _dot,
    "gather": _gather,
    "scatter-add": _scatter_add,
}


def _is_covered(name: str, operands: Sequence[Any], parameters: dict[str, Any]) -> bool:
    axes, x = parameters.get("dimension_numbers", ()), next(iter(operands), np.empty(0))
    inside = parameters.get("mode") == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    match name:
        case "div":
            return x.dtype.kind == "f"
        case "select_n":
            return x.dtype.kind == "b"
        case "dot_general":
            return not any(axes[1])
        case "gather":
            sizes = tuple(1 if i in axes.start_index_map else n for i, n in enumerate(x.shape))
            single = sorted(axes.start_index_map) == list(axes.collapsed_slice_dims)
            plain = single and not axes.operand_batching_dims
            return inside and plain and parameters["slice_sizes"] == sizes
        case "scatter-add":
            return inside and axes.scatter_dims_to_operand_dims == tuple(range(x.ndim))
    return name in _RULES


def rule_for(name: str, operands: Sequence[Any], parameters: dict[str, Any]) -> partial[object]:
    """From the operands' shapes and types. Raises `NotImplementedError` if there is none."""
    if not _is_covered(name, operands, parameters):
        raise NotImplementedError(f"NumPy has no rule for this {name}.")
    given = {key: x for key, x in parameters.items() if x is not None and key not in _HINTS}
    return partial(_RULES[name], **given)

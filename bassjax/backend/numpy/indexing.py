"""XLA's gather and scatter in NumPy.

Both visit a window of the operand for each vector of `places`. Here the windows are laid out as
(*places, *window), with an axis of the window for each of the operand's.
"""

import numpy as np
from jax import lax
from numpy import ndarray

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

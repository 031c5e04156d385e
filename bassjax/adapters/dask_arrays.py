"""Fit a Dask array block by block, on whatever scheduler is current."""

from typing import Any

import numpy as np

from bassjax.adapters.columns import PER_CURVE, PER_POINT, as_columns
from bassjax.api import check_options, fit_quietly
from bassjax.extras import import_extra
from bassjax.posterior.prediction import tail_of


def _fit_block(
    *blocks: np.ndarray, roles: tuple[str, ...], level: float, options: Any
) -> np.ndarray:
    """All of a block's results side by side, so that one task makes them."""
    result = fit_quietly(**dict(zip(roles, blocks, strict=True)), **options, progress=False)
    columns = as_columns(result, level, PER_POINT + PER_CURVE)
    parts = [columns[name] for name in PER_POINT] + [columns[name][..., None] for name in PER_CURVE]
    return np.concatenate(parts, axis=-1, dtype=np.result_type(blocks[0], np.float32))


def fit_dask(
    t: Any, y: Any, *, weights: Any = None, yerr: Any = None, level: float = 0.95, **options: Any
) -> dict[str, Any]:
    """Lazily fit the curves along the last axis of a Dask array.

    Returns Dask arrays by name: `mean`, `sd`, `lower`, `upper`, `log_lambda`, `noise_sd` and
    `weight` in y's shape, and `edf`, `log_evidence` and `status` per curve. Compute them together,
    so that each block is fitted once. No warnings are given: look at `status`. Other options are
    those of `fit`, and the answers do not depend on the blocks.
    """
    da = import_extra("dask.array", "dask")
    tail_of(level)
    check_options(options | {"weights": weights, "yerr": yerr})
    options.pop("progress", None)
    y = da.asarray(y)
    if y.ndim == 0 or np.isnan(y.shape).any():
        raise ValueError("y needs a known shape (..., n). Call y.compute_chunk_sizes() first.")
    y = y.rechunk({y.ndim - 1: -1})
    n, axes = y.shape[-1], tuple(range(y.ndim))
    numbers = da.arange(y.size // max(n, 1)).reshape(y.shape[:-1]).rechunk(y.chunks[:-1])
    inputs = {"y": (y, axes), "numbers": (numbers, axes[:-1])}
    for role, values in {"t": t, "weights": weights, "yerr": yerr}.items():
        if values is None:
            continue
        values = da.asarray(values)
        if values.shape not in ((n,), y.shape) and (role == "t" or values.ndim):
            raise ValueError(
                f"{role} has shape {values.shape}, but needs ({n},) or y's, {y.shape}."
            )
        own = axes[y.ndim - values.ndim :]
        inputs[role] = (values.rechunk(y.chunks[y.ndim - values.ndim :]), own)
    if np.ndim(options.get("lam", 0)):
        inputs["lam"] = (da.asarray(options.pop("lam")).rechunk(y.chunks[:-1]), axes[:-1])

    dtype = np.result_type(y.dtype, np.float32)
    packed = da.blockwise(
        _fit_block,
        axes,
        *(item for pair in inputs.values() for item in pair),
        adjust_chunks={axes[-1]: n * len(PER_POINT) + len(PER_CURVE)},
        meta=np.empty((0,) * y.ndim, dtype),
        roles=tuple(inputs),
        level=level,
        options=options,
    )
    columns = {name: packed[..., i * n : (i + 1) * n] for i, name in enumerate(PER_POINT)}
    columns |= {name: packed[..., n * len(PER_POINT) + i] for i, name in enumerate(PER_CURVE)}
    return columns | {"status": columns["status"].astype(np.int32)}

"""Fit a Dask array block by block, on whatever scheduler is current."""

from typing import TYPE_CHECKING, Final, Unpack

import numpy as np

from bassjax.adapters.columns import PER_CURVE, PER_POINT, as_columns
from bassjax.adapters.dask_workers import share_card_with_other_workers
from bassjax.batch.inputs import Times, Values
from bassjax.configure import Setup, configure
from bassjax.fitting import fit_curves
from bassjax.options.declared import FitOptions
from bassjax.results.prediction import tail_of
from bassjax.results.result import Result
from bassjax.support.extras import import_extra

if TYPE_CHECKING:
    import dask.array

_FOR_EACH_CURVE: Final = ("lam", "period", "season")


def _fit_block(
    *blocks: np.ndarray, roles: tuple[str, ...], level: float, setup: Setup
) -> np.ndarray:
    """All of a block's results side by side, so that one task makes them."""
    share_card_with_other_workers()
    given, options = dict(zip(roles, blocks, strict=True)), setup.options.copy()
    options["progress"] = False
    for name in _FOR_EACH_CURVE:
        options[name] = given.pop(name, options[name])
    result = Result(fit_curves(setup._replace(options=options), **given))
    columns = as_columns(result, level, PER_POINT + PER_CURVE)
    parts = [columns[name] for name in PER_POINT]
    parts += [np.expand_dims(columns[name], -1) for name in PER_CURVE]
    return np.concatenate(parts, axis=-1, dtype=np.result_type(blocks[0], np.float32))


def fit_dask(
    t: Times,
    y: Values,
    *,
    weights: Values | None = None,
    yerr: Values | None = None,
    exposure: Values | None = None,
    trials: Values | None = None,
    level: float = 0.95,
    **options: Unpack[FitOptions],
) -> "dict[str, dask.array.Array]":
    """Lazily fit the curves along the last axis of a Dask array.

    Returns Dask arrays by name: `mean`, `sd`, `lower`, `upper`, `log_lambda`, `noise_sd` and
    `weight` in y's shape, and `edf`, `log_evidence` and `status` per curve. Compute them together,
    so that each block is fitted once. No warnings are given: look at `status`. Other options are
    those of `fit`, and the answers do not depend on the blocks.
    """
    da = import_extra("dask.array", "dask")
    tail_of(level)
    arrays = {"weights": weights, "yerr": yerr, "exposure": exposure, "trials": trials}
    setup = configure(options, **arrays)
    curves = da.asarray(y)
    if curves.ndim == 0 or np.isnan(curves.shape).any():
        raise ValueError("y needs a known shape (..., n). Call y.compute_chunk_sizes() first.")
    curves = curves.rechunk({curves.ndim - 1: -1})
    shape, chunks, n, axes = (
        curves.shape,
        curves.chunks,
        curves.shape[-1],
        tuple(range(curves.ndim)),
    )
    numbers = da.arange(curves.size // max(n, 1)).reshape(shape[:-1]).rechunk(chunks[:-1])
    inputs = {"y": (curves, axes), "numbers": (numbers, axes[:-1])}
    for role, given in {"t": t, "weights": arrays[setup.spec.weights_name]}.items():
        if given is None:
            continue
        values, name = da.asarray(given), "t" if role == "t" else setup.spec.weights_name
        if values.shape not in ((n,), shape) and (role == "t" or values.ndim):
            raise ValueError(f"{name} has shape {values.shape}, but needs ({n},) or y's, {shape}.")
        own = slice(len(shape) - values.ndim, None)
        inputs[role] = (values.rechunk(chunks[own]), axes[own])
    for option in _FOR_EACH_CURVE:
        if np.ndim(each := setup.options[option]):  # type: ignore[arg-type]
            inputs[option] = (da.asarray(each).rechunk(chunks[:-1]), axes[:-1])
            setup.options[option] = None

    dtype = np.result_type(curves.dtype, np.float32)
    packed = da.blockwise(
        _fit_block,
        axes,
        *(item for pair in inputs.values() for item in pair),
        adjust_chunks={axes[-1]: n * len(PER_POINT) + len(PER_CURVE)},
        meta=np.empty((0,) * len(shape), dtype),
        roles=tuple(inputs),
        level=level,
        setup=setup,
    )
    columns = {name: packed[..., i * n : (i + 1) * n] for i, name in enumerate(PER_POINT)}
    columns |= {name: packed[..., n * len(PER_POINT) + i] for i, name in enumerate(PER_CURVE)}
    return columns | {"status": columns["status"].astype(np.int32)}

"""Fit a Dask array block by block, on whatever scheduler is current."""

import os
import socket
import sys
import warnings
from collections.abc import Iterator
from functools import cache, reduce
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from bassjax.backend.devices import share_card
from bassjax.configure import configure
from bassjax.data.inputs import Times, Values, arithmetic_dtype
from bassjax.data.time_axis import as_array
from bassjax.data.times import of_times
from bassjax.fitting.batch import prepare
from bassjax.fitting.curves import fit_curves
from bassjax.fitting.noise_choice import with_choice
from bassjax.fitting.sample import merged, sample_from
from bassjax.fitting.setup import Setup
from bassjax.inference.sharing.learning import with_population
from bassjax.options.declared import INPUTS, WEIGHTS, FitOptions
from bassjax.options.settings import tail_of
from bassjax.output.tables import curve_results, named_arrays, point_results
from bassjax.results.population import Population
from bassjax.results.result import Result, fits_of
from bassjax.status import FitWarning
from bassjax.support.extras import import_extra

if TYPE_CHECKING:
    import dask.array


def _place() -> tuple[str, str, int]:
    """The machine, the card that JAX would take there, and the process."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0")
    return socket.gethostname(), visible.split(",")[0].strip(), os.getpid()


@cache
def _count_neighbours() -> int:
    from distributed import get_client

    places = get_client().run(_place, on_error="ignore").values()
    return len({place[2] for place in [*places, _place()] if place[:2] == _place()[:2]})


def share_card_with_other_workers() -> None:
    """Call it before a task touches JAX. Only a worker with a plugin for a card does anything."""
    if (distributed := sys.modules.get("distributed")) and find_spec("jax_plugins"):
        try:
            distributed.get_worker()
        except ValueError:
            return
        share_card(_count_neighbours())


def _role(covariate: str) -> str:
    return f"covariates[{covariate!r}]"


def _arguments(setup: Setup, blocks: dict[str, Any]) -> tuple[Setup, Any, Any, np.ndarray]:
    share_card_with_other_workers()
    given = dict(blocks)
    t, y, numbers = given.pop("t"), given.pop("y"), given.pop("numbers")
    given["covariates"] = {name: given.pop(_role(name)) for name in setup.spec.covariates}
    return setup.with_inputs(given), t, y, numbers


def _fit_block(
    setup: np.ndarray,
    *blocks: np.ndarray,
    roles: tuple[str, ...],
    level: float,
    result_dtype: np.dtype,
) -> np.ndarray:
    """All of a block's results side by side, so that one task makes them."""
    given = _arguments(setup.item(), dict(zip(roles, blocks, strict=True)))
    result, spec, y = Result(fit_curves(*given)), given[0].spec, given[2]
    columns = named_arrays(
        fits_of(result), result, point_results(spec) + curve_results(spec), level
    )
    parts = [np.expand_dims(x, -1) if np.ndim(x) < y.ndim else x for x in columns.values()]
    return np.concatenate(parts, axis=-1, dtype=result_dtype)


def _lazy(values: Any, name: str) -> "dask.array.Array":
    """Dask knows neither zoned dates nor None, so what is not yet lazy is read as `fit` would."""
    dask, da = import_extra("dask", "dask"), import_extra("dask.array", "dask")
    # Such an array, as from Zarr or HDF5, is read block by block.
    stored = getattr(values, "chunks", None) is not None or dask.is_dask_collection(values)
    return da.asarray(values if stored else as_array(values, name))


def _learnt(setup: Setup, inputs: dict[str, tuple[Any, tuple[int, ...]]]) -> Setup:
    """It reads the blocks twice, one at a time."""
    dask, curves = import_extra("dask", "dask"), inputs["y"][0]
    name, constant = setup.input_at("weights")

    def parts() -> Iterator[tuple[object, object, object]]:
        for block in np.ndindex(curves.numblocks):
            lazy = {
                x: a.blocks[tuple(block[i] for i in axes)]
                for x, (a, axes) in inputs.items()
                if axes
            }
            yield dask.compute(lazy["t"], lazy["y"], lazy.get(name, constant))

    return with_population(setup, parts, lambda text: warnings.warn(text, FitWarning, stacklevel=5))


def _boxed(value: object, ndim: int) -> np.ndarray:
    """Wrap it as a block of one element, since Dask would take a named tuple apart."""
    box = np.empty((1,) * ndim, object)
    box[(0,) * ndim] = value
    return box


def _sample_of_block(*blocks: np.ndarray, roles: tuple[str, ...], setup: Setup) -> np.ndarray:
    given = _arguments(setup, dict(zip(roles, blocks, strict=True)))
    return _boxed(sample_from(prepare(*given)), given[2].ndim)


def _chosen_lazily(
    setup: Setup, inputs: dict[str, tuple[Any, tuple[int, ...]]]
) -> "dask.array.Array":
    """The setup with its noise chosen, in an array of no axes."""
    da, graphs = (import_extra(f"dask.{x}", "dask") for x in ("array", "graph_manipulation"))
    if not setup.candidates:
        return da.from_array(_boxed(setup, 0), name=False)
    axes = inputs["y"][1]
    samples = da.blockwise(
        _sample_of_block,
        axes,
        *(item for pair in inputs.values() for item in pair),
        adjust_chunks=dict.fromkeys(axes, 1),
        meta=np.empty((0,) * len(axes), object),
        roles=tuple(inputs),
        setup=setup,
    )

    def joined(boxes: np.ndarray, axis: object, keepdims: bool) -> np.ndarray:
        sample = reduce(merged, boxes.flat)
        return _boxed(sample, boxes.ndim) if keepdims else _boxed(with_choice(setup, sample), 0)

    # The clone reads y by itself. Otherwise all of y would wait in memory for the choice.
    return da.reduction(
        graphs.clone(samples), joined, joined, dtype=object, meta=np.empty((), object)
    )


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
    those of `fit`, and the answers do not depend on the blocks. Unless `errors` and `noise` are
    stated, y is read once more, to choose them.

    `weights` and the like are numbers or arrays, lazy or not. Results are float32 only if neither y
    nor `dtype` is wider. `covariates`, a dict of arrays,
    add the `trend`, and for `price` its `price_effect`, with both limits.
    `share` adds `unusual` and `scores`. To learn the population, `share=True` reads y at once.
    """
    given = {name: value for name, value in locals().items() if name in WEIGHTS}
    da = import_extra("dask.array", "dask")
    tail_of(level)
    setup, curves = configure({**options, **given, "progress": False}), _lazy(y, "y")
    if curves.ndim == 0 or np.isnan(curves.shape).any():
        raise ValueError("y needs a known shape (..., n). Call y.compute_chunk_sizes() first.")
    curves = curves.rechunk({curves.ndim - 1: -1})
    shape = curves.shape
    chunks = curves.chunks
    n = curves.shape[-1]
    axes = tuple(range(curves.ndim))
    numbers = da.arange(curves.size // max(n, 1)).reshape(shape[:-1]).rechunk(chunks[:-1])
    inputs = {"y": (curves, axes), "numbers": (numbers, axes[:-1])}
    arrays = {name: x for name, x in setup.inputs.items() if name != "covariates" and np.ndim(x)}
    arrays |= {_role(name): x for name, x in setup.covariates.items()}
    for name, value in {"t": t, **arrays}.items():
        values = _lazy(value, name)
        if name in INPUTS and INPUTS[name].per == "curve":
            if values.shape != shape[:-1]:
                raise ValueError(
                    f"{name} has shape {values.shape}. Give one, or one per curve: {shape[:-1]}."
                )
            along = slice(-1)
        elif values.shape in ((n,), shape):
            along = slice(len(shape) - values.ndim, None)
        else:
            raise ValueError(f"{name} has shape {values.shape}, but needs ({n},) or y's, {shape}.")
        inputs[name] = (values.rechunk(chunks[along]), axes[along])

    # `fit` gives float64 where float32 could not hold the data, which here is not yet known.
    dtype = np.result_type(curves.dtype, arithmetic_dtype(setup.options["dtype"], curves.dtype))
    setup = _learnt(setup, inputs)
    if setup.lengths[1] is not None:
        setup = setup._replace(utc_offsets=of_times(t))
    sizes = dict.fromkeys(point_results(setup.spec), n) | dict.fromkeys(
        curve_results(setup.spec), 1
    )
    if isinstance(population := setup.options["share"], Population):
        sizes["scores"] = len(population.components)
    without_arrays = setup.with_inputs({x: None for x in (*inputs, "covariates") if x in INPUTS})
    packed = da.blockwise(
        _fit_block,
        axes,
        _chosen_lazily(without_arrays, inputs),
        (),
        *(item for pair in inputs.values() for item in pair),
        adjust_chunks={axes[-1]: sum(sizes.values())},
        meta=np.empty((0,) * len(shape), dtype),
        roles=tuple(inputs),
        level=level,
        result_dtype=dtype,
    )
    columns, start = {}, 0
    for name, size in sizes.items():
        per_curve = name not in (*point_results(setup.spec), "scores")
        columns[name] = packed[..., start if per_curve else slice(start, start + size)]
        start += size
    return columns | {"status": columns["status"].astype(np.int32)}

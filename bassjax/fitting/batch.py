"""Read a batch, and fit it with one stated model."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bassjax.backend.devices import Home, at_home, home_of, is_tuned_for_cpu, stays_on_device
from bassjax.backend.on_card import Checked
from bassjax.backend.run import by_size, map_and_check
from bassjax.data.calendar import Calendar
from bassjax.data.inputs import (
    Inputs,
    Times,
    Values,
    read_inputs,
    refuse_all_impossible,
    result_dtype,
)
from bassjax.data.repeats import TimeUnit, refuse_unresolved, with_lengths
from bassjax.data.standardise import Rows, is_observation
from bassjax.data.time_axis import TimeAxis
from bassjax.data.times import of_times
from bassjax.diagnostics.screens import DiagnosticValues, PointTests, run_diagnostics
from bassjax.fitting.setup import Setup
from bassjax.inference.dispatch import Method
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.options.settings import Compute
from bassjax.posterior.fit import FitExtras, FitKernel, Fitted, RestoreFit
from bassjax.results.fits import Context, Fits, Group
from bassjax.results.population import Population, on_axis
from bassjax.status import Status
from bassjax.support.arrays import (
    AnyArray,
    is_traced,
    key_bits,
    namespace,
    on_host,
    over_flat_batch,
    put_curves,
    some_curves,
)
from bassjax.support.progress import Advance, progress_bar

_MANY_CURVES, _MANY_POINTS = 256, 1 << 18


def _log_lambda(given: object, batch: tuple[int, ...], dtype: str) -> AnyArray:
    xp = namespace(given)
    lam = xp.asarray(given, dtype=float)
    if xp is np and not np.all((lam > 0) & (lam < np.inf)):
        raise ValueError("lam must be positive and finite, or 'gcv'.")
    if lam.shape not in ((), batch):
        raise ValueError(f"lam has shape {lam.shape}. Give one number, or one per curve: {batch}.")
    return xp.broadcast_to(xp.log(lam).astype(dtype), batch)


@contextmanager
def as_they_are() -> Iterator[None]:
    """Work on concrete JAX arrays would otherwise join a caller's trace, or lose their float64."""
    with jax.core.eval_context(), jax.enable_x64(True):
        yield


def _with_extras(
    inputs: Inputs, extras: FitExtras, repeat: AnyArray | None
) -> Iterator[tuple[Rows, FitExtras]]:
    """Each group, with its share of what was given for each curve."""
    for i, rows in enumerate(inputs.groups):
        its_extras, length = extras, repeat
        if inputs.ragged:
            its_extras, length = some_curves((extras, repeat), inputs.ragged.members[i])
        if length is not None:
            each = namespace(length).broadcast_to(length[..., None], rows.y.shape)
            rows = rows._replace(repeat=each)
        yield rows, its_extras


def _unit_of(setup: Setup, axis: TimeAxis, t: Times) -> TimeUnit:
    if axis.unit == "days":
        return TimeUnit(86_400, Calendar(axis.start, setup.utc_offsets or of_times(t)))
    return setup.unit or TimeUnit(1 if axis.unit else None)


def _sizes(spec: Spec, rows: Rows) -> np.ndarray | None:
    y = None
    if spec.seasons and not is_traced(rows):
        y = rows.y if rows.weights is None else np.where(is_observation(rows), rows.y, np.nan)
    return model_of(spec).sizes_for(rows.t, y, rows.repeat)


def _searches_in_float32(
    spec: Spec, method: Method, compute: Compute, inputs: Inputs, curves: int
) -> bool:
    """Only for a large batch, where it saves time that one would notice. The answers then repeat to
    a small share of their sd, and so a `chunk_size`, which asks for the same bits, rules it out."""
    model, length = model_of(spec), max((rows.y.shape[-1] for rows in inputs.groups), default=0)
    large = curves >= _MANY_CURVES and curves * length * model.work >= _MANY_POINTS
    plain = method.name == "laplace" and not method.penalty and spec.model != "sde2"
    # The extended sweeps have less precision to spare, so they must gain more.
    plain &= model.heavy or not model.extended
    allowed = is_tuned_for_cpu(compute) and not compute.chunk_size and inputs.dtype == "float64"
    return large and plain and allowed


def _fit_precisely_enough(
    kernel: FitKernel,
    run: Callable[..., tuple[Fitted, Checked]],
    flat: tuple[Rows, FitExtras],
    advance: Advance,
) -> tuple[Fitted, Checked]:
    """Curves that fail in float32 are fitted again in float64."""
    precise = FitKernel(kernel.spec, kernel.method, "float64")
    fitted, checked = run(kernel, rows=flat[0], extras=flat[1], advance=advance)
    if kernel == precise or is_traced(fitted) or Status.FAILED not in np.asarray(fitted.status):
        return fitted, checked
    if kernel.dtype == "float32":
        return run(precise, rows=flat[0], extras=flat[1])
    failed = np.flatnonzero(fitted.status == Status.FAILED)
    rows, extras = some_curves(flat, failed)
    return put_curves(fitted, failed, run(precise, rows=rows, extras=extras)[0]), checked


class PreparedBatch(NamedTuple):
    """Curves that have been checked, with a model whose lengths are in the unit of their t."""

    setup: Setup
    inputs: Inputs
    extras: list[FitExtras]  # for each group
    curves: int  # in the whole batch, of which these may be a part
    result_dtype: str
    home: Home | None = None
    traced: bool = False
    in_jax: bool = False
    stays_on_device: bool = False

    def with_rows(self, rows: Rows, spec: Spec, compute: Compute) -> "PreparedBatch":
        """Some of its curves, flat and on the host, for a fit that the user does not see."""
        options = self.setup.options | {"compute": compute, "progress": False}
        setup = self.setup._replace(spec=spec, options=options, inputs={})
        inputs = self.inputs._replace(groups=[rows], ragged=None)
        extras = FitExtras(None, np.arange(len(rows.y), dtype=np.uint32), None)
        return PreparedBatch(setup, inputs, [extras], self.curves, self.result_dtype)


def prepare(setup: Setup, t: Times, y: Values, numbers: np.ndarray | None = None) -> PreparedBatch:
    """If these curves are part of a batch, `numbers` are their places, which seed their draws."""
    spec, method, options, *_ = setup
    weights_name, weights = setup.input_at("weights")
    (repeat_name, repeat), (_, lam) = setup.lengths, setup.input_at("penalty")
    first_curve = y[0] if isinstance(y, list | tuple) and y else y
    home = home_of(first_curve, t)
    key = options["key"]
    bits = key_bits(0 if key is None else key) if method.samples else None
    covariates = setup.covariates
    traced = is_traced(t, y, weights, lam, bits, repeat, list(covariates.values()))

    def stays(values: object) -> bool:
        needs_host = traced or spec.share or spec.seasons or covariates
        return not needs_host and stays_on_device(at_home(setup.compute, home), values)

    with as_they_are() if stays(y) else nullcontext():
        inputs = read_inputs(
            t, y, weights, weights_name, options["dtype"], traced, stays, covariates
        )
        if isinstance(population := options["share"], Population):
            spec = replace(spec, population=on_axis(population, inputs.axis))
        batch = (len(inputs.ragged.lengths),) if inputs.ragged else inputs.groups[0].y.shape[:-1]
        if numbers is None:
            refuse_all_impossible(inputs, spec)
        unit = None if repeat is None else _unit_of(setup, inputs.axis, t)
        if unit is not None:
            spec, repeat = with_lengths(spec, repeat_name, repeat, unit, batch, numbers is None)
        places = np.arange(math.prod(batch)) if numbers is None else numbers
        extras = FitExtras(
            None if bits is None else namespace(bits).broadcast_to(bits, (*batch, 2)),
            np.asarray(places, np.uint32).reshape(batch),
            _log_lambda(lam, batch, inputs.dtype) if method.penalty == "fixed" else None,
        )
        groups, each = map(list, zip(*_with_extras(inputs, extras, repeat), strict=True))
        if unit is not None and (numbers is None or 0 in numbers):
            refuse_unresolved(groups, spec, repeat_name, unit)
        return PreparedBatch(
            setup._replace(spec=spec),
            inputs._replace(groups=groups),
            each,
            int(np.max(places, initial=0)) + 1,
            result_dtype(inputs),
            None if traced else home,
            traced,
            isinstance(t, jax.Array) or isinstance(first_curve, jax.Array),
            stays(y),
        )


def fit_prepared(prepared: PreparedBatch, diagnose: bool = False) -> Fits:
    """With `diagnose`, the tests behind the warnings run too, on the card if the curves do."""
    setup, inputs, traced = prepared.setup, prepared.inputs, prepared.traced
    (spec, method, options, *_), compute = setup, at_home(setup.compute, prepared.home)
    in_float32 = not traced and _searches_in_float32(spec, method, compute, inputs, prepared.curves)
    context = Context(
        spec,
        method.name,
        method.sampler.chains if method.samples else None,
        inputs.axis,
        setup.compute,
        inputs.ragged is not None,
        home=prepared.home,
        asked=setup.asked,
    )
    # The tests' own sweeps are traced, where a kernel cannot be split over devices.
    in_tests = replace(compute, kernel=False) if len(compute.devices or ()) > 1 else compute
    groups, used, tested, diagnose = [], [], [], diagnose and not traced

    def fit_alike(spec: Spec, flat: tuple[Rows, FitExtras]) -> tuple[Fitted, DiagnosticValues]:
        used.append([season.harmonics for season in spec.seasons])
        of_tests = Context(
            spec, method.name, context.chains, TimeAxis(), in_tests, context.in_groups
        )
        fitted, from_card = _fit_precisely_enough(
            FitKernel(spec, method, inputs.dtype, in_float32),
            partial(
                map_and_check,
                restore=RestoreFit(spec, flat[0].y.shape[-1], prepared.result_dtype),
                compute=compute,
                in_groups=context.in_groups,
                check=PointTests.for_rows(of_tests, flat[0]) if diagnose else None,
            ),
            flat,
            advance,
        )
        group = Group(flat[0], fitted, flat[1].number)
        return fitted, run_diagnostics(group, of_tests, from_card) if diagnose else {}

    def fit_flat(flat: tuple[Rows, FitExtras]) -> tuple[Fitted, DiagnosticValues]:
        return by_size(fit_alike, spec, _sizes(spec, flat[0]), flat)

    total = sum(extras.number.size for extras in prepared.extras)
    with (
        as_they_are() if prepared.stays_on_device else nullcontext(),
        progress_bar(total, False if traced else options["progress"]) as advance,
    ):
        for given in zip(inputs.groups, prepared.extras, strict=True):
            flat = given if prepared.stays_on_device else on_host(given)
            fitted, found = over_flat_batch(fit_flat, flat, given[0].y.shape[:-1])
            tested.append(jax.tree.map(np.ravel, found))
            groups.append(Group(given[0], fitted, given[1].number))
    context = replace(context, spec=spec.with_harmonics(map(max, zip(*used, strict=True))))
    if ragged := inputs.ragged:
        tested = [jax.tree.map(lambda *x: ragged.to_array(x), *tested)]
    return Fits(tuple(groups), context, ragged, tested=tested[0] or None)

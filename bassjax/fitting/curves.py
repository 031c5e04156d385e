"""`fit` without its warnings, for callers that may also fit one batch in parts."""

import warnings

import numpy as np

from bassjax.data.inputs import Times, Values
from bassjax.fitting.batch import PreparedBatch, fit_prepared, prepare
from bassjax.fitting.noise_choice import with_choice, with_choice_from
from bassjax.fitting.sample import LONGEST, lowest_keys, sample_from, within_limit
from bassjax.fitting.setup import Setup
from bassjax.fitting.trimming import adaptive, trimmed
from bassjax.options.advice import OptionError, Use
from bassjax.results.fits import Fits
from bassjax.status import FitWarning
from bassjax.support.arrays import on_host, some_curves


def _under_a_trace(setup: Setup) -> Setup:
    errors, noise = setup.options["errors"], setup.options["noise"]
    if errors == "trimmed":
        text = "{} must look at the data, which jit, vmap and grad hide. Use {}."
        raise OptionError(text, Use("errors", errors), Use("errors", "student"))
    if errors == noise == "auto" and setup.candidates:
        warnings.warn(
            "Under jit, vmap or grad, fit cannot look at the data to choose its noise, so it takes "
            'errors="gaussian" and noise="constant". State those, or the options of an earlier '
            "result, as in fit(t, y, **result.options).",
            FitWarning,
            stacklevel=4,
        )
    return setup.choosing(setup.spec.noise_model)._replace(trims=False)


def _is_small(batch: PreparedBatch) -> bool:
    """Whether its own plain fit can stand in for its sample's, and so need not be made twice."""
    (rows, *others), spec = batch.inputs.groups, batch.setup.spec
    fits_whole = not others and 4 < rows.y.shape[-1] <= LONGEST and spec == adaptive(spec)
    return fits_whole and 0 < batch.curves == within_limit(
        [rows.y.shape[-1]] * min(batch.curves, 999)
    )


def _fit_as_chosen(batch: PreparedBatch, diagnose: bool) -> tuple[PreparedBatch, Fits]:
    setup, first = batch.setup, None
    if setup.candidates and _is_small(batch):
        first = fit_prepared(batch, diagnose or setup.trims)
        group = on_host(first.flat().groups[0])
        setup = with_choice_from(
            setup, first.context, some_curves(group, lowest_keys(group.rows)[1])
        )
    elif setup.candidates:
        setup = with_choice(setup, sample_from(batch))
    if first is None or setup.spec != batch.setup.spec:
        first = fit_prepared(batch._replace(setup=setup), diagnose or setup.trims)
    return batch._replace(setup=setup), first


def fit_curves(
    setup: Setup, t: Times, y: Values, numbers: np.ndarray | None = None, diagnose: bool = False
) -> Fits:
    """If these curves are part of a batch, `numbers` are their places, and its noise must have been
    chosen. With `diagnose`, the result holds the tests behind the warnings."""
    batch = prepare(setup, t, y, numbers)
    if batch.traced:
        batch = batch._replace(setup=_under_a_trace(batch.setup))
    batch, fits = _fit_as_chosen(batch, diagnose)
    fits = trimmed(batch, fits) if batch.setup.trims else fits
    return fits.in_jax() if batch.in_jax else fits

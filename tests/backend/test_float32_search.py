"""A large float64 batch searches for λ in float32, which must not show in its answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax.datasets import simulate
from bassjax.fitting import batch as fitting
from tests.helpers import fit

T, _, TRUTH = simulate("growth", n=48)
NOISE = np.random.default_rng(0).normal(size=(6, 48))


@pytest.fixture
def kernels(monkeypatch):
    """Whether each call searched in float32, and its number of curves."""
    calls, map_and_check = [], fitting.map_and_check

    def noted(kernel, rows, **rest):
        calls.append((kernel.searches_in_float32, len(rows.y)))
        return map_and_check(kernel, rows=rows, **rest)

    monkeypatch.setattr(fitting, "map_and_check", noted)
    return calls


def as_part_of_a_large_batch(t, y, **options):
    return fit(t, y, numbers=10**5 + np.arange(len(y)), **options)


@pytest.mark.parametrize(
    ("options", "sds"),
    [
        ({}, [0.1, 0.01, 0.001]),
        ({"season": 4}, [0.1, 0.03]),
        ({"noise": "correlated"}, [0.1, 0.03]),
    ],
)
def test_the_answers_are_those_of_float64(kernels, options, sds):
    y = TRUTH + np.resize(sds, (6, 1)) * NOISE
    y[::2, ::7] = np.nan
    exact, quick = (f(np.arange(48), y, **options) for f in (fit, as_part_of_a_large_batch))
    assert kernels == [(False, 6), (True, 6)]
    assert quick.mean.dtype == np.float64
    assert np.max(np.abs(quick.mean - exact.mean) / exact.sd) < 2e-3
    assert_allclose(quick.sd, exact.sd, rtol=2e-3)
    assert_allclose(quick.log_evidence, exact.log_evidence, atol=0.01)


def test_curves_that_need_float64_alone_are_fitted_again(kernels):
    t, y = np.tile(T, (6, 1)), TRUTH + 0.05 * NOISE
    y[1], y[3], t[4, 24:] = T + 1e-7 * NOISE[1], np.nan, t[4, 24:] + 1e3 * (T[1] - T[0])
    exact, quick = (f(t, y) for f in (fit, as_part_of_a_large_batch))
    assert kernels[1:] == [(True, 6), (False, 2)]
    assert_array_equal(quick.status, exact.status)
    assert_allclose(quick.sd[[1, 4]], exact.sd[[1, 4]], rtol=1e-6)


def test_a_chunk_size_keeps_the_search_in_float64(monkeypatch):
    def stop(kernel, **_):
        raise LookupError(kernel.searches_in_float32)

    monkeypatch.setattr(fitting, "map_and_check", stop)
    for compute, expected in ((None, "True"), (bassjax.Compute(chunk_size=64), "False")):
        with pytest.raises(LookupError, match=expected):
            bassjax.fit(T, np.zeros((8192, 48)), compute=compute)

"""What is reduced on the device, against the same reductions of stored draws in NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.configure import PLAIN
from tests.helpers import fit, noisy_curve

T, Y = noisy_curve()
MODELS = [{}, pytest.param({"model": "sde2", "errors": "student"}, marks=pytest.mark.exhaustive)]


@pytest.mark.parametrize("options", MODELS)
def test_features_match_those_of_stored_draws(options):
    result = fit(T, Y, **options)
    grid = np.sort(np.append(T, np.linspace(T[0], T[-1], 256)))
    table, curves = result.features(0.8, crossing=-0.5), [result.predict(grid, k) for k in (0, 1)]
    values, slopes = (curve.sample(0, 4096) for curve in curves)
    drawn = {
        "area": np.trapezoid(values, grid),
        "max_t": grid[values.argmax(axis=1)],
        "min_slope_t": grid[slopes.argmin(axis=1)],
        "crossing_t": grid[np.argmax(values < -0.5, axis=1)],
        "max": values.max(axis=1),
        "min_slope": slopes.min(axis=1),
    }
    for name, x in drawn.items():
        lower, upper = np.quantile(x, [0.1, 0.9])
        slack = 0.15 * (upper - lower) + 0.004 * name.endswith("_t")
        assert name == "max" or abs(table[f"{name}_lower"] - lower) < slack, name
        assert name == "min_slope" or abs(table[f"{name}_upper"] - upper) < slack, name
    assert_allclose(table["area"], np.trapezoid(curves[0].mean, grid))
    assert_allclose(
        [table["max"], table["min_slope"]], [curves[0].mean.max(), curves[1].mean.min()], rtol=1e-3
    )
    assert_allclose(result.predict([table["crossing_t"]]).mean, -0.5, atol=1e-3)


@pytest.mark.parametrize("options", MODELS)
def test_the_second_derivatives_sd_is_that_of_its_draws(options):
    bend = fit(T, Y, **options).predict(np.linspace(-0.1, 1, 12), deriv=2)
    assert_allclose(bend.sample(0, 8192).std(axis=0), bend.sd, rtol=0.08)


@pytest.mark.parametrize("deriv", [0, 1, 2])
def test_at_a_fixed_penalty_a_simultaneous_band_holds_its_share_of_draws(deriv):
    curve = fit(T, Y, model="oss", lam=1e-4).predict(np.linspace(0.2, 0.5, 12), deriv)
    (lower, upper), draws = curve.band(0.8, simultaneous=True), curve.sample(0, 4096)
    assert 0.75 < np.mean(np.all((lower < draws) & (draws < upper), axis=1)) < 0.85


@pytest.mark.exhaustive
def test_they_work_under_jit():
    def answers(y):
        result = bassjax.fit(T, y, **PLAIN)
        table = result.features(crossing=y.max(axis=1) / 2)
        named = [table[name] for name in ("max_slope", "area_upper", "crossing_t", "max_upper")]
        return *named, result.band(simultaneous=True).upper, result.predict(T[:9], 2).sd

    y = np.float32([Y, Y[::-1], -Y, 2 * Y, Y + T])
    for traced, plain in zip(jax.jit(answers)(y), answers(y), strict=True):
        assert_allclose(traced, plain, rtol=2e-3, atol=1e-3)

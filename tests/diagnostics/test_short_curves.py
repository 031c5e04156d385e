import numpy as np
import pytest

from tests.helpers import fit
from validation.short_curves import short_curves
from validation.warned import warned_alone

QUICK = ("No option", "shape", "covariates")


@pytest.mark.parametrize(
    ("t", "y", "options"),
    [
        pytest.param(*case, id=name, marks=[] if name in QUICK else pytest.mark.exhaustive)
        for name, *case in short_curves(100, seed=1)
    ],
)
def test_sound_curves_seldom_get_a_warning(t, y, options):
    result = fit(t, y, **options)
    assert warned_alone(result).mean() <= 0.01
    assert np.any([*result.faults.values()], axis=0).mean() <= 0.01


def test_a_hook_shows_on_twelve_doses_or_on_seven_in_a_batch():
    def doses(n, count):
        x = np.linspace(-3, 0, n)
        y = 1 / (1 + 10 ** (2 * x + 4)) + np.random.default_rng(0).normal(0, 0.03, (count, n))
        y[0] += 0.7 * np.exp(-((x / 0.6) ** 2))
        return np.flatnonzero(fit(x, y, shape="decreasing").faults["wrong_shape"]).tolist()

    assert doses(12, 1) == doses(7, 40) == [0]

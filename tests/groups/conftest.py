from types import SimpleNamespace

import numpy as np
import pytest

from tests.helpers import fit


@pytest.fixture(scope="package")
def exact():
    """24 noise-free curves, with spreads that differ between the first 8 and the rest."""
    rng, t = np.random.default_rng(0), np.linspace(0, 2, 25)
    scores = rng.normal(size=(3, 24, 1)) * np.where(np.arange(24) < 8, 2, 1)[:, None]
    y = 5 + scores[0] + scores[1] * np.sin(2 * t) + scores[2] * t**2 / 2
    slope = 2 * scores[1] * np.cos(2 * t) + scores[2] * t
    return SimpleNamespace(t=t, y=y, slope=slope, result=fit(t, y))

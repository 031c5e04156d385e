from types import SimpleNamespace

import numpy as np
import pytest

from tests.helpers import fit


@pytest.fixture(scope="package")
def plate():
    """48 growth curves, and their shared fit."""
    rng, t = np.random.default_rng(0), np.linspace(0, 24, 30)
    height, lag = np.exp(rng.normal(0, 0.25, (48, 1))), rng.normal(10, 1.2, (48, 1))
    truth = height / (1 + np.exp((lag - t) / 2))
    noise = rng.normal(size=truth.shape)
    y = truth + 0.05 * noise
    return SimpleNamespace(t=t, y=y, truth=truth, noise=noise, result=fit(t, y, share=True))

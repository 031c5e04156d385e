import warnings

import numpy as np
import pytest

import bassjax
from bassjax.datasets import simulate
from tests.helpers import ONE_BY_ONE


def test_warnings_name_the_remedy_and_leave_clean_curves_alone():
    t, y, truth = simulate("example1", 300, seed=2)
    with warnings.catch_warnings(action="error"):
        bassjax.fit(t, y, compute=ONE_BY_ONE)
    noise = y - truth
    for faulty, remedy in [
        (y[0] + 12 * (np.arange(101) == 60), 'errors="student"'),
        (truth[0] + noise[0] * 15**t, 'noise="varying"'),
        (y[:50] + np.roll(noise[:50], 1, axis=1), "serial correlation"),
    ]:
        with pytest.warns(bassjax.ResidualWarning, match=remedy):
            bassjax.fit(t, faulty, compute=ONE_BY_ONE)

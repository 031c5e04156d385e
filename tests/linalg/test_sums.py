import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax.linalg import Schedule, sums

pytestmark = pytest.mark.usefixtures("x64")
CPU = Schedule(whole_loops=True)
X = np.random.default_rng(0).normal(size=(30, 5)) - np.array([0, 0, 0, 0, 9])


@pytest.mark.parametrize("schedule", [CPU, Schedule()], ids=["in loops", "as reductions"])
def test_sums_and_maxima_match_numpy(schedule):
    def terms(shared, own):
        return shared**2, shared * own

    totals = sums.totals_of(terms, X[:, :1], X, schedule=schedule)
    assert_allclose(totals, [np.full(5, X[:, 0] @ X[:, 0]), X[:, 0] @ X])
    assert_allclose(sums.largest(X, schedule), [*X[:, :4].max(axis=0), 0])

from functools import reduce

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bassjax.configure import configure
from bassjax.fitting.batch import prepare
from bassjax.fitting.sample import LONGEST, merged, sample_from


def sample(t, y):
    return sample_from(prepare(configure({}), t, y))


@given(st.integers(0, 1000), st.integers(1, 6), st.booleans())
def test_it_depends_on_no_order_part_or_unit(seed, parts, whole_numbers):
    rng = np.random.default_rng(seed)
    y = [rng.normal(0, 3, n) for n in rng.integers(20, 300, 200)]
    y = [x.round() for x in y] if whole_numbers else y
    t = [np.arange(len(x)) for x in y]
    whole = sample(t, y)
    assert 8 < len(whole.curves) < 100
    pieces = np.array_split(rng.permutation(200), parts)
    again = reduce(merged, (sample([t[i] for i in x], [y[i] for i in x]) for x in pieces))
    assert_array_equal(again.rows.y, whole.rows.y)
    if not whole_numbers:
        assert_allclose(sample(t, [5 + 1e3 * x for x in y]).rows.y, 5 + 1e3 * whole.rows.y)


def test_a_long_curve_is_cut_down_to_stretches_from_end_to_end():
    t = np.random.default_rng(0).permutation(5000)
    (taken,) = sample(t, np.sin(t)).rows.t
    assert (len(taken), taken[0], taken[-1]) == (LONGEST, 0, 4999)
    assert np.mean(np.diff(taken) == 1) > 0.95

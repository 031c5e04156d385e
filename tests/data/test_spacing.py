import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax.data.spacing import measure_spacing

RNG = np.random.default_rng(0)
EVEN = np.linspace(0, 1, 60)


def spacing(t, observed=True, measure=measure_spacing):
    observed = np.broadcast_to(observed, t.shape)[None]
    position = (t - t[observed[0]][0]) / np.ptp(t[observed[0]])
    found = measure(position[None], observed, observed.sum(axis=1, keepdims=True) * 1.0)
    return jax.tree.map(lambda x: np.asarray(x[0]), found)


@pytest.mark.parametrize("copies", [1, 3])
def test_the_local_gap_of_a_geometric_design_is_its_own(copies):
    t = np.repeat(10.0 ** np.arange(8), copies)
    found, last = spacing(t), np.arange(copies - 1, len(t) - 1, copies)
    local = np.exp(found.log_local_gap[last]) * np.ptp(t) / found.extent
    assert_allclose(local, np.diff(t)[last] * 7 / (len(t) - 1), rtol=1e-3)
    assert not found.unseen[last].any()


@pytest.mark.parametrize(
    "t",
    [
        EVEN,
        np.repeat(EVEN[::3], 3) + 1e-5 * EVEN,
        EVEN + (EVEN > 0.4),
        np.sort(RNG.uniform(size=60)),
    ],
    ids=["even", "clustered", "interrupted", "random"],
)
def test_gaps_that_only_scatter_have_no_trend(t):
    assert np.abs(spacing(t).log_local_gap).max() < 0.05


def test_long_gaps_and_what_lies_beyond_the_data_are_unseen():
    observed = (np.abs(EVEN - 0.5) > 0.1) & (EVEN > 0.05) & (np.arange(60) != 10)
    expected = ~observed & (np.arange(60) != 10)
    expected[[23, -1]] = True  # the gap follows its first point
    assert_allclose(spacing(EVEN, observed).unseen, expected)


@pytest.mark.usefixtures("x64")
def test_missing_points_and_a_trace_change_nothing():
    t, observed = np.cumsum(np.exp(5 * EVEN) * RNG.uniform(1, 2, 60)), RNG.uniform(size=60) > 0.2
    alone = spacing(t[observed])
    assert np.ptp(alone.log_local_gap) > 3
    for measure in (measure_spacing, jax.jit(measure_spacing)):
        found = spacing(t, observed, measure)
        assert_allclose(found.extent, alone.extent)
        assert_allclose([x[observed] for x in found[1:]], alone[1:], atol=1e-9)


def test_in_a_batch_each_curve_gets_what_it_would_alone():
    designs = [EVEN, EVEN + (EVEN > 0.4), np.exp(5 * EVEN), np.repeat(EVEN[::3], 3)]
    position = np.array([(t - t[0]) / np.ptp(t) for t in designs])
    observed = np.broadcast_to(np.arange(60) != 7, position.shape)
    together = measure_spacing(position, observed, np.full((4, 1), 59.0))
    assert together.unseen[:, :50].any(axis=1).tolist() == [False, True, False, False]
    assert together.log_local_gap.any(axis=1).tolist() == [False, False, True, False]
    for k, t in enumerate(designs):
        for x, alone in zip(together, spacing(t, observed[k]), strict=True):
            assert_allclose(x[k], alone, atol=1e-12)

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control

import bassjax
from tests.helpers import fit

PLACE = np.arange(24)
HALVES = np.where(PLACE < 12, "wt", "mutant")


def test_rows_are_sorted_and_signed_and_each_is_as_if_alone(exact):
    groups, dose = np.array(["c", "a", "b"])[PLACE % 3], np.where(PLACE < 12, 10, 2)
    table = bassjax.compare(exact.result, groups, within=dose).table()
    rows = list(zip(*(table[x].tolist() for x in ("within", "group", "control")), strict=True))
    assert rows == [(d, *x) for d in (2, 10) for x in ("ba", "ca", "cb")]
    assert_allclose(table["q"], false_discovery_control(table["p"]))
    some = (dose == 10) & (groups != "a")
    alone = bassjax.compare(exact.result[some], groups[some], "c").table()
    assert_allclose(
        [alone["p"][0], -alone["largest"][0]], [table["p"][5], table["largest"][5]], 1e-5
    )


def test_any_container_of_labels_and_any_order_give_the_same(exact):
    right = bassjax.compare(exact.result[:22], HALVES[:22], "wt").table()["p"]
    listed = [*HALVES[:22], None, float("nan")]
    for groups in (listed, pd.Series(listed), pd.Categorical(listed), pd.array(listed, "string")):
        assert_allclose(bassjax.compare(exact.result, groups, "wt").table()["p"], right)
    order = np.random.default_rng(0).permutation(22)
    numbers = (PLACE < 12) * 0.5
    assert_allclose(
        bassjax.compare(exact.result[order], numbers[order], "0.50").table()["p"], right
    )
    crossed = bassjax.compare(exact.result, [HALVES, PLACE % 2], ("wt", 0)).table()
    assert crossed["group"].tolist() == ["mutant/0", "mutant/1", "wt/1"]


def test_dates_units_batches_of_any_shape_and_jax_arrays(exact):
    y = exact.y + 0.1 * np.random.default_rng(0).normal(size=exact.y.shape)
    right = bassjax.compare(fit(exact.t, y), HALVES, t_range=(1, None))
    dates = np.datetime64("2024-01-01") + np.arange(25)
    dated = bassjax.compare(
        fit(dates, 1e9 + 1e6 * y.reshape(2, 12, 25)),
        [["wt"], ["mutant"]],
        t_range=(dates[12], None),
    )
    assert_allclose(
        dated.differences.band(simultaneous=True),
        1e6 * np.array(right.differences.band(simultaneous=True)),
        rtol=1e-4,
    )
    assert (dated.t == dates[12:]).all()
    assert dated.table()["largest_t"][0] in dates
    assert len(dated.plot().axes) == 2
    in_jax = bassjax.compare(fit(exact.t, jnp.asarray(y)), HALVES, t_range=(1, None))
    assert_allclose(pickle.loads(pickle.dumps(in_jax)).table()["p"], right.table()["p"], rtol=0.02)


def test_stretches_lie_where_the_groups_differ():
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 41)
    effect = np.maximum(1 - (t - 2) ** 2, 0) - 2 * np.maximum(1 - (t - 7) ** 2, 0)
    y = np.outer(HALVES == "mutant", effect) + rng.normal(0, 0.05, (24, 1))
    found = bassjax.compare(fit(t, y + rng.normal(0, 0.1, y.shape)), HALVES, "wt")
    table = found.stretches(0.999)
    assert table["sign"].tolist() == [1, -1]
    assert_allclose([table["start_t"], table["end_t"]], [[1.25, 6.25], [2.75, 7.75]])
    assert_allclose([table["largest"], table["largest_t"]], [[1, -2], [2, 7]], atol=0.26)
    assert found.table()["p"] < 1e-15


def test_no_stretch_is_claimed_at_a_level_that_the_p_value_does_not_reach(exact):
    found = bassjax.compare(fit(exact.t, exact.y + 2 * (PLACE < 12)[:, None]), HALVES)
    (p,) = found.table()["p"]
    assert [len(found.stretches(1 - p * x)["sign"]) > 0 for x in (0.99, 10)] == [False, True]


@pytest.mark.parametrize(
    ("groups", "design", "reason"),
    [
        (PLACE == 3, {}, "the group has only one replicate"),
        (PLACE != 3, {}, "the control has only one replicate"),
        (PLACE < 12, {"replicate": PLACE // 12}, "the group has only one replicate"),
        (PLACE == 3, {"replicate": PLACE // 2}, "the group has only one replicate"),
        (PLACE < 12, {"adjust": {"day": PLACE // 4}}, "the groups are confounded with day"),
        (PLACE < 11, {"adjust": {"day": PLACE // 4}}, "the control has only one replicate"),
        (
            PLACE < 12,
            {"replicate": PLACE // 6, "adjust": [np.sin(PLACE // 6), np.cos(PLACE // 6)]},
            "too few replicates",
        ),
    ],
)
def test_a_design_that_cannot_be_tested_gets_a_reason_and_no_p_value(exact, groups, design, reason):
    found = bassjax.compare(exact.result, groups, **design)
    table = found.table()
    assert reason in table["reason"][0]
    assert np.isnan([table["p"], table["q"], found.features()["max_p"]]).all()
    assert np.isnan(found.differences.band(simultaneous=True)).all()
    assert not len(found.stretches()["sign"])
    assert "no test" in found.plot().axes[1].get_title("right")


def test_a_comparison_without_a_test_leaves_the_others_alone(exact):
    y, within = exact.y.copy(), PLACE // 6
    y[:6], y[6:9, 12:], y[9:12, :12], y[23] = 0, np.nan, np.nan, np.nan
    with pytest.warns(UserWarning, match="1 curve.* no fit"):
        table = bassjax.compare(fit(exact.t, y), PLACE // 3 % 2, within=within).table()
    assert table["reason"].tolist() == [
        "the replicates do not vary",
        "the groups have no t in common",
        "",
        "",
    ]
    alone = bassjax.compare(exact.result[12:18], PLACE[:6] // 3).table()
    assert_allclose(table["p"][2], alone["p"], rtol=1e-4)


def test_a_curve_counts_for_little_where_it_was_not_observed(exact):
    y = exact.y + 0.02 * np.random.default_rng(0).normal(size=exact.y.shape)
    y[0, :8] += 6 * exact.t[:8]  # which its fit would carry on
    ragged = [(exact.t[:n], row[:n]) for row, n in zip(y, [8] + [25] * 11 + [20] * 12, strict=True)]
    result = fit(*map(list, zip(*ragged, strict=True)))
    found, guess = bassjax.compare(result, HALVES, "wt"), result[0].predict(2.0).mean
    assert np.isnan(found.differences.mean[0]).tolist() == [False] * 20 + [True] * 5
    assert abs(found.means.mean[1, -1] - y[1:12, -1].mean()) < (guess - y[1:12, -1].mean()) / 12 / 2


def test_groups_on_different_times_are_compared_but_not_in_a_long_gap(exact):
    t = exact.t + 0.04 * (HALVES == "wt")[:, None]
    y = np.sin(5 * t) + np.random.default_rng(0).normal(0, 0.05, (24, 25)) + exact.y[:, :1] / 50
    y[:12, 8:19] = np.nan
    found = bassjax.compare(fit(t, y), HALVES)
    compared = ~np.isnan(found.differences.mean[0])
    assert compared[(found.t > 0) & (found.t < 0.63)].all()
    assert not compared[np.abs(found.t - 1.1) < 0.4].any()
    assert found.table()["p"] > 0.01


def test_the_links_scale_compares_logs():
    rng, t = np.random.default_rng(0), np.linspace(0, 2, 25)
    rate = 300 * np.exp(np.outer(np.where(HALVES == "wt", 1, 1.5), t) + rng.normal(0, 0.1, (24, 1)))
    result = fit(t, rng.poisson(2 * rate), errors="poisson", exposure=2)
    for options, truth, most in [
        ({"scale": "link"}, 0.5 * t, 0.25),
        ({"scale": "link", "deriv": 1}, 0.5, 0.2),
        ({}, 300 * (np.exp(1.5 * t) - np.exp(t)), 500),
    ]:
        lower, upper = bassjax.compare(result, HALVES, "wt", **options).differences.band(
            0.9999, True
        )
        assert np.all((lower < truth) & (truth < upper))
        assert np.median(upper - lower) < 2 * most


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"groups": "strain"}, "not a label.*sample sheet"),
        ({"groups": HALVES[:5]}, r"groups has shape \(5,\)"),
        ({"control": "WT"}, r"control 'WT' is not a group. The first are \['mutant', 'wt'\]"),
        ({"groups": ["a"] * 24}, "no two groups"),
        ({"within": HALVES}, "no two groups with the same within"),
        ({"t_range": (5, 6)}, "no observation. They run from 0.0 to 2.0"),
        ({"t_range": 3}, "pair of times"),
        ({"deriv": 2}, "0 or 1"),
        ({"scale": "log"}, "'y' or 'link'"),
    ],
)
def test_mistakes_are_named(exact, given, message):
    with pytest.raises(ValueError, match=message):
        bassjax.compare(exact.result, **{"groups": HALVES} | given)


def test_what_is_left_out_is_told(exact):
    with pytest.warns(UserWarning, match="2 curve.* have no culture"):
        bassjax.compare(exact.result, HALVES, replicate={"culture": [None, None, *PLACE[2:]]})
    with pytest.warns(UserWarning, match="such as 2, have no control"):
        assert (
            len(bassjax.compare(exact.result, HALVES, "wt", within=PLACE % 2 + 2 * (PLACE == 20)))
            == 2
        )
    with pytest.warns(UserWarning, match="'WT' and 'wt' are spelt almost alike"):
        bassjax.compare(exact.result, ["WT", *HALVES[1:]])


def test_lags_and_half_way_points_are_compared():
    t, rng = np.linspace(0, 40, 41), np.random.default_rng(0)
    middle = np.repeat([15, 19], 6)[:, None] + rng.normal(0, 0.3, (12, 1))
    result = fit(t, 1 / (1 + np.exp((middle - t) / 2)) + rng.normal(0, 0.01, (12, 41)))
    found = bassjax.compare(result, np.repeat(["a", "b"], 6))
    table = found.features(crossing="50%")
    for name in ("onset_t", "crossing_t"):
        assert table[f"{name}_lower"] < 4 < table[f"{name}_upper"] < 5
    assert np.isnan(found.features(crossing=2.0)["crossing_t"])

"""The test of whole curves, in designs whose groups are alike but were not observed alike."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bassjax
from tests.helpers import fit
from validation import designs

COUNT = 150


def p_values(experiments, **options):
    result = fit(experiments.t, experiments.y, **experiments.options)
    with designs.without_borrowing():
        return experiments.compare(result, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hourly and 3-hourly", {}),
        ("hourly and about 3-hourly", {"deriv": 1}),
        ("counts near 0, exposures 1 and 10", {"scale": "link"}),
        pytest.param(
            "counts near 0, exposures 1 and 10",
            {"scale": "link", "deriv": 1},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_groups_that_are_alike_are_seldom_told_apart(name, options):
    found = p_values(designs.observed_unlike(COUNT, 0)[name], **options)
    p = found.table()["p"]
    assert not np.isnan(p).any()
    assert np.mean(p < 0.05) < 0.09
    assert len(set(found.stretches()["comparison"])) <= np.sum(p < 0.05)


def test_features_get_no_p_across_unlike_schedules_and_allow_for_unlike_noise():
    unlike = designs.observed_unlike(60, 0)
    table = p_values(unlike["hourly and 3-hourly"]).features()
    assert np.isnan([table["area_p"], table["max_lower"]]).all()
    assert all("sampled differently" in x for x in table["reason"])
    table = p_values(unlike["one with five times the noise"]).features()
    assert not any(table["reason"])
    assert max(np.mean(x < 0.05) for name, x in table.items() if name.endswith("_p")) < 0.12


def test_a_small_shift_adds_up_along_t_and_the_summary_says_that_no_stretch_shows_it():
    rng, t, group = np.random.default_rng(0), np.arange(24.0), np.repeat([0, 1], 5)
    y = np.tanh(t / 4 - 3) + rng.normal(size=(COUNT, 10, 24)) * 0.05 + 0.025 * group[:, None]
    found = p_values(designs.Experiments(t, y, group, {}, {}))
    assert np.mean(found.table()["p"] < 0.05) > 0.7
    assert "differ overall, with no stretch" in repr(found)


def test_differences_allow_for_drop_out():
    rng, day, arm = np.random.default_rng(0), np.arange(0, 30, 3.0), np.repeat([0, 1], 20)
    y = 4 + rng.normal(np.where(arm, 0.11, 0.15), 0.03, (30, 40))[..., None] * day
    y += rng.normal(0, 0.2, (30, 40, 1)) + rng.normal(0, 0.1, y.shape)
    y[..., 1:][np.maximum.accumulate(y > 7, axis=2)[..., :-1]] = np.nan
    found = p_values(designs.Experiments(day, y, arm, {}, {})).differences
    assert_allclose(np.nanmean(found.mean, axis=0)[5:], -0.04 * day[5:], rtol=0.15)
    lower, upper = (x[:, 5:] + 0.04 * day[5:] for x in found.band())
    assert np.mean((lower > 0) | (upper < 0)) < 0.1


def test_a_series_goes_by_the_curves_names_and_never_by_a_shuffled_index(exact):
    names, groups = [f"w{k}" for k in range(24)], np.arange(24) // 12
    table = pd.DataFrame(
        {"id": np.repeat(names, 25), "t": np.tile(exact.t, 24), "y": exact.y.ravel()}
    )
    result = fit(bassjax.read(table, t="t", y="y", by="id"), None)
    right = bassjax.compare(result, groups).table()["p"]
    by_name = pd.Series(groups, names).sort_index()
    assert_allclose(bassjax.compare(result, by_name).table()["p"], right)
    with pytest.raises(ValueError, match="no value for the curve 'w0'"):
        bassjax.compare(result, by_name[1:])
    with pytest.raises(ValueError, match="shuffled index"):
        bassjax.compare(result, pd.Series(groups).sample(frac=1, random_state=0))


def test_fit_takes_no_series_in_two_orders(exact):
    rows = pd.DataFrame({"t": exact.t, "y": exact.y[0]}).sample(frac=1, random_state=0)
    assert_allclose(fit(rows.t, rows.y).mean, rows.y, atol=0.01)
    with pytest.raises(ValueError, match="t has the index of y, in another order"):
        fit(rows.t.sort_index(), rows.y)
    with pytest.warns(
        UserWarning, match="y has a shuffled index, but is matched with t by position"
    ):
        fit(exact.t, rows.y)


@pytest.mark.parametrize("kind", [np.asarray, pd.Series, lambda x: list(pd.DatetimeIndex(x))])
def test_dates_are_groups(exact, kind):
    days = np.repeat(np.array(["2024-01-01", "2024-02-01"], "M8[ns]"), 12)
    table = bassjax.compare(exact.result, kind(days), pd.Timestamp("2024-02-01")).to_frame()
    assert table.select("group", "control").row(0) == ("2024-01-01", "2024-02-01")


def test_near_alike_spellings_are_noticed_in_every_label(exact):
    with pytest.warns(UserWarning, match="replicates 'A' and 'a' are spelt almost alike"):
        bassjax.compare(exact.result, np.arange(24) // 12, replicate=list("Aabcdefghijk") * 2)


def test_too_many_pairs_are_refused_at_once(exact):
    with pytest.raises(
        ValueError, match=r"44,850 pairs of groups, times 25 points.*Name a control"
    ):
        bassjax.compare(exact.result[np.arange(600) % 24], np.arange(600) // 2)

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from tests.helpers import fit, noisy_curve
from tests.tables import as_text, rows_of

T, Y = noisy_curve()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_plot_shows_the_fitted_curves_and_counts_the_rest():
    result = fit(T, [np.nan * Y, Y])
    figure = result.plot(titles=["first", "$ second"])
    figure.canvas.draw()
    top, bottom = figure.axes
    assert (top.get_title(), figure.get_suptitle()) == ("$ second", "1 could not be fitted")
    assert_allclose(np.interp(T, *top.lines[0].get_data()), result.mean[1], atol=1e-9)
    assert_allclose(bottom.lines[0].get_ydata(), result.log_lambda[1])
    assert "no observations" in result[0].plot().axes[0].texts[0].get_text()


def test_names_reach_the_result_its_plots_and_its_saved_file(tmp_path):
    rows = rows_of("long", ["A1", "A2", "B1"], T, np.stack([Y, -Y, 2 * Y]))
    rows = [[*row, 0.25 if i else "sd"] for i, row in enumerate(rows)]
    (tmp_path / "in.csv").write_text(as_text(rows))
    bassjax.save(bassjax.fit(bassjax.read(tmp_path / "in.csv", yerr="sd")), tmp_path / "fit")
    result = bassjax.load(tmp_path / "fit")
    assert_allclose(result["A2"].y, -Y)
    assert result[["B1", "A1"]].names == ["B1", "A1"]
    with pytest.raises(KeyError, match="No curve is called 'C1'"):
        result["C1"]
    top, bottom, second, *_ = result.plot(curves=[2, "a*"]).axes
    assert (top.get_title(), second.get_title()) == ("B1", "A1")
    assert (bottom.get_xlabel(), top.get_ylabel()) == ("time", "value")
    bars = np.array(top.collections[1].get_segments())
    assert_allclose(bars[:, :, 1], 2 * Y[:, None] + [-0.25, 0.25])


def visible_texts(figure):
    for axes in figure.axes:
        yield from (axes.title, axes.xaxis.label, axes.yaxis.label)
        for axis in filter(lambda axis: axis.get_visible(), (axes.xaxis, axes.yaxis)):
            low, high = sorted(axis.get_view_interval())
            yield from (x.label1 for x in axis.get_major_ticks() if low <= x.get_loc() <= high)
            yield axis.get_offset_text()


@pytest.mark.parametrize(
    "t",
    [2459000.5 + T, 1e5 * T, np.datetime64("2024-03-01T08") + (3e5 * T).astype("timedelta64[s]")],
    ids=["Julian days", "large", "dates"],
)
def test_no_two_texts_collide(t):
    y = np.stack([1e7 * Y, 1e6 + Y, -1e-4 * Y, 1e4 * Y, 0 * Y + 0.087, Y - 12345, Y])
    figure = fit(t, y).plot(titles=["a very long name of a sample, with its treatment"] * 7)
    figure.canvas.draw()
    texts = [x for x in visible_texts(figure) if x.get_visible() and x.get_text()]
    for a, b in itertools.combinations(texts, 2):
        assert not a.get_window_extent().overlaps(b.get_window_extent()), (a, b)
    for text in texts:
        assert all(figure.bbox.contains(*x) for x in text.get_window_extent().corners()), text


@pytest.mark.parametrize("count", [4, 420])
def test_the_overview_marks_the_curves_with_a_warning(count):
    y = np.tile(Y, (count, 1))
    y[1, 9], y[2] = -999, np.nan
    figure = fit(T, y).overview()
    figure.canvas.draw()
    assert [x.get_text() for x in figure.legends[0].texts] == [
        "warning: missing_code (1)",
        "not fitted (1)",
    ]
    if count == 4:
        colours = figure.axes[0].collections[1].get_colors()
        assert (colours[:, 0] > colours[:, 2]).tolist() == [False, True, False, False]
    else:
        (mark,) = figure.axes[1].collections[1].get_segments()
        assert round(mark[0, 1]) == 1

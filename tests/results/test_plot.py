import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose

from tests.helpers import fit, noisy_curve

T, Y = noisy_curve()


def test_the_plot_shows_each_curve_or_why_not():
    result = fit(T, [Y, np.nan * Y])
    figure = result.plot(titles=["first", "$ second"])
    figure.canvas.draw()
    top, bottom, empty, _ = figure.axes
    assert top.get_title() == "first"
    assert_allclose(np.interp(T, *top.lines[0].get_data()), result.mean[0], atol=1e-9)
    assert_allclose(bottom.lines[0].get_ydata(), result.log_lambda[0])
    assert "no observations" in empty.texts[0].get_text()
    plt.close(figure)

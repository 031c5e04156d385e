"""A population's mean, and each component as a change from it."""

import math

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from bassjax.model.links import Link
from bassjax.options.settings import is_count
from bassjax.results.plot import CURVE, DATA, OUTLIER, shortened
from bassjax.results.prediction import Band

_SCORE = 2  # of the curves that stand for a component


def plot_population(
    t: np.ndarray,
    mean: np.ndarray,
    components: np.ndarray,
    explained: np.ndarray,
    band: Band,
    component_bands: Band,
    link: Link | None,
    labels: tuple[str, str],
    level: float,
    most: int,
) -> Figure:
    if not is_count(most, 0):
        raise ValueError(f"most is a number of components, not {most!r}.")
    t = t / np.timedelta64(1, "s") if t.dtype.kind == "m" else t
    count = 1 + min(most, len(components))
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(1 + 3.4 * columns, 0.6 + 2.7 * rows),
        sharey=True,
        squeeze=False,
        layout="constrained",
    )

    def shown(values: object) -> np.ndarray:
        return np.asarray(values if link is None else link.inverse(np.asarray(values)))

    for k, axes in enumerate(grid.flat, -1):
        axes.set_visible(k + 1 < count)
        axes.spines[["top", "right"]].set_visible(False)
        if t.dtype.kind == "M":
            locator = AutoDateLocator(minticks=2, maxticks=5)
            axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        if k < 0:
            label = f"{100 * level:g}% band"
            axes.fill_between(t, *map(shown, band), color=DATA, alpha=0.25, lw=0, label=label)
            axes.plot(t, shown(mean), color=DATA, lw=1.6, label="mean")
            axes.set_title("The mean curve", fontsize=10)
        elif k + 1 < count:
            axes.plot(t, shown(mean), color=DATA, lw=1, ls=":")
            for score, colour in ((_SCORE, OUTLIER), (-_SCORE, CURVE)):
                limits = (shown(mean + score * x[k]) for x in component_bands)
                axes.fill_between(t, *limits, color=colour, alpha=0.15, lw=0)
                changed = shown(mean + score * components[k])
                axes.plot(t, changed, color=colour, lw=1.4, label=f"score {score:+}")
            share = f"{100 * explained[k]:.3g}%" if explained[k] >= 0.001 else "under 0.1%"
            axes.set_title(f"Component {k + 1}: {share} of the variance", fontsize=10)
        if k < 1 and k + 1 < count:
            axes.legend(frameon=False, fontsize=9)
    figure.supxlabel(shortened(labels[0], 50), fontsize=10, parse_math=False)
    figure.supylabel(shortened(labels[1], 50), fontsize=10, parse_math=False)
    return figure

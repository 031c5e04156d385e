"""The default fit on many kinds of ordinary curve, with its worst cells, and on the hard cases."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import bassjax
from benchmarks import peers
from benchmarks.common import CONFIG, announce, inside, table
from validation import atlas
from validation.hard_cases import hard_cases, interval_score, with_gaps
from validation.warned import warned_alone

SETTINGS = CONFIG["atlas"]
SEED = SETTINGS["seed"]


class Scores(NamedTuple):
    """One value for each cell."""

    n: np.ndarray
    shape: np.ndarray
    design: np.ndarray
    ratio: np.ndarray
    over_gcv: np.ndarray
    over_raw: np.ndarray
    coverage: np.ndarray
    warned: np.ndarray

    def where(self, chosen: np.ndarray) -> "Scores":
        return Scores(*(x[chosen] for x in self))


def _geometric_mean(x: np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(x))))


def score(n: int, replicates: int) -> Scores:
    page = atlas.page(n, SEED, SETTINGS["shapes_per_kind"], replicates)
    ours, gcv = bassjax.fit(page.t, page.y), bassjax.fit(page.t, page.y, "oss", lam="gcv")
    error = atlas.errors(page, ours.mean)
    return Scores(
        np.full(len(error), n),
        *map(np.array, zip(*page.cells, strict=True)),
        error / atlas.errors(page, gcv.mean),
        error / atlas.errors(page, page.y),
        atlas.coverage(page, *ours.band()),
        warned_alone(ours[:, :4]).reshape(len(error), -1).mean(axis=1),
    )


def summary(label: object, scores: Scores) -> list[Any]:
    return [
        label,
        _geometric_mean(scores.over_gcv),
        _geometric_mean(scores.over_raw),
        f"{np.mean(scores.over_raw > 1.5):.1%}",
        scores.coverage.mean(),
        f"{np.mean(scores.coverage < 0.85):.1%}",
        f"{scores.warned.mean():.1%}",
    ]


def worst_rows(scores: Scores) -> Iterator[list[Any]]:
    for i in [*np.argsort(-scores.over_raw)[:3], *np.argsort(scores.coverage)[:3]]:
        yield [x[i] for x in scores[:-1]]


def mgcv_rows() -> Iterator[list[Any]]:
    """Its default basis needs 40 distinct times. `bam` can run for minutes on uneven ones."""
    for n in SETTINGS["mgcv_lengths"]:
        page = atlas.page(n, SEED, SETTINGS["shapes_per_kind"], 3, ratios=(3, 10, 30, 100))
        ours, ratios = atlas.errors(page, bassjax.fit(page.t, page.y).mean), []
        usable = [i for i, t in enumerate(page.t[:, 0]) if len(np.unique(t)) > 40]
        for i in np.random.default_rng(SEED).choice(usable, SETTINGS["mgcv_cells"], replace=False):
            theirs, _ = peers.in_r("gam_gcv", page.t[i, 0], page.y[i])
            ratios.append(ours[i] / np.mean((theirs - page.truth[i]) ** 2))
        yield [n, len(ratios), _geometric_mean(ratios), np.median(ratios), max(ratios)]


def hard_rows() -> Iterator[list[Any]]:
    for name, case in hard_cases(200, SEED).items():
        result = bassjax.fit(case.t, case.y, yerr=case.yerr)
        error, raw = (np.mean((x - case.truth) ** 2) for x in (result.mean, case.y))
        warned = f"{warned_alone(result, case.fault).mean():.1%}"
        covered = inside(result.band(), case.truth).mean()
        yield [name, error / raw if raw else "", covered, case.fault or "any", warned]


def gap_row() -> list[float]:
    t, truth, y, *_ = with_gaps(512, SEED)
    band, gap = bassjax.fit(t, y).band(), np.isnan(y)
    return [inside(band, truth)[gap].mean(), interval_score(*band, truth)[gap].mean()]


def main() -> None:
    announce("The atlas")
    pages = [score(*both) for both in zip(atlas.LENGTHS, SETTINGS["replicates"], strict=True)]
    every = Scores(*map(np.concatenate, zip(*pages, strict=True)))
    ordinary = every.where((every.ratio >= atlas.ORDINARY[0]) & (every.ratio <= atlas.ORDINARY[1]))
    longer = ordinary.where(ordinary.n >= 12)
    header = ["MSE over GCV's", "Over the raw data's", "Cells over 1.5 × raw", "Coverage"]
    header += ["Cells under 85%", "Warned"]
    rows = [summary(n, ordinary.where(ordinary.n == n)) for n in atlas.LENGTHS]
    rows += [summary("From 12", longer), summary("All", ordinary)]
    table("Signal-to-noise from 3 to 100", ["n", *header], rows)
    rows = [summary(x, longer.where(longer.design == x)) for x in atlas.DESIGNS]
    rows += [summary(x, longer.where(longer.shape == x)) for x in atlas.SHAPES]
    table("The same from n = 12, by design and by shape", ["Kind", *header], rows)
    rows = [summary(x, every.where(every.ratio == x)) for x in atlas.RATIOS]
    table("All lengths", ["Signal-to-noise", *header], [*rows, summary("All", every)])
    header = ["n", "Shape", "Design", "Signal-to-noise", *header[:2], "Coverage"]
    table("The worst cells from n = 12, by error and by coverage", header, worst_rows(longer))
    header = ["Case", "MSE over the raw data's", "Coverage", "Warning", "Share of single curves"]
    table("Hard cases", header, hard_rows())
    table("In gaps of 15% of the range", ["Coverage", "Interval score"], [gap_row()])
    if peers.has_r():
        header = ["n", "Cells", "Geometric mean", "Median", "Largest"]
        table("MSE over that of mgcv's adaptive smoother", header, mgcv_rows())


if __name__ == "__main__":
    main()

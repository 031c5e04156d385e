"""The size of a large report, the time to write it, and the time until it can be used."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import bassjax
from benchmarks.common import CONFIG, OUT, SEED, announce, cold_and_warm, seconds, table
from validation.browser import chromium, opened

SETTINGS = CONFIG["report"]


def rows() -> Iterator[list[Any]]:
    path = (OUT / "report.html").resolve()
    for uneven in (False, True):
        t, y, _ = bassjax.datasets.simulate(
            "growth", SETTINGS["curves"], n=SETTINGS["points"], uneven=uneven, seed=SEED
        )
        result = bassjax.fit(t, y)
        compiling, writing = cold_and_warm(lambda result=result: result.report(path), 1)
        with chromium() as browser:
            opening = [seconds(lambda: opened(browser, path)) for _ in range(3)]
            page, _ = opened(browser, path)

            def sort(page: Any = page) -> None:
                page.click("th button >> text='area'")
                page.wait_for_selector(".figure:not([data-row='0'])")

            sorting = seconds(sort)
        times = [writing, compiling, opening[0], float(np.median(opening[1:])), sorting]
        yield ["Each curve's own" if uneven else "Shared", path.stat().st_size / 1e6, *times]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    announce("The report")
    header = ["Times", "MB", "Writing, s", "Compiling, s", "Opening in a new browser, s"]
    header += ["Opening again, s", "Sorting, s"]
    table(f"{SETTINGS['curves']:,} curves of {SETTINGS['points']} points", header, rows())

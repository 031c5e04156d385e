"""The report as a user meets it, in headless Chromium."""

import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bassjax
from validation.browser import chromium, opened

pytestmark = pytest.mark.slow
MARKUP = "</script><b>x"
NAMES = [MARKUP, "<!--<script>", *(f"A{i}" for i in range(2, 230))]
DAYS = np.datetime64("2024-01-01") + 3 * np.arange(20)


def fitted():
    """Curve i peaks at about i + 5, on day 15 or 45. One is empty."""
    rng, number = np.random.default_rng(0), np.arange(len(NAMES))[:, None]
    peak = np.exp(-(((np.arange(20) - np.where(number % 2, 15, 5)) / 3) ** 2))
    y = number + 5 * peak + rng.normal(0, 0.05, peak.shape)
    y[100] = np.nan
    group = np.where(number % 2, f"<i>late{MARKUP}", "early").ravel()
    columns = {"id": np.repeat(NAMES, 20), "day": np.tile(DAYS, len(y)), f"y{MARKUP}": y.ravel()}
    table = pl.DataFrame(columns | {f"<u>kind{MARKUP}": np.repeat(group, 20)})
    with warnings.catch_warnings(action="ignore"):
        result = bassjax.fit(bassjax.read(table, t="day", y=3, by="id"), share=True)
        return result, bassjax.compare(result, group, "early")


def test_the_report_works_without_a_request_or_an_error(tmp_path):
    result, found = fitted()
    result.report(tmp_path / "report.html", found)
    with chromium() as browser:
        page, events = opened(browser, tmp_path / "report.html")
        for check in (names_stay_text, sorts, filters, draws_the_chosen_curve, has_the_others):
            check(page, result)
    assert events == []


def listed(page):
    return page.locator("#section-0 tbody td:first-child").all_text_contents()


def traces(page, section, row):
    figure = page.wait_for_selector(f"#section-{section} .figure[data-row='{row}']")
    return {x["name"]: x for x in figure.evaluate("figure => figure.data")}


def names_stay_text(page, result):
    assert listed(page)[:3] == NAMES[:3]
    assert page.text_content("#section-0 h3") == f"curve: {MARKUP}"
    assert page.text_content("#section-0 .ytitle") == f"y{MARKUP}"
    assert f"y is 'y{MARKUP}'" in page.text_content("#reading")
    assert "('A100'): no observations" in page.text_content("#warnings")
    traces(page, 2, 0)
    assert f"<i>late{MARKUP}" in page.locator("#section-2 .legendtext").all_text_contents()
    assert page.locator("b, i, u").count() == 0


def sorts(page, result):
    title = page.locator("#section-0 th button >> text='max'")
    title.click()
    title.click()
    assert listed(page)[:3] == ["A229", "A228", "A227"]
    page.click("#section-0 .next")
    assert listed(page)[-2:] == [MARKUP, "A100"]  # what is empty comes last
    page.click("#section-0 th button >> text='curve'")
    assert listed(page)[2:12] == NAMES[2:12]  # A9 before A10


def filters(page, result):
    def passing(**typed):
        boxes = [page.get_by_label(f"Filter {name}", exact=True).first for name in typed]
        for box, text in zip(boxes, typed.values(), strict=True):
            box.fill(text)
        names = listed(page)
        for box in boxes:
            box.fill("")
        return names

    assert passing(curve="a22") == ["A22", *NAMES[220:]]
    assert passing(curve="=a22") == ["A22"]
    assert passing(max=">232.5") == ["A228", "A229"]
    assert passing(max="14.5..18.5", max_t=">=2024-02") == ["A11", "A13"]
    assert passing(curve="nothing") == []
    page.check("#section-0 label input")
    assert "A100" in listed(page)
    assert len(listed(page)) < 20
    page.uncheck("#section-0 label input")


def draws_the_chosen_curve(page, result):
    page.click("#section-0 td >> text='A7'")
    for row in (7, 8):
        drawn, one = traces(page, 0, row), result[row]
        assert page.text_content("#section-0 h3") == f"curve: A{row}"
        assert np.array_equal(np.array(drawn["data"]["x"]).astype("datetime64[ms]"), DAYS)
        assert_allclose(drawn["data"]["y"], one.y, atol=2e-3)
        curve = one.predict(np.array(drawn["fit"]["x"]).astype("datetime64[ms]"))
        assert_allclose(drawn["fit"]["y"], curve.mean, atol=2e-3)
        lower, upper = curve.band()
        assert_allclose(drawn["95% band"]["y"][:-1], [*lower, *upper[::-1]], atol=2e-3)
        page.keyboard.press("ArrowDown")


def has_the_others(page, result):
    population = result.population
    page.click("#section-1 td >> text='component 1'")
    high = population.mean + 2 * population.components[0]
    assert_allclose(traces(page, 1, 1)["score +2"]["y"], high, atol=0.01)
    difference = traces(page, 2, 0)["difference"]["y"]
    assert_allclose([difference[5], difference[15]], [-4, 6], atol=0.5)

"""Open a report in headless Chromium."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, Page, sync_playwright


@contextmanager
def chromium() -> Iterator[Browser]:
    """The system's, or else the one from `playwright install chromium`."""
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def opened(browser: Browser, path: Path) -> tuple[Page, list[str]]:
    """Once its first curve is drawn. The list collects every request, error and console message."""
    page, address = browser.new_page(viewport={"width": 1400, "height": 900}), path.as_uri()
    events = list[str]()
    page.on("request", lambda request: request.url == address or events.append(request.url))
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", lambda error: events.append(str(error)))
    page.goto(address)
    page.wait_for_selector("#section-0 .figure[data-row]")
    return page, events

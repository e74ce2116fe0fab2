"""Real Chromium, for the tests of the report and the interactive page."""

import shutil
from contextlib import contextmanager

import pytest

LAPTOP, PHONE = {"width": 1280, "height": 800}, {"width": 390, "height": 800}
_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=_QUIET)


def visit(browser, address, viewport=LAPTOP):
    """Open a page as a new visitor. It collects its script `errors` and the addresses it `requested`."""
    page = browser.new_context(viewport=viewport).new_page()
    page.errors, page.requested = [], []
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.on("request", lambda request: page.requested.append(request.url))
    page.set_default_timeout(120_000)
    page.goto(address)
    return page


def fits_its_width(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")

"""A real Chromium for page tests. Import both fixtures: `from tests.support.browser import browser, page`."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

HOSTILE_NAME = "<img src=x onerror=alert(1)></svg><script>alert(2)</script>&amp;\"'"


@pytest.fixture(scope="module")
def browser():
    """The `chromium` on PATH, or else the one that `playwright install chromium` fetched.

    Playwright runs an event loop in this thread while the fixture lives, so keep async tests in other modules.
    """
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser):
    """A fresh page. The test fails if a script raises an error or opens a dialog."""
    context = browser.new_context(viewport={"width": 1280, "height": 900})
    tab, troubles = context.new_page(), []
    tab.on("pageerror", lambda error: troubles.append(f"script error: {error}"))
    tab.on("dialog", lambda dialog: (troubles.append(f"dialog: {dialog.message}"), dialog.dismiss()))
    yield tab
    context.close()
    assert troubles == []

"""A real Chromium for page tests. Import both fixtures: `from tests.support.browser import browser, page`."""

import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from tests.support.programs import skip_without

HOSTILE_NAME = "<img src=x onerror=alert(1)></svg><script>alert(2)</script>&amp;\"'"
_COUNT_PIXELS = """(canvas, name) => {
  const probe = new OffscreenCanvas(1, 1).getContext("2d");
  probe.fillStyle = getComputedStyle(document.body).getPropertyValue(`--${name}`);
  probe.fillRect(0, 0, 1, 1);
  const wanted = probe.getImageData(0, 0, 1, 1).data;
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const alike = (at) => (wanted[3] < 255 ? data[at + 3] === wanted[3] : data[at + 3] > 100);
  let found = 0;
  for (let at = 0; at < data.length; at += 4) {
    found += alike(at) && [0, 1, 2].every((k) => Math.abs(data[at + k] - wanted[k]) < 6);
  }
  return found;
}"""


def shows_colour(canvas, name):
    """Whether this locator's canvas is painted with the page's CSS variable `name`."""
    canvas.page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return canvas.evaluate(_COUNT_PIXELS, name) > 10


@pytest.fixture(scope="module")
def browser():
    """The `chromium` on PATH, or else the one that `playwright install chromium` fetched.

    Playwright runs an event loop in this thread while the fixture lives, so keep async tests in other modules.
    """
    with sync_playwright() as playwright:
        if not Path(playwright.chromium.executable_path).exists():
            skip_without("chromium")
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

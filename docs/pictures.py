"""Retakes the manual's screenshots, from the demo and the tutorial. This needs Chromium.

make pictures
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

from tests.reader import following, serving

DOCS = Path(__file__).resolve().parent


def save(page: Page, name: str, first: str, after: str) -> None:
    """Save the part of a page from the top of one element to the top of another."""
    top, bottom = (page.locator(at).first.bounding_box()["y"] for at in (first, after))
    clip = {
        "x": 0,
        "y": max(top - 16, 0),
        "width": page.viewport_size["width"],
        "height": bottom - top,
    }
    page.screenshot(path=DOCS / f"{name}.png", clip=clip, full_page=True)


def explorer(page: Page, url: str, name: str) -> None:
    """The explorer, as it opens."""
    page.goto(url)
    page.wait_for_selector('#results[aria-busy="false"] #waterfall')
    save(page, name, "h1", "#what-if")


def main(page: Page, folder: Path) -> None:
    """Take every picture."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    demo = environment | {"WRF_HOME": str(folder / "demo")}
    subprocess.run(["wrf", "demo", "--no-serve"], env=demo, check=True)
    with serving(demo) as url:
        explorer(page, url, "explorer")
    with following(DOCS / "tutorial.md", folder, environment) as url:
        explorer(page, url, "tutorial-explorer")
    page.set_viewport_size({"width": 800, "height": 900})
    for file, name, first, after in [
        ("report", "report", "h1", "h2:text('The whole distribution')"),
        ("report", "calibration", "h2:text('The probability of')", "th:text('Events, non-events')"),
        ("years", "years", "h2:text('left out of training')", "th:text('Patients')"),
        ("drift", "drift", "h1", "section:nth-of-type(3)"),
    ]:
        page.goto((folder / f"{file}.html").as_uri())
        page.wait_for_timeout(3000)  # The plots are drawn after the page has loaded.
        save(page, f"tutorial-{name}", first, after)


if __name__ == "__main__":
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as scratch:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        main(browser.new_page(viewport={"width": 1180, "height": 900}), Path(scratch))

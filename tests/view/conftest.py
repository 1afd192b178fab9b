import shutil

import pytest
from playwright.sync_api import sync_playwright

import rhd_dask

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("chromium is not on the PATH")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def show(browser, tmp_path):
    """Open the page of a result or a history. It must log nothing, and ask for nothing."""
    pages, problems = [], []

    def run(result, width=1280, **settings):
        page = browser.new_page(viewport={"width": width, "height": 900}, **settings)
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.on("request", lambda r: r.url.startswith(("file:", "data:")) or problems.append(r.url))
        page.set_default_timeout(10_000)
        pages.append(page)
        rhd_dask.write_report(result, path := tmp_path / f"{len(pages)}.html")
        page.goto(path.as_uri())
        return page

    yield run
    for page in pages:
        page.close()
    assert not problems

"""The dashboard's status page shows how far a sweep is."""

import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.request import ProxyHandler, build_opener

import pytest

from sensdask.execution.dashboard import bars
from tests import toys as toy_module

toys, toy_client = toy_module.toys, toy_module.toy_client


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def half_done(toys, client):
    """A sweep of two jobs, one of which is held up."""
    go_on = threading.Event()
    toys.before_block = lambda job, block, stop: job.method == "ecfd" and go_on.wait(120)
    with ThreadPoolExecutor(1) as pool:
        sweep = pool.submit(toys.sweep, methods=["eipa", "ecfd"], samples=100)
        try:
            eventually(lambda: "50%" in bars(client.cluster.scheduler))
            yield
        finally:
            go_on.set()
        sweep.result()


def test_the_status_page_has_a_bar_while_a_sweep_runs(toys, toy_client):
    toys.sweep()  # a second sweep must not add the bar again
    with half_done(toys, toy_client):
        page = build_opener(ProxyHandler({})).open(toy_client.dashboard_link).read().decode()
        assert "1 of 2 jobs done, 100 new samples" in bars(toy_client.cluster.scheduler)
    assert page.count('id="sweeps"') == 1
    assert "status-progress" in page  # Dask's own plots are still there
    eventually(lambda: not bars(toy_client.cluster.scheduler))


def test_a_browser_shows_the_bar_come_and_go(toys, toy_client, tmp_path):
    chromium = shutil.which("chromium") or pytest.skip("chromium is not installed")
    driver = pytest.importorskip("playwright.sync_api")
    toys.sweep()
    with driver.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        page = browser.new_page()
        page.goto(toy_client.dashboard_link)
        line = page.get_by_text("1 of 2 jobs done")
        with half_done(toys, toy_client):
            driver.expect(line).to_be_in_viewport(timeout=60_000)
            assert page.locator("progress").get_attribute("value") == "0.500"
            page.screenshot(path=tmp_path / "status.png")
        driver.expect(line).to_have_count(0, timeout=60_000)

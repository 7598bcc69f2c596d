"""An operator's second day, in Chromium, with real workers and a broker of their own."""

import os
import re
import shlex
import signal
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from ..broker import Child, Cluster
from ..conftest import tool
from .deployment import Deployment

pytestmark = pytest.mark.kafka
SCREENSHOTS = os.environ.get("GLB_SCREENSHOTS")
QUEUE = {"load": "queue", "max_attempts": 2, "retry_delay": 0, "machine_timeout": 60}
MACHINE = r"""
import os, sys, time
from glbstream.agents import SyncClient

def work(job):
    if job.kind == "train":
        job.progress(0.4, "epoch 4")
        job.log("a secret line")
        time.sleep(600)
    if job.kind == "encode" and os.path.exists(sys.argv[2]):
        raise RuntimeError(f"ffmpeg failed:\n  in {job.id}\n\x1b[31mno codec for {job.id}\x1b[0m")
    return "a secret result"

with SyncClient(sys.argv[1]) as client:
    client.serve("box-1", work, pool="video", slots=64)
"""


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium", "chromium"))
        page, errors = browser.new_page(viewport={"width": 1100, "height": 790}), []
        page.set_default_timeout(120_000)
        expect.set_options(timeout=int(os.environ.get("PT", 120_000)))
        page.on("pageerror", errors.append)
        yield page
        look(page, "last")
        assert not errors


def look(page, name):
    """Neither a desk's screen nor a phone's needs scrolling sideways."""
    for width in (390, 1100):
        page.set_viewport_size({"width": width, "height": 790})
        page.wait_for_function(f"document.documentElement.scrollWidth <= {width}")
        if SCREENSHOTS:
            page.screenshot(path=Path(SCREENSHOTS) / f"{name}-{width}.png", full_page=True)
    assert "secret" not in page.content()


def find_the_bad_deploy(page, deployment):
    """Returns the command that the page gives for running its jobs again."""
    failed = page.locator("#failed li")
    expect(failed).to_contain_text(['300 jobs of the kind "encode" failed on box-1'])
    assert re.fullmatch(
        r".*failed:\n  in (.*)\nno codec for \1", failed.locator("pre").inner_text()
    )
    command = failed.locator(".command").last.inner_text()
    look(page, "overview")
    assert "300 jobs" in deployment.run("status").stdout

    failed.get_by_role("link", name="List them").click()
    expect(page.locator("#found h2")).to_have_text("300 jobs, the newest first: 1 to 50")
    page.get_by_role("link", name="Older").click()
    expect(page.locator("#found h2")).to_contain_text("51 to 100")
    page.reload()
    expect(page.locator("#jobs a").first).to_have_text("film-249")
    look(page, "jobs")
    page.locator("#jobs a").first.click()
    expect(page.locator("#attempts td[data-name=outcome]")).to_have_text(["failed", "failed"])
    look(page, "job")
    page.get_by_role("link", name="Failures").click()
    expect(page.locator("#found h2")).to_have_text("300 failed jobs, with 1 error")
    look(page, "failures")

    page.fill("[name=since]", "yesterday")
    page.keyboard.press("Enter")
    expect(page.locator("#empty")).to_contain_text('since cannot be "yesterday"')
    page.fill("[name=id]", "7")
    page.keyboard.press("Enter")
    expect(page.locator("#progress")).to_contain_text("40% epoch 4")
    look(page, "running")
    page.get_by_role("link", name="Overview").click()
    return command


def test_a_bad_deploy_a_stopped_dispatcher_a_restart_and_an_outage(java, tmp_path, page):
    (broken := tmp_path / "broken").touch()
    with (
        Cluster(tmp_path / "kafka") as cluster,
        Deployment(cluster.address, tmp_path) as deployment,
    ):
        deployment.configure({"video": QUEUE, "api": {"load": "open"}}, partitions=2)
        dispatcher, monitor = deployment.worker(), deployment.worker(role="monitor")
        machine = [sys.executable, "-c", MACHINE, deployment.config, broken]
        dispatcher.ready(), monitor.ready()
        deployment.enter_context(Child(machine, tmp_path / "machine.log"))
        film = {"pool": "video", "kind": "encode", "batch": "film", "payload": "a secret"}
        deployment.send(
            [
                {"id": 0, "pool": "api", "costs": {"api-1": 1}},
                {"id": 7, "pool": "video", "kind": "train", "owner": "research"},
                *({"id": f"film-{n}"} | film for n in range(300)),
                *({"id": f"thumb-{n}", "pool": "video", "kind": "thumb"} for n in range(20)),
            ]
        )
        page.goto(f"http://{monitor.listen}/")
        page.select_option("#pools", "video")
        command = find_the_bad_deploy(page, deployment)
        broken.unlink()
        assert deployment.run(*shlex.split(command)[1:]).returncode == 0
        expect(page.locator("dt:text-is('finished') + dd")).to_have_text("320")
        expect(page.locator("#failed-panel")).to_be_hidden()
        expect(page.locator("#state")).to_have_text("live")

        dispatcher.send_signal(signal.SIGTERM)
        dispatcher.wait(60)
        deployment.send([{"id": "more", "pool": "video"}])
        stopped = re.compile(r"figures are [\d.]+ s old. The dispatcher has stopped")
        expect(page.locator("#notice")).to_contain_text(stopped)
        expect(page.locator("#state")).to_have_text("not live")
        assert stopped.search(deployment.run("status", "--pool", "video").stdout)
        look(page, "stopped")

        monitor.send_signal(signal.SIGTERM)
        monitor.wait(60)
        expect(page.locator("#notice")).to_contain_text("old. The worker does not answer")
        page.select_option("#pools", "api")
        expect(page.locator("#empty")).to_contain_text("does not answer")
        expect(page.locator("#overview")).to_be_hidden()
        page.go_back()
        again = [sys.executable, "-m", "glbstream", "worker", "--config", deployment.config]
        deployment.enter_context(Child([*again, "--listen", monitor.listen], tmp_path / "2.log"))
        expect(page.locator("dt:text-is('finished') + dd")).to_have_text("321")
        assert page.input_value("#pools") == "video"
        page.select_option("#pools", "api")
        expect(page.locator("#notice")).to_contain_text("old, as the pool has had no event since")
        expect(page.locator("#state")).to_have_text("idle")

        cluster.kill()
        expect(page.locator("#state")).to_have_text("not live")
        expect(page.locator("#notice")).to_contain_text(re.compile("old. .*Cannot reach"))
        look(page, "outage")

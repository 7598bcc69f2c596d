"""Both pages, in Chromium. Set GLB_SCREENSHOTS to a folder to keep pictures of them."""

import asyncio
import json
import os
import re
import shutil
import threading
from pathlib import Path

import pytest
from aiohttp import web
from playwright.sync_api import expect, sync_playwright

from glbstream.agents.commands.live_demo import FLEET, SECONDS
from glbstream.agents.monitor.agent import Monitor
from glbstream.agents.telemetry.counters import Counters
from glbstream.agents.worker.dashboard import Dashboard
from glbstream.events import Done, Heartbeat, Job, Machine, Tick
from glbstream.offline.compare import Comparison
from glbstream.offline.simulation import Simulation
from glbstream.settings import PoolSettings, Settings
from glbstream.traces import Entry
from glbstream.views import pages
from glbstream.workloads.generators import gpu, unrelated

from ..broker import HOST, free_port
from ..diagnostics.rig import Rig, queue_rig, working

SCREENSHOTS = os.environ.get("GLB_SCREENSHOTS")
NAMES = ["</script><script>alert(1)", "<b>x</b>", "<script>"]
expect.set_options(timeout=int(os.environ.get("PT", 120_000)))


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("Install chromium to test the pages.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, request):
    page, faults = browser.new_page(viewport={"width": 1100, "height": 790}), []
    page.set_default_timeout(120_000)
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on(
        "request", lambda r: r.url.startswith(("file:", "http://127.0.0.1:")) or faults.append(r)
    )
    yield page
    if SCREENSHOTS:
        page.screenshot(path=Path(SCREENSHOTS) / f"{request.node.name}.png", full_page=True)
    page.close()
    assert not faults


class Cards(Monitor):
    """A monitor whose pools are driven by hand."""

    held_up_for = 0.0

    def __init__(self):
        self._cards, self.lock = {}, asyncio.Lock()


@pytest.fixture
def cards(page):
    """The scorecards behind a dashboard that is open, under a prefix as a proxy might put it."""
    monitor, counters, loop = Cards(), Counters(), asyncio.new_event_loop()
    counters.diagnostics = monitor._cards
    inner, app = web.Application(), web.Application()
    inner.add_routes(Dashboard(Settings(), [], counters, lambda: [monitor]).routes())
    app.add_subapp("/glb/", inner)
    runner, port = web.AppRunner(app, shutdown_timeout=0.1), free_port()
    threading.Thread(target=loop.run_forever, daemon=True).start()

    def run(work):
        asyncio.run_coroutine_threadsafe(work, loop).result(30)

    run(runner.setup())
    run(web.TCPSite(runner, HOST, port).start())
    page.goto(f"http://{HOST}:{port}/glb/")
    yield monitor._cards
    page.evaluate("refresh = () => {}")  # The screenshot is of a page that is live.
    run(runner.cleanup())
    loop.call_soon_threadsafe(loop.stop)


def figure(page, name):
    return page.locator(f".figures dt:text-is('{name}') + dd")


def test_dashboard(page, cards):
    expect(page.locator("#empty")).to_contain_text("no pool yet")
    shadows = ["round-robin", "least-loaded", "earliest-finish"]
    cards["default"] = Rig().card
    expect(page.locator("#sentence")).to_contain_text("No job has been assigned")
    rig = Rig(policy="simultaneous", horizon=20_000, shadows=shadows)
    cards["default"] = rig.feed(unrelated(jobs=18_000, machines=12)).card
    expect(figure(page, "jobs")).to_have_text("18,000")
    expect(page.locator("#empty")).to_be_hidden()
    expect(page.locator("#loads .bars .point")).to_have_count(12)
    expect(page.locator("#timeline .annotation-text")).to_have_text(["restart", "switch"])
    expect(page.locator("#rivals .bars .point")).to_have_count(4)
    expect(page.locator("#timeline .legendtext").last).to_have_text("threshold")
    expect(figure(page, "regret")).to_be_visible()
    names = ["regret", "phase", "threshold", "switch", "restart", "epoch"]
    expect(page.locator("#terms td:first-child")).to_have_text(names)

    # With a larger threshold the switch comes late, and so close before the restart.
    rig = Rig(policy="simultaneous", horizon=120, epsilon=1, max_job_load=27, machines=4)
    cards["default"] = rig.feed(Job(job, cost=1) for job in range(120)).card
    expect(figure(page, "jobs")).to_have_text("120")
    expect(page.locator("#timeline .annotation-text")).to_have_text(["restart", "switch"])


def test_dashboard_with_3000_machines(page, cards):
    cards["default"] = Rig(p="inf").feed(gpu(jobs=20_000, machines=3000)).card
    expect(page.locator("#loads")).to_contain_text("3,000 machines, most loaded first")
    assert page.locator("#loads .xtick").count() < 15


def test_dashboard_shows_names_as_text(page, cards):
    jobs = [Job(name, costs={name: load}) for load, name in enumerate(NAMES, 1)]
    cards["a"] = Rig().feed([Job(0, costs={"m": 1})]).card
    cards["<b>x</b> &?#"] = (
        Rig(load="open").feed([*jobs, Machine("<script>", state="draining")]).card
    )
    page.select_option("#pools", label="<b>x</b> &?#")
    expect(figure(page, "open jobs")).to_have_text("3")
    ticks = ["</script><…t>alert(1)", "<b>x</b>", "<script> (draining)"]
    expect(page.locator("#loads .xtick")).to_have_text(ticks)


def test_dashboard_of_a_queue(page, cards):
    rig = queue_rig(machines=[{"name": name, "group": group} for name, group in FLEET.items()])

    def seconds(job):
        return SECONDS[job.kind][FLEET[job.machine]]

    _, results = working(rig, 900, 0.28, 0.015, seconds, list(SECONDS), until=200)
    cards["default"] = rig.at(200, Job("large", costs={"tpu": 40}, payload="a secret")).card
    expect(figure(page, "finished")).to_have_text(f"{len(results):,}")
    expect(figure(page, "mean response")).to_have_text(re.compile(r"^[\d.]+ s$"))
    expect(page.locator("#concerns li")).to_have_text([re.compile('"large" cannot run.*"tpu"')])
    expect(page.locator("#schedule .machine")).to_have_count(6)
    assert page.locator("#schedule .bar").count() > 100
    expect(page.locator("#costs tr th:first-child")).to_have_text(["kind", *sorted(SECONDS)])
    expect(page.locator("#retries")).to_contain_text("out of memory")
    page.get_by_role("link", name="Balance").click()
    expect(page.locator("#gap")).to_contain_text("estimated times, which are usually off by")
    assert "secret" not in json.dumps(pages.view(rig.card))


def test_dashboard_of_a_queue_with_3000_machines(page, cards):
    fleet = [{"name": f"pod-{n}", "group": f"group-{n % 30}", "slots": 2} for n in range(3000)]
    rig = queue_rig(machines=fleet, machine_timeout=8)
    rig.at(0, *(beats := [Heartbeat(machine["name"], "1") for machine in fleet]))
    rig.at(1, *(Job(job, kind=f"kind-{job % 20}") for job in range(3000)))
    rig.at(5, *beats[:-2], *(Done(job, seconds=1 + job % 4) for job in range(1000)))
    cards["default"] = rig.at(9, Tick()).card
    expect(page.locator("#fleet")).to_have_text("3,000 machines: 2,998 ready, 2 lost")
    expect(page.locator("#schedule .machine")).to_have_count(24)
    expect(page.locator("#schedule")).to_contain_text("pod-2999 lost")
    assert page.evaluate("document.documentElement.scrollWidth") <= 1100
    assert page.evaluate("document.documentElement.scrollHeight") < 2600


def test_dashboard_shows_a_queues_text_as_text(page, cards):
    rig = queue_rig(machines=[{"name": name, "group": name + "!"} for name in NAMES])
    rig.at(0, *(Job(name, kind=name) for name in NAMES), Job(0, costs={NAMES[1] + "?": 1}))
    rig.at(1, Done(NAMES[1]), Done(NAMES[2]), Done(NAMES[0], error="<img src=x onerror=alert(1)>"))
    cards["default"] = rig.at(2, Tick()).card
    expect(page.locator("#retries td").last).to_have_text("<img src=x onerror=alert(1)>")
    for part in ("schedule", "legend", "costs", "groups", "concerns"):
        expect(page.locator(f"#{part}")).to_contain_text("<b>x</b>")
    assert page.locator("main b, main img, main script").count() == 0


def test_dashboard_names_a_slow_machine_and_compares_like_with_like(page, cards):
    fleet = [*({"name": f"a{n}", "group": "a"} for n in range(3)), {"name": "b0", "group": "b"}]
    rig, seconds = queue_rig(machines=fleet), {"a0": 1, "a1": 1, "a2": 5, "b0": 2}
    working(rig, 200, 0.3, seconds=lambda job: seconds[job.machine])
    cards["default"] = rig.card
    expect(page.locator("#costs + p")).to_contain_text(re.compile(r"a2 \([45]\.\d times as long"))
    times = [
        re.compile(r"^(9\d\d ms|1(\.[01]\d?)? s)$"),
        re.compile(r"^(1\.[89]|2\.?[0-2]?)\d? s$"),
    ]
    expect(page.locator("#costs td")).to_have_text(times)


def test_dashboard_can_be_read_on_a_phone_selected_from_and_used_by_keyboard(page, cards):
    twins = [f"render-farm-eu-{zone}-spot-worker-0" for zone in ("west", "east")]
    rig = queue_rig(machines=twins).at(0, *map(Job, "abcd")).at(2, Done("a"), Done("b"))
    error = "Traceback:\n  \x1b[31mone\x1b[0m\n  t\u202ewo"
    cards["default"] = rig.at(4, Done("c", error=error, retry=False)).card
    page.set_viewport_size({"width": 390, "height": 790})
    expect(page.locator("#schedule .machine")).to_contain_text(["east", "west"])
    assert page.inner_text("#failed pre") == "Traceback:\n  one\n  t\\u202ewo"
    assert page.locator(".track").first.bounding_box()["width"] > 330
    assert page.evaluate("document.documentElement.scrollWidth") <= 390

    page.locator("#failed pre").select_text()
    rig.at(5, Done("d", error="another", retry=False))
    expect(figure(page, "failed")).to_have_text("2")
    expect(page.locator("#state")).to_have_text("live, but for what is selected")
    assert page.evaluate("getSelection().toString()").startswith("Traceback")
    page.evaluate("getSelection().removeAllRanges()")
    expect(page.locator("#failed li")).to_have_count(2)

    page.locator("#schedule .machine a").first.focus()
    for key, job in (("Tab", "[cd]: failed"), ("ArrowLeft", "[ab]: finished")):
        page.keyboard.press(key)
        expect(page.locator("#pointed")).to_have_text(re.compile(job))


def test_report_of_a_simulation(page, tmp_path):
    entries = [Entry(event, 0, 4.0 * n) for n, event in enumerate(gpu(jobs=300, machines=3))]
    comparison = Comparison({"*": PoolSettings(load="queue")}, ["auto", "shared-queue"])
    comparison.simulate(Simulation(entries), lambda entries, _: entries)
    path = tmp_path / "report.html"
    path.write_text(pages.report("jobs.csv", comparison.ranked()), "utf-8")
    page.goto(path.as_uri())
    for policy, is_drawn in (("shared-queue", False), ("auto", True)):
        page.select_option("#policies", label=policy)
        expect(figure(page, "finished")).to_have_text("300")
        expect(figure(page, "mean response")).to_have_text(re.compile(r" (s|min)$"))
        expect(page.locator("#schedule")).to_be_visible(visible=is_drawn)
    expect(page.locator("#schedule .machine")).to_have_count(3)


def test_dashboard_says_when_the_worker_is_gone_and_recovers(page, cards):
    page.route("**/api/**", lambda route: route.abort())
    expect(page.locator("#empty")).to_contain_text("does not answer")
    page.unroute("**/api/**")
    expect(page.locator("#state")).to_have_text("live")


def test_report(page, tmp_path):
    odd = [Job(name, costs={name: 1}, pool=NAMES[0]) for name in NAMES]
    policies = ["round-robin", "simultaneous", "earliest-finish", "auto"]
    comparison = Comparison({"*": PoolSettings(horizon=4000, epsilon=0.5)}, policies)
    comparison.replay(Entry(event, 0, None) for event in [*gpu(jobs=4000, machines=3), *odd])
    path = tmp_path / "report.html"
    path.write_text(pages.report("<script>$x.csv", comparison.ranked()), "utf-8")
    page.context.set_offline(True)
    page.goto(path.as_uri())
    expect(page.locator("h1")).to_have_text("glbstream: <script>$x.csv")
    expect(page.locator("#sentence")).to_contain_text("Use auto")
    expect(page.locator("#table tr")).to_have_count(5)

    page.select_option("#pools", label=NAMES[0])
    expect(page.locator("#loads .xtick")).to_have_text(["</script><…t>alert(1)", *NAMES[1:]])
    page.select_option("#pools", label="default")
    page.select_option("#policies", label="simultaneous")
    expect(page.locator("#timeline .annotation-text")).to_have_text(["restart", "switch"])
    expect(page.locator("#loads .bars .point")).to_have_count(3)

"""Kinds, owners, batches and forecasts, in `status`, the metrics and the clients."""

import asyncio
import re

import pytest

from glbstream.agents.commands.submit.endings import Endings
from glbstream.agents.commands.submit.outlook import Outlook
from glbstream.agents.testing import Harness
from glbstream.diagnostics.figures import LISTED
from glbstream.errors import InputError
from glbstream.events import Done, Job

from ..diagnostics.rig import queue_rig
from .test_attention import metrics
from .test_terminal import shown


def test_status_and_the_metrics_show_who_floods_and_when_each_batch_ends():
    rig = queue_rig(machines="a", shares={"lab": 2})
    for n in range(20):
        rig.at(6 * n, Job(n, kind="encode")).at(6 * n + 6, Done(n, seconds=6))
    rig.at(120, Job("x", kind="scan"), Done("x", error="no", retry=False))
    rig.at(120, *(Job(f"f{n}", kind="encode", owner="lab", batch="film") for n in range(100)))
    rig.at(120, Job("join", kind="encode", owner="lab", batch="film", after=["f0"]))
    rig.restart()
    report = rig.card.report()
    text, found = shown(report), metrics(report)
    for row in ("film +1 +99 +1 +about 1[01] min", "encode +1 +99 +1 +0", "scan +0 +0 +0 +1"):
        assert re.search(f"^{row}", text, re.MULTILINE), text
    assert re.search("^lab +1 +99 +1 +2$", text, re.MULTILINE)
    assert re.search(r"All should end in about 1[01] min \([\d.]+ to [\d.]+\)\.", text)
    assert found["batch_forecast_seconds", "film"] == pytest.approx(101 * 6, rel=0.1)
    assert found["pool_forecast_seconds",] == pytest.approx(101 * 6, rel=0.1)
    assert found["owner_jobs", "lab", "waiting"] == found["kind_jobs", "encode", "waiting"] == 99


def test_names_that_never_repeat_make_few_rows_and_few_series():
    jobs = (Job(n, kind=f"k{n}", owner=f"o{n}", batch=f"b{n}") for n in range(500))
    report = queue_rig(machines="a").at(0, *jobs).card.report()
    for name in ("kind_jobs", "owner_jobs", "batch_jobs"):
        assert sum(key[0] == name for key in metrics(report)) == 3 * LISTED
    assert "For all: glbstream jobs --pool default --group-by batch" in shown(report)


async def test_any_batch_has_a_forecast_however_many_there_are(monkeypatch, capsys):
    monkeypatch.setattr(f"{Outlook.__module__}._EVERY", 0.01)
    monkeypatch.setattr(f"{Endings.__module__}._LINE_EVERY", 0.01)
    pool = {"load": "queue", "machine_timeout": 0, "machines": ["a"], "lead": 0}
    async with Harness({"pools": {"default": pool, "placed": {"machines": ["a"]}}}) as harness:
        for n in range(20):
            await harness.send(Job(n, kind="k"), Done(n, seconds=0.5))
        jobs = [Job(f"{n}-{i}", kind="k", batch=f"b{n}") for n in range(30) for i in range(2)]
        await harness.send(*jobs, Job("last", kind="k", batch="small", priority=-1))
        await harness.send(Job(0, cost=1, pool="placed"))
        assert "small" not in [own.name for own in (await harness.diagnostics()).flow.batches]
        async with harness.client() as client:
            for own in (harness, client):
                assert (await own.forecast()).seconds == pytest.approx(30.5, rel=0.15)
                assert (await own.forecast("small")).seconds == pytest.approx(30.5, rel=0.15)
                assert (await own.forecast("b0")).seconds < 5
                assert (await own.forecast("none")).seconds == 0
                with pytest.raises(InputError, match="no forecast"):
                    await own.forecast(pool="placed")

            endings = Endings()
            endings.outlook.expect(jobs[0])
            endings.expect(jobs[0].id, asyncio.Future())
            tasks = [endings.outlook.follow(await client._link()), endings.wait()]
            running = list(map(asyncio.create_task, tasks))
            async with asyncio.timeout(60):
                while "1 not ended. The batch should end in about" not in capsys.readouterr().err:
                    assert not (await asyncio.wait(running, timeout=0.05))[0]
            for task in running:
                task.cancel()

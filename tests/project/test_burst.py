"""The burst's benchmark must outlast a slow host, and still notice a pool that has stopped."""

import json
from types import SimpleNamespace

import pytest

from bench.queues import burst


class SlowHost:
    """In each of its minutes the dispatcher reads one event, and the neighbour ends one job."""

    def __init__(self, monkeypatch, burst_ends_at):
        self.now, self._ends_at, self._results = 0.0, set(burst_ends_at), []
        clock = SimpleNamespace(monotonic=lambda: self.now, sleep=self._pass_a_minute)
        monkeypatch.setattr(burst, "time", clock)
        monkeypatch.setattr(burst, "group_offset", lambda _: self.now // 60)
        monkeypatch.setattr(burst, "jobs_end", lambda _: 20)

    def read(self, _):
        return self._results

    def _pass_a_minute(self, _):
        self.now += 60
        for pool in ["neighbour", *["burst"] * (self.now // 60 in self._ends_at)]:
            self._results.append(SimpleNamespace(value=json.dumps({"pool": pool}).encode))


def test_it_waits_for_as_long_as_there_is_progress(monkeypatch):
    host = SlowHost(monkeypatch, minutes := range(22, 200, 4))
    burst.await_results(host, "burst", len(minutes))
    assert host.now == 60 * minutes[-1]


def test_it_gives_up_on_a_pool_that_has_stopped_although_its_neighbour_goes_on(monkeypatch):
    host = SlowHost(monkeypatch, [22])
    with pytest.raises(SystemExit, match="2 results of burst are missing"):
        burst.await_results(host, "burst", 3)
    assert host.now < 60 * 30

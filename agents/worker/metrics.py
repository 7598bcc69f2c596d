"""Prometheus metrics. Users name pools and machines, so only so many become labels."""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, get_args

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.samples import Sample

from glbstream.diagnostics.figures import Diagnostics, Flow
from glbstream.engine.queue.model.machine import MACHINE_STATES
from glbstream.events import Phase, Reason
from glbstream.text import harmless
from glbstream.views.health import BLOCKS
from glbstream.views.tables import UNENDED

from ..telemetry.counters import Counters
from .service import Service

POOLS = 50
MACHINES_IN_POOL = 32

# Each one's name after glbstream_pool_, its place in the diagnostics, and its description.
_OF_POOL = (
    ("jobs", "jobs", "Jobs that the monitor has counted."),
    ("norm", "norm", "The lp norm of the machines' total loads."),
    ("makespan", "makespan", "The largest total load."),
    ("lower_bound", "lower_bound", "A certified lower bound on the best possible norm."),
    ("regret", "regret", "The norm less the lower bound."),
    ("ratio", "ratio", "The norm over the lower bound."),
    ("threshold", "threshold", "The norm past which simultaneous leaves its greedy phase."),
    ("switch_seq", "switch_at", "The seq of the first job after this epoch's switch."),
    ("restart_seq", "restart_at", "The seq of the first job after this epoch's restart."),
    ("epoch", "epoch", "How many times the policy has begun its algorithm anew."),
    ("open_jobs", "open_job_count", "Jobs that have not finished."),
    ("waiting_jobs", "flow.waiting", "Jobs that could start, and have not."),
    ("delayed_jobs", "flow.delayed", "Jobs whose delay or retry delay has not passed."),
    ("running_jobs", "flow.running", "Jobs in a slot."),
    ("oldest_wait_seconds", "flow.oldest_wait", "The longest that a waiting job has waited."),
    ("wait_mean_seconds", "flow.wait.mean", "The mean wait of the jobs that finished lately."),
    ("wait_p99_seconds", "flow.wait.p99", "The 99th percentile of their waits."),
    ("response_mean_seconds", "flow.response.mean", "Their mean time from arrival to end."),
    ("response_p99_seconds", "flow.response.p99", "The 99th percentile of those times."),
    ("forecast_seconds", "flow.forecast.seconds", "Until all that the pool holds should end."),
    ("finished_total", "flow.finished", "Jobs that finished."),
    ("failed_total", "flow.failed", "Jobs that failed for good."),
    ("cancelled_total", "flow.cancelled", "Jobs that were cancelled."),
    ("retries_total", "flow.retries", "Attempts that failed, and were not the job's last."),
    ("lost_machines_total", "flow.lost_machines", "Times that a machine was lost."),
    ("timed_out_total", "timed_out", "Open jobs and attempts that timed out."),
    ("differences_total", "differences", "Published outputs that the replay does not give."),
    ("estimate_error_ratio", "estimates.error", "By how much the estimated times are usually off."),
)
_OF_GROUP = (
    ("backlog_seconds", "backlog", "The work that waits for a group, in seconds of one slot."),
    ("slots", "slots", "The slots of a group's machines that take jobs."),
    ("running_jobs", "running", "The jobs in a group's slots."),
)
_STATES = [state for state, *_ in MACHINE_STATES if state != "forgotten"]


class Metrics(Collector):
    def __init__(self, services: Sequence[Service], counters: Counters) -> None:
        self._services, self._counters = services, counters

    def collect(self) -> Iterator[Metric]:
        return map(_with_harmless_labels, self._families())

    def _families(self) -> Iterator[Metric]:
        yield from self._worker()
        yield from self._counters.commit_seconds.collect()
        yield from self._phases()
        # A pool whose outputs differ from the replay must not be left out for its name.
        reports = heapq.nsmallest(
            POOLS,
            list(self._counters.diagnostics.values()),
            key=lambda report: (not report.differences, report.pool),
        )
        yield from _of_machines(reports)
        yield from _of_pools(reports)
        yield from _of_resources(reports)
        flows = [(report.pool, report.flow) for report in reports if report.flow]
        yield from _of_fleets(flows)
        yield from _of_jobs(flows)

    def _worker(self) -> Iterator[Metric]:
        for what in ("assigned", "forwarded"):
            yield CounterMetricFamily(
                f"glbstream_{what}", f"Events {what}.", self._counters.jobs[what]
            )
        dead = CounterMetricFamily("glbstream_dead_letters", "Dead letters.", labels=["reason"])
        for reason in get_args(Reason):
            dead.add_metric([reason], self._counters.dead_letters[reason])
        ready = _gauge("ready", "1 while an agent has its state and a broker.", "agent")
        lag = _gauge(
            "lag_records", "Records that an agent has yet to commit.", "agent", "partition"
        )
        for service in self._services:
            ready.add_metric([service.role.label], service.is_ready)
            for partition, owned in service.owned_partitions.items():
                lag.add_metric([service.role.label, str(partition)], owned.lag)
        yield from (dead, ready, lag)

    def _phases(self) -> Iterator[Metric]:
        phases = _gauge("pool_phase", "1 for the phase that a pool is in.", "pool", "phase")
        known = ((pool, phase) for pool, phase in list(self._counters.phases.items()) if phase)
        for pool, current in heapq.nsmallest(POOLS, known):
            for phase in get_args(Phase):
                phases.add_metric([pool, phase], phase == current)
        yield phases


def _of_machines(reports: list[Diagnostics]) -> Iterator[Metric]:
    for field, kind in (("loads", "total"), ("open_loads", "open")):
        description = f"The {kind} load of the most loaded machines."
        family = _gauge(f"machine_{field[:-1]}", description, "pool", "machine")
        for report in reports:
            loads = getattr(report, field)
            for machine in heapq.nlargest(MACHINES_IN_POOL, loads, key=loads.get):
                family.add_metric([report.pool, machine], loads[machine])
        yield family


def _of_pools(reports: list[Diagnostics]) -> Iterator[Metric]:
    for name, path, description in _OF_POOL:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"glbstream_pool_{name}", description, labels=["pool"])
        for report in reports:
            value: Any = report
            for field in path.split("."):
                value = None if value is None else getattr(value, field)
            if value is not None:
                family.add_metric([report.pool], value)
        yield family


def _of_resources(reports: list[Diagnostics]) -> Iterator[Metric]:
    used = _gauge("resource_used", "The amount of a resource that jobs hold.", "pool", "resource")
    has = _gauge("resource_capacity", "The amount that the machines have.", "pool", "resource")
    share = _gauge(
        "machine_resource_ratio",
        "The fullest machines' use of each.",
        "pool",
        "machine",
        "resource",
    )
    for pool, resources in ((own.pool, own.resources) for own in reports if own.resources):
        for name, use in resources.total.items():
            used.add_metric([pool, name], use.used)
            has.add_metric([pool, name], use.has)
        for machine, uses in resources.machines.items():
            for name, use in uses.items():
                share.add_metric([pool, machine, name], use.used / use.has)
    yield from (used, has, share)


def _of_fleets(flows: list[tuple[str, Flow]]) -> Iterator[Metric]:
    stuck = _gauge("pool_stuck_jobs", "Waiting jobs that no machine can run now.", "pool")
    states = _gauge("pool_machines", "Machines in each state.", "pool", "state")
    busy = _gauge("machine_busy_ratio", "The busiest machines' use of slots.", "pool", "machine")
    unclaimed = _gauge(
        "pool_unclaimed_seconds", "The waiting work that counts under no group's name.", "pool"
    )
    blocked = _gauge("pool_blocked_jobs", "Jobs that may not start yet.", "pool", "reason")
    pauses = _gauge("pool_pauses", "The pauses that are in force.", "pool")
    for pool, flow in flows:
        for reason in BLOCKS:
            blocked.add_metric([pool, reason], flow.blocked.get(reason, 0))
        pauses.add_metric([pool], len(flow.pauses))
        unclaimed.add_metric([pool], _unclaimed(flow))
        stuck.add_metric([pool], sum(own.jobs for own in flow.stuck))
        for state in _STATES:
            states.add_metric([pool, state], flow.states.get(state, 0))
        shares = {name: use.busy for name, use in flow.machines.items()}
        for name in heapq.nlargest(MACHINES_IN_POOL, shares, key=shares.__getitem__):
            busy.add_metric([pool, name], shares[name])
    yield from (stuck, blocked, pauses, unclaimed, states, busy)
    for name, field, description in _OF_GROUP:
        family = _gauge(f"group_{name}", description, "pool", "group")
        for pool, flow in flows:
            for group in flow.groups:
                family.add_metric([pool, group.name or ""], getattr(group, field))
        yield family


def _of_jobs(flows: list[tuple[str, Flow]]) -> Iterator[Metric]:
    """A report lists only a few kinds, owners and batches."""
    for label, field in (("kind", "kinds"), ("owner", "owners"), ("batch", "batches")):
        family = _gauge(f"{label}_jobs", f"Unended jobs by {label}.", "pool", label, "state")
        for pool, flow in flows:
            for jobs, state in itertools.product(getattr(flow, field), UNENDED):
                family.add_metric([pool, jobs.name, state], getattr(jobs, state))
        yield family
    ends = _gauge("batch_forecast_seconds", "Until a batch should end.", "pool", "batch")
    for pool, flow in flows:
        for batch in flow.batches:
            if batch.forecast:
                ends.add_metric([pool, batch.name], batch.forecast.seconds)
    yield ends


def _unclaimed(flow: Flow) -> float:
    """Every queue pool has this figure, so a query can tell an idle pool from an absent monitor."""
    if not any(group.slots or group.backlog for group in flow.groups):
        return flow.waiting  # Jobs that claim to cost nothing need a machine too.
    return sum(group.backlog for group in flow.groups if group.name is None)


def _with_harmless_labels(family: Metric) -> Metric:
    """People read this page on terminals. Two names that now read the same are one series."""
    samples: dict[tuple[str, ...], Sample] = {}
    for sample in family.samples:
        labels = {key: harmless(text).replace("\r", r"\r") for key, text in sample.labels.items()}
        samples.setdefault((sample.name, *labels.values()), sample._replace(labels=labels))
    family.samples = list(samples.values())
    return family


def _gauge(name: str, description: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"glbstream_{name}", description, labels=labels)

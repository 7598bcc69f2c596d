"""Dividing a log into sets of pools that are measured alike, and running each set."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from ...errors import InputError
from ...events import Done, Job
from ...offline import SHARED_QUEUE, UNCHANGED
from ...offline.compare import Comparison, Result, Track, by_arrival, held
from ...offline.counting_pass import Rereadable
from ...offline.history.as_it_ran import as_it_ran
from ...offline.history.own_log import OwnLog
from ...offline.simulation import Simulation, without_costs
from ...offline.simulation.assumptions import beyond_shared_queue, within_settings
from ...offline.what_if import Change
from ...settings import PoolSettings, settings_of
from ...text import quoted
from ...traces import Entry
from ...views import wording
from ..offline import OfflineLog
from ..terminal import warn
from .own_log import OwnPast
from .past import Finding, Past

_NO_CHANGE = Change()
_STAND_IN = "least-loaded"


@dataclass(frozen=True)
class Request:
    """What the flags ask for. `policies` names those to run, from a load and a log's length."""

    policies: Callable[[str, int], list[str]]
    current: str | None
    change: Change
    shuffles: int
    noise: float
    hide_costs: bool
    track: Track


class Study:
    """Pools with one `load`. Call `run_unchanged`, then `run_changed`, and then `findings`."""

    def __init__(
        self,
        log: OfflineLog,
        request: Request,
        settings: Mapping[str, PoolSettings],
        entries: Sequence[Entry] | Rereadable,
        past: Past | None = None,
        own: OwnLog | None = None,
    ) -> None:
        self._log, self._request, self._settings = log, request, settings
        self._own, self.past = own, OwnPast(own) if own else past
        self._load = load = next(iter(settings.values())).load
        in_memory = () if callable(entries) else entries
        jobs = [entry.event for entry in in_memory if isinstance(entry.event, Job)]
        self._is_timed = load != "total" and any(entry.time is not None for entry in in_memory)
        self._is_simulated = load == "queue" or self._is_timed
        if self._is_simulated:
            in_memory = within_settings(in_memory, settings, warn)
        self._read = entries if callable(entries) else lambda: in_memory
        self._lacks_costs = (
            not own
            and load == "queue"
            and bool(jobs)
            and not any(job.cost is not None or job.costs or job.options for job in jobs)
        )
        names = request.policies(load, len(in_memory))
        self._in_use = list(dict.fromkeys(self._policy_of(each) for each in settings.values()))
        self._names = list(dict.fromkeys(names + self._in_use)) if own or request.change else names
        if jobs:
            self._announce()
        unheeded = beyond_shared_queue(in_memory, settings) if load == "queue" else []
        if unheeded and SHARED_QUEUE in self._names:
            fault = f"{SHARED_QUEUE} takes no heed of the log's {', '.join(map(quoted, unheeded))}"
            if request.current == SHARED_QUEUE:
                raise InputError(f"--policy: {fault}. Name another, such as {_STAND_IN}.")
            warn(f"{fault}, so {_STAND_IN} stands in for it.")
            names = [_STAND_IN if name == SHARED_QUEUE else name for name in self._names]
            self._names = list(dict.fromkeys(names))
        if not self._is_simulated:
            self._names = [name for name in self._names if name != SHARED_QUEUE] or self._in_use

    def run_unchanged(self) -> None:
        names = self._in_use if self._request.change else self._names
        self.unchanged = self.compared = self._run(names, _NO_CHANGE)

    def run_changed(self) -> None:
        if self._request.change:
            self.compared = self._run(self._names, self._request.change)

    def findings(self) -> dict[str, Finding]:
        change, before = self._request.change, self.unchanged.ranked()
        found, unchanged = {}, {}
        for pool, results in (self.compared.ranked() if change else before).items():
            settings = settings_of(self._settings, pool)
            assert settings
            policy = self._policy_of(settings)
            current = next((each for each in before.get(pool, ()) if each.policy == policy), None)
            unchanged[pool] = current or results[0]
            found[pool] = finding = Finding(results, current, bool(change))
            hint = wording.unequal_jobs(results) or wording.makespan_hint(results)
            finding.notes = [hint] if hint else []
            finding.verdict = wording.verdict(results, self._request.current)
            if self.past:
                self.past.judge(finding, unchanged[pool])
            if change and current:
                after = next(each for each in results if each.policy == policy)
                finding.notes = [*finding.notes, *wording.what_if(change, current, after)]
                current.diagnostics = replace(current.diagnostics, policy=UNCHANGED)
            if self._lacks_costs:
                finding.doubt = (
                    "No verdict: no job has a cost or a reported time, so each was taken to last "
                    "1 s. If a field holds their times, name it with --cost-column."
                )
        if self._load == "total" and self._log.source.live:
            self._add_published(found, unchanged)
        return found

    def _policy_of(self, settings: PoolSettings) -> str:
        is_shared = self._request.current == SHARED_QUEUE and self._is_simulated
        return SHARED_QUEUE if is_shared else settings.policy

    def _announce(self) -> None:
        request, name = self._request, self._log.source.name
        if self._is_simulated:
            times = "the times that the log gives" if self._own else "costs as seconds"
            at_once = "all arriving at once, since the log has no times"
            warn(
                f"Simulating the machines, with {times} and jobs "
                f"{'by arrival' if self._is_timed else at_once}."
            )
        elif self._load == "open":
            if request.noise or self._names == [SHARED_QUEUE]:
                raise InputError(
                    f"{'--noise' if request.noise else SHARED_QUEUE} needs arrival times. "
                    "Name them with --arrival-column."
                )
            warn(
                f"{name} has no arrival times, so only its own done events release "
                "loads, and the ranking is by total load. Name the times with --arrival-column."
            )

    def _run(self, names: list[str], change: Change) -> Comparison:
        request, own = self._request, self._own
        comparison = Comparison(change.settings(self._settings), names, self._log.topics)
        entries: Iterable[Entry] = change.entries(self._read(), self._is_timed)
        seed = next(iter(self._settings.values())).seed
        if self._is_simulated:
            seconds = own.seconds(change.added) if own else None
            if self._lacks_costs:
                seconds = lambda job, machine, start: 1 / machine.speed  # noqa: E731
            told = without_costs if request.hide_costs else None
            peak = (lambda job: job.payload.memory) if own else None
            in_order = by_arrival(list(entries))
            simulation = Simulation(in_order, request.noise, seed, told, seconds, peak)
            comparison.simulate(simulation, request.track, own.latency if own else 0.0)
        elif request.shuffles:
            entries = held(entries, "--shuffles")
            comparison.replay(request.track(entries, "Comparing"))
            comparison.shuffle(entries, request.shuffles, seed, request.track)
        else:
            comparison.replay(entries)
        return comparison

    def _add_published(self, found: Mapping[str, Finding], unchanged: Mapping[str, Result]) -> None:
        """A total pool's choices are in its assignments topic, unless retention has been there."""
        published = self._log.source.assignments()
        loads = ((each.pool, each.loads) for each in published if each.pool in found)
        for pool, ran in as_it_ran(loads, unchanged).items():
            if ran.diagnostics.jobs == unchanged[pool].diagnostics.jobs:
                found[pool].ran = ran
            else:
                warn(f"The assignments of pool {quoted(pool)} are not all there to show as it ran.")


def studies(log: OfflineLog, request: Request, past: Past | None) -> Iterator[Study]:
    """One for each load that the settings have, and one for each pool that has reports."""
    by_load: defaultdict[str, dict[str, PoolSettings]] = defaultdict(dict)
    for name, settings in log.settings.items():
        by_load[settings.load][name] = settings
    if len(by_load) > 1:
        log.keep()

    @functools.cache
    def load_of(pool: str) -> str:
        return (settings_of(log.settings, pool) or next(iter(log.settings.values()))).load

    def read(load: str) -> Iterable[Entry]:
        if len(by_load) == 1:
            return log.read()
        return (entry for entry in log.read() if load_of(entry.event.pool) == load)

    for load, settings_here in by_load.items():
        if load == "total":
            if request.change:
                log.keep()
            yield Study(log, request, settings_here, functools.partial(read, load), past)
            continue
        entries = held(read(load), f"--load {load}", is_queue=load == "queue")
        own_logs = list(_own_logs(log, entries))
        for own in own_logs:
            fleet = list(log.on_given_machines(own.entries()))
            yield Study(log, request, {own.pool: own.settings}, fleet, own=own)
        taken = {own.pool for own in own_logs}
        if rest := [entry for entry in entries if entry.event.pool not in taken]:
            yield Study(log, request, settings_here, rest, past)


def _own_logs(log: OfflineLog, entries: Sequence[Entry]) -> Iterator[OwnLog]:
    reporting = {entry.event.pool for entry in entries if isinstance(entry.event, Done)}
    by_pool: defaultdict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        if entry.event.pool in reporting:
            by_pool[entry.event.pool].append(entry)

    @functools.cache
    def placed() -> Mapping[str, dict[int, str]]:
        machines: defaultdict[str, dict[int, str]] = defaultdict(dict)
        for each in log.source.assignments():
            if each.machine and each.pool in reporting:
                machines[each.pool][each.offset] = each.machine
        return machines

    for pool, own_entries in by_pool.items():
        if settings := settings_of(log.settings, pool):
            own = OwnLog(
                pool,
                own_entries,
                settings,
                placed=lambda pool=pool: placed()[pool],  # type: ignore[misc]
                is_fleet_given=bool(log.given_machines),
            )
            if own.runs and (own.is_timed or settings.load == "queue"):
                yield own

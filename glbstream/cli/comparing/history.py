"""`compare` on a history: reading it, and saying how far its estimates can be trusted."""

import math
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from ... import limits
from ...amounts import GPU, GPU_MEMORY
from ...errors import InputError
from ...events import Job
from ...offline import SHARED_QUEUE
from ...offline.compare import Result, by_arrival
from ...offline.history import History
from ...offline.history.as_it_ran import as_it_ran, measured, member_of, most_at_once, needs_of
from ...offline.simulation import Response, Simulation
from ...offline.simulation.assumptions import beyond_shared_queue, within_settings
from ...settings import MachineSettings, PoolSettings, settings_of
from ...text import quoted
from ...traces import Entry
from ...views import wording
from ..offline import OfflineLog
from ..terminal import warn
from .past import ROUGH, Finding, apart, errors_of, held_out, saving

_MOST_COSTS = 20_000_000  # where a row counts as 5 besides its cost on each machine
_CLOSE = 0.2
_THIN = "No verdict: the history is too thin to tell"


class HistoryLog:
    """Reads a log as a history, and makes it give each job with a cost on every machine."""

    def __init__(self, log: OfflineLog, noise: float) -> None:
        self._log, self._noise = log, noise
        self._entries, self._history = _read(log)
        self._fit = self._history.fit
        self._before = 0.0  # the score that savings are measured from

    def judge(self, finding: Finding, unchanged: Result) -> None:
        jobs = (entry.event for entry in self._entries if isinstance(entry.event, Job))
        loads = (("default", job.costs or {}) for job in jobs)
        ran = finding.ran = as_it_ran(loads, {"default": unchanged})["default"]
        notes = [
            "Times on other machines are estimates, and any job is taken to run on any machine."
            + held_out(self._fit)
        ]
        self._before = ran.score
        if unchanged.response:
            simulated = self._simulated()
            ran.response = self._measured() or simulated
            self._before = min(simulated.mean, ran.score)
            if apart(simulated.mean, ran.score) > _CLOSE:
                notes.append(
                    f"Simulated on the machines where they ran, the jobs have a mean response of "
                    f"{wording.number(simulated.mean)} s, and not {wording.number(ran.score)} s. "
                    "They waited for something else, or the slots are wrong, so savings are "
                    "measured from the lower of the two."
                )
        finding.notes = [*finding.notes, *notes]
        finding.doubt = self._thinness()
        if not finding.is_changed:
            finding.doubt = finding.doubt or self._doubt(finding.policies[0])
            finding.verdict = self._verdict(finding.policies[0])

    def figures(self, result: Result, finding: Finding) -> dict[str, Any]:
        saved = 0.0 if result is finding.ran else saving(result, self._before)
        return {"history": {"saving": saved} | errors_of(self._fit)}

    def _simulated(self) -> Response:
        """With no choice, each machine runs its own jobs in order of arrival."""
        pools, settings = self._log.settings, self._log.settings["default"]
        entries = within_settings(list(self._history.as_it_ran()), pools, lambda _: None)
        simulation = Simulation(by_arrival(entries), self._noise, settings.seed)
        is_bound = settings.load == "queue" and beyond_shared_queue(entries, pools)
        return simulation.timings(settings, "cheapest" if is_bound else SHARED_QUEUE).response()

    def _measured(self) -> Response | None:
        runs = [
            (job, arrival, max(start, arrival) + seconds, seconds)
            for job, _, arrival, start, seconds in _runs(self._entries)
            if arrival is not None and start is not None
        ]
        # Plain numbers in another unit than seconds cannot be added to the running times.
        is_in_seconds = not self._log.options.cost_unit or all(run[1] > 1e9 for run in runs)
        if len(runs) < 0.9 * self._fit.runs or not runs or not is_in_seconds:
            return None
        return measured(runs, [member_of(machine) for machine in self._history.machines])

    def _thinness(self) -> str | None:
        if len(self._history.machines) < 2:
            return f"{_THIN}, as it has only one machine."
        if self._history.is_short:
            jobs = wording.counted(self._fit.runs, "job")
            return f"{_THIN}, with {jobs} that took any time. Give a longer one."
        if self._history.is_thin:
            return f"{_THIN} how the machines compare. {self._more()}"
        return None

    def _doubt(self, best: Result) -> str | None:
        if self._fit.doubt <= max(ROUGH, saved := max(saving(best, self._before), 0.0)):
            return None
        return (
            f"{_THIN} whether a saving of {saved:.0%} is real, as the machines' speeds are "
            f"known only to about {self._fit.doubt:.0%}. {self._more()}"
        )

    def _verdict(self, best: Result) -> str:
        measure = wording.measure(best)
        if (saved := saving(best, self._before)) < max(0.005, self._fit.doubt):
            return f"No policy gives a clearly lower {measure} than the jobs had as they ran."
        text = f"Use {best.policy}: its {measure} would be about {saved:.0%} lower than as it ran."
        if self._fit.doubt <= ROUGH:
            return text
        return (
            f"{text} This is rough: the machines' speeds are known only to about "
            f"{self._fit.doubt:.0%}, and the saving may be off by as much or more. "
            f"{self._more()}"
        )

    def _more(self) -> str:
        flags = [] if self._history.has_kinds else ["--kind-column"]
        flags += [] if self._history.has_sizes else ["--size-column"]
        explain = f", or say why times differ with {' and '.join(flags)}" if flags else ""
        return f"Give more runs of the same kinds on several machines{explain}."


def _runs(entries: Sequence[Entry]) -> Iterator[tuple[Job, str, float | None, float | None, float]]:
    """Each job, with its machine, arrival, start and seconds."""
    for event, _, arrival in entries:
        if isinstance(event, Job):
            [(machine, seconds)] = (event.costs or {}).items()
            yield event, machine, arrival, (event.payload or {}).get("start"), seconds


def _machines(entries: Sequence[Entry]) -> tuple[MachineSettings, ...]:
    """Each has as many slots, and as much of each resource, as it is seen to use at once."""
    uses: dict[str, defaultdict[str, list[tuple[float, float, float]]]] = {}
    is_timed = any(run[3] is not None for run in _runs(entries))
    for job, machine, _, start, seconds in _runs(entries):
        own = uses.setdefault(machine, defaultdict(list))
        for name, amount in (needs_of(job) | {"": 1} if is_timed else {}).items():
            # Cards do not pool their memory, so only the largest need of that counts.
            is_alone = start is None or name == GPU_MEMORY
            own[name].append((start or 0.0, 0.0 if is_alone else seconds, amount))
    machines = []
    for machine, own in sorted(uses.items()):
        has = {name: most_at_once(runs) for name, runs in own.items()}
        slots = min(int(has.pop("", 1)), limits.SLOTS)
        has |= {GPU: min(math.ceil(has[GPU]), limits.CARDS)} if GPU in has else {}
        machines.append(MachineSettings(machine, slots=slots, has=dict(has) or None))
    if (most := max((machine.slots for machine in machines), default=1)) > 1:
        warn(
            f"Each machine is given as many slots as it ran jobs at once, which is up to {most:,}."
        )
    if names := sorted({name for machine in machines for name in machine.has or ()}):
        warn(
            f"Each machine is taken to have as much {', '.join(map(quoted, names[:5]))} as its "
            'jobs needed at once. Give true sizes as "has" in the settings, or as in --machines '
            "a:cpu=32,b:cpu=8."
        )
    return tuple(machines)


def _read(log: OfflineLog) -> tuple[list[Entry], History]:
    settings = settings_of(log.settings, "default") or PoolSettings()
    entries: list[Entry] = []
    busy: Counter[str] = Counter()
    for entry in log.read():
        entries.append(entry)
        if isinstance(entry.event, Job):
            busy.update(entry.event.costs or {})
        width = max(len(busy), len(settings.machines))
        if len(entries) * (5 + width) > _MOST_COSTS or width > limits.MACHINES:
            raise InputError(
                f"A history is held in memory with a cost for each job on each machine, and with "
                f"{width:,} machines it passes the limit at line {entry.line:,}. Use a shorter "
                "part of it, or check that --machine-column names the machines."
            )
    _warn_of_spellings("machines", busy)
    _warn_of_spellings("kinds", {job.kind or "" for job, *_ in _runs(entries)})
    machines = settings.machines or _machines(entries)
    if unknown := busy.keys() - {machine.name for machine in machines}:
        raise InputError(
            f"Jobs in {log.source.name} ran on {quoted(min(unknown))}, which the pool does not "
            "have. Name every machine of the history, or leave out --machines. To ask about fewer, "
            "give --without."
        )
    if settings.load != "total":
        _warn_of_overlap(entries, busy, machines)
    history = History(entries, machines)
    log.stand_in(history.estimated, {"default": replace(settings, machines=machines)})
    return entries, history


def _warn_of_spellings(what: str, names: Iterable[str]) -> None:
    met: dict[str, str] = {}
    for name in sorted(names):
        other = met.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            warn(
                f"{quoted(other)} and {quoted(name)} are spelled differently, so they are taken "
                f"for two {what}. If they are one, spell them alike."
            )
            return


def _warn_of_overlap(
    entries: Sequence[Entry], busy: Counter[str], machines: Sequence[MachineSettings]
) -> None:
    times = [entry.time for entry in entries if entry.time is not None]
    span = max(times, default=0) - min(times, default=0)
    over = [machine.name for machine in machines if busy[machine.name] > 2 * span * machine.slots]
    if span and over:
        warn(
            f"{quoted(over[0])} did {busy[over[0]] / span:,.1f} times as much work as fits between "
            "the first and last arrivals. If machines run several jobs at once, give their slots "
            "in the settings. If the costs are not seconds, give --cost-unit."
        )

"""A pool's `Flow`: how things stand, from a view of it, and how they went, from its attempts."""

import heapq
from collections import Counter
from typing import Any

import numpy as np
from msgspec import convert
from msgspec.structs import asdict, replace

from ...codec.stored import Changes, Stored
from ...engine.journal import Configured, Fact, MachineChanged, OpenedAndEnded
from ...engine.pool import PoolCore
from ...engine.queue.model.job import ENDED
from ...engine.queue.transitions import Moved
from ...engine.queue.views.attempts import EndedAttempt
from ...engine.queue.views.view import QueueView
from ...kernel.fleet import Fleet
from ...status import ids_meant
from ..figures import (
    LISTED,
    BatchJobs,
    Failure,
    Flow,
    GroupUse,
    KindJobs,
    MachineUse,
    OwnerJobs,
    Paused,
    StuckJobs,
)
from .attempts import Attempts, Span, Stint, shortened
from .busy import BusyTime
from .failed_jobs import FailedJob, FailedJobLog
from .open_pool import OpenPool
from .window import Window

GROUPS = 200  # Those with the largest backlogs are reported.
TAKING_JOBS = ("ready", "on trial")
_ENDINGS = 4096  # that are worth adding up
_FAILED = ("failed", "timed out", "lost")
_PAUSES, _STOPPING = 20, 3  # that are named
_KINDS = [f"score.{kind}" for kind in ("times", "busy", "attempts", "failures", "failed", "starts")]


class FlowMeter:
    """It starts afresh when the pool's `load` changes."""

    def __init__(self, pool: PoolCore, fleet: Fleet, standing: Configured) -> None:
        """Its owner keeps `fleet` as it stood at the fact that is being read."""
        self._pool, self._fleet = pool, fleet
        self._keys: set[tuple[str, int]] = set()  # of its records in the store
        self._begin(standing)

    def _begin(self, standing: Configured) -> None:
        pool, load = self._pool, standing.settings.load
        self._settings, self._began, self._is_new = standing.settings, standing.now, True
        self._view: QueueView | OpenPool | None = None
        if load == "queue" and pool.queue:
            self._view = pool.queue.view
        elif load == "open" and pool.is_deciding:
            self._view = OpenPool(pool, self._fleet, standing)
        self._window, self._busy, self._attempts = Window(), BusyTime(), Attempts()
        self._endings: list[Stint] = []
        self._failed = FailedJobLog()
        for index in range(len(self._fleet) if self._view else 0):
            self._busy.clear(index)

    def follow(self, pool: PoolCore) -> None:
        """Go on with a later state of the same queue pool."""
        assert pool.queue
        self._pool, self._view = pool, pool.queue.view

    def read(self, fact: Fact) -> None:
        if type(fact) is Moved:
            self._moved(fact)
        elif type(fact) is EndedAttempt:
            self._attempt_ended(fact)
        elif type(fact) is OpenedAndEnded and isinstance(self._view, OpenPool):
            self._open_jobs_ended(self._view.follow(fact))
        elif type(fact) is MachineChanged:
            self._machine_changed(fact)
        elif type(fact) is Configured:
            if fact.settings.load != self._settings.load:
                self._begin(fact)
            self._settings = fact.settings

    def _moved(self, move: Moved) -> None:
        job = move.job
        if move.state == ENDED and (own := job.ending) and own.state == "failed":
            self._failed.add(FailedJob(job.id, own.kind, own.machine, own.error or "", own.ended))
        else:
            self._failed.forget(job.id)

    def _machine_changed(self, change: MachineChanged) -> None:
        if change.is_new and self._view:
            self._add_up()
            self._busy.clear(change.index)
        if isinstance(self._view, OpenPool):
            self._view.follow_fleet(change.index, change.now)

    def _attempt_ended(self, attempt: EndedAttempt) -> None:
        # A late success has been counted on its machine already, when it was written off.
        start = attempt.end if attempt.is_late else attempt.start
        index = 0 if attempt.is_late else self._index(attempt.machine)
        stint = Stint(attempt.id, attempt.machine, index, attempt.arrived, start, end=attempt.end)
        stint.waited, stint.outcome, stint.kind = attempt.waited, attempt.outcome, attempt.kind
        self._endings.append(stint)
        if attempt.outcome in _FAILED:
            self._attempts.failed(stint, attempt.attempt, attempt.error or "", attempt.seq)
        if len(self._endings) >= _ENDINGS:
            self._add_up()

    def _index(self, machine: str) -> int:
        return self._fleet.index[machine]

    def _open_jobs_ended(self, endings: list[Stint]) -> None:
        self._endings += endings
        if timeout := self._settings.job_timeout:
            for stint in (own for own in endings if own.outcome in _FAILED):
                self._attempts.failed(stint, 1, f"No done event came within {timeout:g} s.")
        if len(self._endings) >= _ENDINGS:
            self._add_up()

    def _add_up(self) -> None:
        endings, self._endings = self._endings, []
        if not endings:
            return
        starts = np.array([own.start for own in endings])
        ends = np.array([own.end for own in endings])
        waits = np.array([own.waited for own in endings])
        arrivals = np.array([own.arrived for own in endings])
        finished = np.array([own.outcome == "finished" for own in endings])
        self._window.add(ends[finished], waits[finished], (ends - arrivals)[finished])
        self._busy.add(np.array([own.index for own in endings], np.int64), starts, ends)
        self._attempts.add(endings)

    def spans(self) -> list[Span]:
        """The latest attempts that have ended."""
        self._add_up()
        return self._attempts.spans

    @property
    def has_forgotten(self) -> bool:
        """Whether there were attempts before those."""
        return self._attempts.has_forgotten

    def running_on(self, machine: str) -> list[Span]:
        assert self._view
        return [
            Span(shortened(str(job.id)), job.kind, machine, job.start, self._view.now, "running")
            for job in self._view.jobs_on(machine)
            if job.start is not None
        ]

    def report(self) -> Flow | None:
        if (view := self._view) is None:
            return None
        self._add_up()
        machines, totals = self._machines(view), view.totals
        held = sum(use.running for use in machines.values())
        flow = Flow(
            *(view.now, view.waiting + view.running - held, view.delayed, held, view.oldest_wait),
            *self._window.report(view.now, self._began),
            finished=totals.finished,
            failed=totals.failed,
            cancelled=totals.cancelled,
            retries=totals.retries,
            lost_machines=totals.lost_machines,
            stuck=[StuckJobs(own.jobs, own.why, own.id, own.kind) for own in view.stuck()],
            failures=list(map(self._with_sequel, self._attempts.failures)),
            states=dict(Counter(use.state for use in machines.values())),
            groups=_groups(machines, view.backlog()),
            machines=machines,
            blocked=view.blocked,
            warnings=view.warnings(),
            pauses=[Paused(*pause) for pause in view.pauses[:_PAUSES]],
            failed_jobs=self._failed.groups(),
        )
        return self._with_whose_jobs(flow, view) if isinstance(view, QueueView) else flow

    def _with_whose_jobs(self, flow: Flow, view: QueueView) -> Flow:
        failed = self._failed.by_kind()
        kinds = view.kinds(LISTED, also=[kind for kind, _ in failed.most_common(LISTED // 2)])
        return replace(
            flow,
            kinds=[KindJobs(**asdict(own), failed=failed[own.name]) for own in kinds],
            owners=convert(view.owners(LISTED), list[OwnerJobs], from_attributes=True),
            batches=convert(view.batches(LISTED), list[BatchJobs], from_attributes=True),
            forecast=view.forecast(),
        )

    def _with_sequel(self, failure: Failure) -> Failure:
        """Add what has become of the job or, if it was sent again, of the later one."""
        if not isinstance(view := self._view, QueueView):
            return replace(failure, state="failed")
        known = [own for own in map(view.status, ids_meant(failure.id)) if own.state != "unknown"]
        if not known:
            return failure
        status = max(known, key=lambda own: any(a.seq == failure.seq for a in own.attempts))
        is_moved = status.attempts and status.attempts[-1].seq != failure.seq
        return replace(failure, state=status.state, moved_to=status.machine if is_moved else None)

    def _machines(self, view: QueueView | OpenPool) -> dict[str, MachineUse]:
        now, found = view.now, {}
        since, ended = self._busy.report(now)
        since = max(since, self._began)
        for own in view.machines():
            if not self._fleet.is_machine(own.name):
                continue
            seconds = ended[self._index(own.name)]
            for job in view.jobs_on(own.name) if own.running else ():
                seconds += 0.0 if job.start is None else now - max(job.start, since)
            busy = round(min(seconds / (own.slots * (now - since)), 1.0), 3) if now > since else 0.0
            use = own.slots, own.running, own.planned + own.held, busy, own.unheard
            ids = [shortened(str(job)) for job in own.stopping[:_STOPPING] if job is not None]
            found[own.name] = MachineUse(own.state, own.group, *use, len(own.stopping), ids)
        return found

    def save(self, changes: Changes) -> dict[str, Any] | None:
        if self._is_new:
            changes.update(dict.fromkeys(self._keys))
            self._keys, self._is_new = set(), False
        if self._view is None:
            return None
        self._add_up()
        own: Changes = {}
        self._window.save(own)
        head = {
            "began": self._began,
            "period": self._busy.save(own),
            "attempts": self._attempts.save(own),
            "failed": self._failed.save(own),
            "finished": self._view.save_starts(own) if isinstance(self._view, OpenPool) else None,
        }
        self._keys = {key for key in self._keys | own.keys() if own.get(key, b"") is not None}
        changes.update(own)
        return head

    def restore(self, head: dict[str, Any] | None, stored: Stored) -> None:
        """With no head, as in format 1, it counts from here."""
        if head is None:
            return
        self._keys = {(kind, number) for kind in _KINDS for number in stored.kinds.get(kind, ())}
        self._began, self._is_new = head["began"], False
        self._window.restore(stored)
        self._busy.restore(head["period"], stored)
        self._attempts.restore(head["attempts"], stored)
        self._failed.restore(head.get("failed", 0), stored)
        if isinstance(self._view, OpenPool):
            self._view.restore_starts(head["finished"], stored)


def _groups(machines: dict[str, MachineUse], backlog: dict[str | None, float]) -> list[GroupUse]:
    """A group that jobs wait for is listed even if it has no machine."""
    sums = {name: [0, 0, 0, 0] for name in backlog}
    for use in machines.values():
        own = sums.setdefault(use.group, [0, 0, 0, 0])
        if use.state in TAKING_JOBS:
            own[:2] = own[0] + 1, own[1] + use.slots
        own[2:] = own[2] + use.running, own[3] + use.stopping
    kept = heapq.nsmallest(GROUPS, sums, key=lambda name: (-backlog.get(name, 0.0), name or ""))
    return [
        GroupUse(
            name, sums[name][0], sums[name][1], sums[name][2], backlog.get(name, 0.0), sums[name][3]
        )
        for name in sorted(kept, key=lambda name: name or "")
    ]

"""Cancelling and retrying the jobs that a selector finds.

Each event names the offset of the job that it is meant for, so the pool ignores one that is
repeated or late. They go a round at a time: other producers' events never wait behind many, and
each round is chosen from statuses that cover the round before.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from glbstream.errors import GlbstreamError, InputError
from glbstream.events import Cancel, JobId
from glbstream.status import JobStatus

from ...index import Index, Selector
from ...index.selector import UNENDED
from ...kafka.patience import patiently
from ...log.protocol import Row
from ...telemetry.hints import hint
from ..link import Link
from ..rows import row_of
from .looking import behind
from .repeats import Repeat, repeats

T = TypeVar("T")
ROUND = 5000
_UNFINISHED = ("failed", "cancelled")
_QUIET_SECONDS, _GIVE_UP_SECONDS = 5.0, 90.0  # with no progress; a killed worker may take 40 s
MOVED_ON = "had moved on meanwhile"
GONE = "are no longer in the jobs topic, so they must be submitted again"
ORPHANED = "also follow a job that did not finish. Retry that one, and they run too"
# A cancelled job has an error only if it was cancelled for another's sake.
_FOR_ANOTHER = Selector(state=("cancelled",), error="*")


class Target(NamedTuple):
    offset: int
    pool: str
    id: JobId


@dataclass
class Tally:
    """How many were acted on, and why the others were not."""

    count: int = 0
    left: Counter[str] = field(default_factory=Counter)


@dataclass
class Action:
    link: Link
    index: Index
    on_wait: Callable[[str], object]
    is_dry: bool = False
    tally: Tally = field(default_factory=Tally)

    async def cancel(self, selector: Selector, offset: int | None = None) -> Tally:
        """The newest go first, so that no job starts only because an earlier one was cancelled.

        With `offset`, only the job that is there is meant.
        """
        selector = _within(selector, UNENDED, UNENDED, "cancelled")
        for at, targets in (await self._targets(selector)).items():
            for some in _rounds([own for own in targets[::-1] if offset in (None, own.offset)]):
                meant = await self._still(some, selector)
                rows = [row_of(Cancel(own.id, own.pool, own.offset))[1] for own in meant]
                await self._send(at, rows)
                if not self.is_dry:
                    meant = await self._still(some, Selector(state=("cancelled",)))
                self.tally.count += len(meant)
                self.tally.left[MOVED_ON] += len(some) - len(meant)
        return self.tally

    async def retry(self, selector: Selector) -> Tally:
        """The jobs that were cancelled because these did not finish run again too."""
        usual = ("failed",) if selector.ids is None else _UNFINISHED
        selectors = [selector := _within(selector, _UNFINISHED, usual, "retried")]
        if selector.batch and "failed" in selector.state:
            # This also finds those that an interrupted retry did not come to.
            selectors.append(replace(_FOR_ANOTHER, pool=selector.pool, batch=selector.batch))
        for at, chosen in (await self._targets(*selectors)).items():
            targets = _by_offset({*chosen, *await self._cancelled_by(at, chosen)})
            sent, children = set[tuple[str, JobId]](), list[Repeat]()
            for some in _rounds(targets):
                found = 0
                async for read in repeats(self.link.log, at, some):
                    found += len(read)
                    children += [own for own in read if own.after]
                    sent |= await self._repeat(at, [own for own in read if not own.after])
                self.tally.left[GONE] += len(some) - found
            for ordered in _rounds(await self._in_order(children, sent)):
                await self._repeat(at, ordered)
        return self.tally

    async def _targets(self, *selectors: Selector) -> dict[int, list[Target]]:
        """By partition, and in order. The index covers all that was sent before this call."""
        log, found = self.link.log, dict[int, set[Target]]()
        for at in self.index.partitions(selectors[0].pool):
            await self._cover(at, await patiently(partial(log.settled_end, log.topics.jobs, at)))
        for selector in selectors:
            async for page in self.index.pages(selector, ROUND):
                found.setdefault(self.link.partition(page[0].pool), set()).update(map(_aim, page))
        return {at: _by_offset(own) for at, own in found.items()}

    async def _cancelled_by(self, partition: int, chosen: list[Target]) -> list[Target]:
        """At any depth. An error names only one cause, so each job's own `after` is read."""
        others = set[Target]()
        for pool in {own.pool for own in chosen}:
            async for page in self.index.pages(replace(_FOR_ANOTHER, pool=pool), ROUND):
                others.update(map(_aim, page))
        children: dict[tuple[str, JobId], list[Target]] = {}
        async for read in repeats(self.link.log, partition, _by_offset(others - set(chosen))):
            for own in read:
                for parent in own.after:
                    children.setdefault((own.pool, parent), []).append(Target(*own[:3]))
        found = list(chosen)
        for target in found:  # It grows as we go.
            found += children.pop(target[1:], ())
        return found[len(chosen) :]

    async def _in_order(self, children: list[Repeat], sent: set[tuple[str, JobId]]) -> list[Repeat]:
        """Parents come first. A job is left if one of its parents would only cancel it again."""
        by_key = {(own.pool, own.id): own for own in children}
        parents = {key: [(own.pool, id) for id in own.after] for key, own in by_key.items()}
        named = {parent for own in parents.values() for parent in own}
        statuses = await self._statuses(named, Selector(state=_UNFINISHED))
        broken, order = statuses.keys() - sent, TopologicalSorter(parents)
        with suppress(CycleError):  # Those in a circle would fail again, and never become ready.
            order.prepare()
        ordered = []
        while ready := order.get_ready():
            for key in filter(by_key.__contains__, ready):
                if by_key[key].always or broken.isdisjoint(parents[key]):
                    broken.discard(key)
                    ordered.append(by_key[key])
            order.done(*ready)
        self.tally.left[ORPHANED] += len(children) - len(ordered)
        return ordered

    async def _repeat(self, partition: int, read: Sequence[Repeat]) -> set[tuple[str, JobId]]:
        """Returns those that now run again, whoever it was that retried them."""
        targets = [Target(own.offset, own.pool, own.id) for own in read]
        still = set(await self._still(targets, Selector()))
        rows = [own.row for own, target in zip(read, targets, strict=True) if target in still]
        offsets = set(await self._send(partition, rows))
        if self.is_dry:
            self.tally.count += len(rows)
            return {target[1:] for target in targets}
        statuses = (await self._statuses({target[1:] for target in targets}, Selector())).values()
        ours = sum(job.offset in offsets for job in statuses)
        refused = {_aim(job)[1:] for job in statuses if _aim(job) in still}
        self.tally.count += ours
        self.tally.left[f"were refused; see {hint('tail --dead-letters')}"] += len(refused)
        self.tally.left[MOVED_ON] += len(targets) - ours - len(refused)
        return {target[1:] for target in targets} - refused

    async def _still(self, targets: Sequence[Target], selector: Selector) -> list[Target]:
        """Those that are the latest with their ids, and that a selector finds now."""
        statuses = await self._statuses({target[1:] for target in targets}, selector)
        found = set(map(_aim, statuses.values()))
        return [target for target in targets if target in found]

    async def _statuses(
        self, keys: set[tuple[str, JobId]], selector: Selector
    ) -> dict[tuple[str, JobId], JobStatus]:
        by_pool: dict[str, list[JobId]] = {}
        for pool, job_id in keys:
            by_pool.setdefault(pool, []).append(job_id)
        return {
            (pool, job.id): job
            for pool, ids in by_pool.items()
            for job in await self.index.jobs(replace(selector, pool=pool, ids=tuple(ids)))
        }

    async def _send(self, partition: int, rows: list[Row]) -> list[int]:
        if self.is_dry or not rows:
            return []
        offsets = await self.link.sender(partition).send(rows)
        await self._cover(partition, offsets[-1] + 1)
        return offsets

    async def _cover(self, partition: int, position: int) -> None:
        last, moved_at = -1, 0.0
        while (reached := await self.index.reach(partition, position, _QUIET_SECONDS)) < position:
            if reached != last:
                last, moved_at = reached, time.monotonic()
                self.on_wait(behind(position - reached))
            elif time.monotonic() > moved_at + _GIVE_UP_SECONDS:
                raise GlbstreamError(
                    f"Stopped after {self.tally.count:,} jobs. It is safe to do this again. "
                    f"{behind(position - reached)}"
                )


def _within(
    selector: Selector, possible: tuple[str, ...], usual: tuple[str, ...], done: str
) -> Selector:
    if selector.is_everything:
        raise InputError(f"Say which jobs: give ids, or a condition such as the state {usual[-1]}.")
    if wrong := [state for state in selector.state if state not in possible]:
        raise InputError(
            f"A job that is {wrong[0]} cannot be {done}. Choose among: {', '.join(possible)}."
        )
    return replace(selector, state=selector.state or usual)


def _aim(job: JobStatus) -> Target:
    return Target(job.offset or 0, job.pool, job.id)


def _by_offset(targets: set[Target]) -> list[Target]:
    return sorted(targets, key=lambda target: target.offset)


def _rounds(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[start : start + ROUND] for start in range(0, len(items), ROUND))

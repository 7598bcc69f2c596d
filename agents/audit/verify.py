"""`glbstream verify`: replay the jobs topic, and check what was published against the replay."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from glbstream import codec
from glbstream.engine.effects import Forward, Inputs, Output
from glbstream.events import Assignment, Event, Job, Order, Rejection, Result
from glbstream.rules import QUEUE_RULES
from glbstream.settings import settings_of
from glbstream.text import quoted

from ..log.columns import NO_RECORDS, Columns, Record
from ..log.outputs import (
    FORWARDED,
    DeadLetter,
    as_assignment,
    as_dead_letter,
    as_result,
    cause_of,
    number,
)
from ..log.protocol import Log, scan
from ..partition.checkpoint import Checkpoint, change_of_rules, first_checkpoint
from ..partition.driver import Driver
from ..partition.eras import Era, eras_in
from ..partition.store import read_changelog
from .findings import Findings
from .output_reader import OutputReader, Published


@dataclass(frozen=True, slots=True)
class _Due:
    """What should have been published. With no `exact`, one answer to `event`, of either kind."""

    exact: Output | None
    event: Event | Rejection | None = None
    is_needed: bool = True
    may_wait: bool = False  # whether a result answers it too

    def __str__(self) -> str:
        about = self.event or (self.exact and self.exact.body)
        if isinstance(about, Job | Assignment | Result):
            return f"job {quoted(about.id)} of pool {quoted(about.pool)}"
        return "the record"


# The offsets of an output's cause and of the record that it is about, and whether it is a result.
_Key = tuple[int, int, bool]
_READERS = (Assignment, Rejection, Result)  # what each of an audit's readers reads


async def verify(log: Log, progress: Callable[[int], None] = lambda _: None) -> Findings:
    findings = Findings()
    # Every position is read first, so that all that was done before them is in the logs by now.
    audits = [await _Audit.open(log, p, findings) for p in range(log.partitions)]
    forwards: Counter[tuple[int, int]] = Counter()
    for audit in audits:
        await audit.run(forwards, progress)
    whole = all(audit.is_whole for audit in audits)
    for (partition, offset), balance in sorted(forwards.items()):
        if whole and partition < len(audits) and offset in audits[partition].span:
            kind, what = (
                ("missing", "was not") if balance < 0 else ("doubled", "was more than once")
            )
            findings.fault(kind, partition, offset, f"the event {what} forwarded to its pool")
    return findings


class _Audit:
    def __init__(
        self, log: Log, partition: int, findings: Findings, eras: list[Era], span: range
    ) -> None:
        self.span = span  # of the jobs that were dispatched and are still held
        replayable = not any(era.missing_policies for era in eras)
        self.is_whole = not eras or (span.start == eras[0].offset and replayable)
        self._log, self._partition, self._findings, self._eras = log, partition, findings, eras
        self._driver = Driver(log, partition)
        self._due: dict[_Key, list[_Due]] = {}
        self._answered = bytearray()  # a flag for each offset of the span that has been read
        self._counted = bytearray()  # and one for each that was not replayed
        self._ended: set[int] = set()  # with no replay, the jobs that have had a result
        self._seqs: dict[str, int] = {}  # with no replay, each pool's next
        self._last_seqs: dict[str, int] = {}  # what those should come to
        self._has_first_seqs = False
        # Where the replay of queue pools can begin, if they ran under older rules.
        self._checkpoint: Checkpoint | None = None
        self._knows_unended = False  # whether there is one, which says what jobs need no result yet

    @classmethod
    async def open(cls, log: Log, partition: int, findings: Findings) -> "_Audit":
        table, _ = await read_changelog(log, partition, with_pools=False)
        eras, position = eras_in(table.own()), table.position
        start, end = await log.bounds(log.topics.jobs, partition)
        if not eras or not position:
            if start < end:
                findings.limits.append(
                    f"Partition {partition} has no dispatcher state, so it was not checked."
                )
            return cls(log, partition, findings, [], range(0))
        if gone := sorted({name for era in eras for name in era.missing_policies}):
            findings.limits.append(
                f"Partition {partition}: the policy {quoted(gone[0])} is not installed, so the "
                "choice of machine was not checked."
            )
        if start < eras[0].offset:
            findings.limits.append(
                f"Partition {partition}: offsets before {eras[0].offset:,} were not checked, "
                "because the dispatcher's state begins there."
            )
        elif start > eras[0].offset:
            findings.limits.append(
                f"Partition {partition}: retention has removed the offsets before {start:,}, so "
                "the choices cannot be replayed. Each later job was checked for exactly one "
                "answer, its id, and a seq with no gap; in a queue pool, for at most one result. "
                "The choice of machine was not checked."
            )
        return cls(
            log, partition, findings, eras, range(max(start, eras[0].offset), position.offset)
        )

    async def run(
        self, forwards: Counter[tuple[int, int]], progress: Callable[[int], None]
    ) -> None:
        log, partition = self._log, self._partition
        if not self._eras:
            return
        readers = [
            await OutputReader.open(log, log.topics.assignments, partition, as_assignment),
            await OutputReader.open(log, log.topics.dead_letters, partition, as_dead_letter),
        ]
        if any(era.has_queue for era in self._eras):
            readers.append(await OutputReader.open(log, log.topics.results, partition, as_result))
        self._has_first_seqs = self.is_whole and readers[0].complete_from == 0
        await self._find_checkpoint()
        async for records in scan(log, log.topics.jobs, partition, self.span.start):
            _count_forwards(records, forwards)
            if records := [record for record in records if record.offset in self.span]:
                await asyncio.to_thread(self._expect, records, forwards)
                for reader in readers:
                    self._match(await reader.take(records[-1].offset + 1))
                # A `done` or a machine event may have a dead letter, but needs none.
                self._due = {key: own for key, own in self._due.items() if own[0].is_needed}
                progress(self._findings.checked + self._findings.counted)
        if self._checkpoint or self._driver.skipped:
            await asyncio.to_thread(self._take_over)
        later = (await read_changelog(log, partition, with_pools=False))[0].position
        for reader in readers:
            while answers := await reader.take_any():
                # Those past the span were committed while we read, if the dispatcher has got there.
                self._match(
                    [
                        a
                        for a in answers
                        if not (later and self.span.stop <= cause_of(a) < later.offset)
                    ]
                )
        self._report_missing(readers)

    async def _find_checkpoint(self) -> None:
        older = [era for era in self._eras if era.rules < QUEUE_RULES]
        if self.is_whole and any(era.has_queue for era in older):
            change = change_of_rules(self._eras)
            offset = change.offset if change else self.span.stop
            found = await first_checkpoint(self._log, self._partition, offset, older[-1])
            if found and found.offset <= self.span.stop:
                self._checkpoint, self._knows_unended = found, True

    def _take_over(self) -> None:
        """Go on with the dispatcher's queue pools, in place of those that were not replayed."""
        driver, checkpoint, self._checkpoint = self._driver, self._checkpoint, None
        if checkpoint:
            self._replay(driver.through(NO_RECORDS, checkpoint.offset, checkpoint.eras), Counter())
        names = sorted(driver.take_over(checkpoint.pools if checkpoint else {}))
        for pool in filter(None, map(driver.pools.get, names)):
            self._last_seqs[pool.name] = pool.counts.jobs
            for job in pool.queue.state.jobs.values() if pool.queue else ():
                self._due.pop((job.offset, job.offset, False), None)
                if job.offset in self._ended:
                    self._fault("doubled", job.offset, f"job {quoted(job.id)} has a result already")
                self._ended.add(job.offset)
        if names:
            others = f" and {len(names) - 1:,} more" if len(names) > 1 else ""
            stop = checkpoint.offset if checkpoint else self.span.stop
            self._findings.limits.append(
                f"Partition {self._partition}: the queue pool {quoted(names[0])}{others} ran under "
                f"older rules, so no choices were replayed there before offset {stop:,}. Each job "
                "was checked for one result, and seq for no gap."
            )

    def _expect(self, records: Sequence[Record], forwards: Counter[tuple[int, int]]) -> None:
        stop, columns, checkpoint = records[-1].offset + 1, Columns.of(records), self._checkpoint
        for flags in (self._answered, self._counted):
            flags += bytes(stop - self.span.start - len(flags))
        if checkpoint and checkpoint.offset <= stop:
            earlier, columns = columns.split(checkpoint.offset)
            parts = self._driver.through(earlier, checkpoint.offset, checkpoint.eras)
            self._replay(parts, forwards)
            self._take_over()
        self._replay(self._driver.through(columns, stop, self._eras), forwards)

    def _replay(self, parts: Iterable[Columns], forwards: Counter[tuple[int, int]]) -> None:
        for part in parts:
            if self.is_whole:
                applied = self._driver.apply(part)
                counted = sum(map(len, applied.skipped.values()))
            else:
                applied, applied.skipped = self._driver.route(part)
                counted = len(part)
            self._expect_any(applied.inputs, applied.skipped)
            self._findings.checked += len(part) - counted
            self._findings.counted += counted
            for output in applied.outputs:
                cause = applied.inputs.offsets[output.cause]
                if isinstance(output.body, Forward):
                    _add(forwards, (self._partition, cause), -1)
                elif not isinstance(output.body, Order):
                    about = output.envelope.offset if output.envelope else cause
                    key = cause, about, isinstance(output.body, Result)
                    self._due.setdefault(key, []).append(_Due(output))

    def _expect_any(self, inputs: Inputs, shares: Mapping[str, Sequence[int]]) -> None:
        """With no replay, a job must have one answer, unless it may still wait in a queue."""
        for pool, places in shares.items():
            settings = (settings_of(era.pools, pool) for era in self._eras)
            may_wait = any(own and own.load == "queue" for own in settings)
            if self._has_first_seqs:
                replayed = self._driver.pools.get(pool)
                self._seqs.setdefault(pool, replayed.counts.jobs if replayed else 0)
            for place in places:
                event, offset = inputs.events.event(place), inputs.offsets[place]
                exact = Output(event, (), place) if isinstance(event, Rejection) else None
                # A job that repeats a retry is ignored.
                is_needed = isinstance(event, Job) and (
                    not may_wait or (self._knows_unended and event.retry_of is None)
                )
                due = _Due(exact, event, is_needed or exact is not None, may_wait)
                self._due[offset, offset, False] = [due]
                self._counted[offset - self.span.start] = 1

    def _match(self, answers: Sequence[Published]) -> None:
        for answer in answers:
            offset, cause = answer.offset, cause_of(answer)
            key, place = (cause, offset, isinstance(answer, Result)), cause - self.span.start
            if 0 <= cause < self.span.start:
                continue
            if (
                answer.cause is not None
                and 0 <= place < len(self._counted)
                and self._counted[place]
            ):
                self._check_queued(answer)
            elif key in self._due:
                due = self._due[key].pop(0)
                if not self._due[key]:
                    del self._due[key]
                self._answered[place] = 1
                if difference := self._difference(due, answer):
                    self._fault("different", offset, f"{due} {difference}")
            elif self._is_answered(cause):
                self._fault("doubled", offset, f"it has another answer: {_describe(answer)}")
            else:
                self._fault("forged", offset, f"no job there calls for {_describe(answer)}")

    def _is_answered(self, offset: int) -> bool:
        place = offset - self.span.start
        return 0 <= place < len(self._answered) and bool(self._answered[place])

    def _check_queued(self, answer: Published) -> None:
        """All that can be said of a queue pool's output with no replay."""
        if isinstance(answer, Assignment) and (gap := self._gap(answer)):
            self._fault("different", answer.offset, f"job {quoted(answer.id)} {gap}")
        elif isinstance(answer, Result):
            self._due.pop((answer.offset, answer.offset, False), None)
            if answer.offset in self._ended or self._is_answered(answer.offset):
                self._fault("doubled", answer.offset, f"it has another answer: {_describe(answer)}")
            self._ended.add(answer.offset)

    def _difference(self, due: _Due, answer: Published) -> str | None:
        body = due.exact and due.exact.body
        if due.exact and isinstance(body, Assignment | Result):
            read = codec.decode_assignment if isinstance(body, Assignment) else codec.decode_result
            expected = read(codec.encode_output(body, due.exact.packed))
            assert expected
            if isinstance(answer, DeadLetter):
                return f"has {_describe(answer)}, and the replay gives {_describe(expected)}"
            for name in expected.__struct_fields__:
                got, wanted = getattr(answer, name), getattr(expected, name)
                if got != wanted and repr(got) != repr(wanted):
                    return f"has the {name} {quoted(got)}, and the replay gives {quoted(wanted)}"
        elif isinstance(body, Rejection):
            if getattr(answer, "reason", None) != body.reason:
                return f"has {_describe(answer)}, and should be a dead letter ({body.reason})"
        elif isinstance(answer, Assignment):
            job = due.event
            if not isinstance(job, Job) or (answer.id, answer.pool) != (job.id, job.pool):
                return f"has {_describe(answer)}"
            return self._gap(answer)
        return None

    def _gap(self, assignment: Assignment) -> str | None:
        seq = assignment.seq
        expected, self._seqs[assignment.pool] = self._seqs.get(assignment.pool, seq), seq + 1
        return None if seq == expected else f"has the seq {seq}, where {expected} was next"

    def _report_missing(self, readers: Sequence[OutputReader]) -> None:
        unknown = 0
        for (cause, offset, is_result), dues in sorted(self._due.items()):
            for due in dues:
                kind = due.exact and type(due.exact.body)
                possible = readers if due.may_wait else readers[:2]
                possible = [readers[_READERS.index(kind)]] if kind else possible
                if any(cause < reader.complete_from for reader in possible):
                    unknown += 1
                else:
                    lack = "result" if is_result or (due.may_wait and not kind) else "answer"
                    self._fault("missing", offset, f"{due} has no {lack}")
        for pool, last in self._last_seqs.items():
            if (seq := self._seqs.get(pool, last)) < last:
                what = f"pool {quoted(pool)} has no assignment with the seq {seq}"
                self._fault("missing", self.span.start, what)
        if unknown:
            self._findings.limits.append(
                f"Partition {self._partition}: {unknown:,} records are older than the answers that "
                "retention has kept, so they were not checked."
            )

    def _fault(self, kind: str, offset: int, what: str) -> None:
        self._findings.fault(kind, self._partition, offset, what)


def _describe(answer: Published) -> str:
    if isinstance(answer, Result):
        return f"a result of job {quoted(answer.id)} ({answer.status})"
    if isinstance(answer, DeadLetter):
        return f"a dead letter ({quoted(answer.reason)})"
    return f"an assignment of job {quoted(answer.id)} to {quoted(answer.machine or answer.loads)}"


def _count_forwards(records: Sequence[Record], forwards: Counter[tuple[int, int]]) -> None:
    for value in (value for record in records for key, value in record.headers if key == FORWARDED):
        partition, _, offset = (value or b"").decode(errors="replace").partition(":")
        if number(partition) >= 0:
            _add(forwards, (number(partition), number(offset)), 1)


def _add(forwards: Counter[tuple[int, int]], origin: tuple[int, int], change: int) -> None:
    """Copies count up and originals down, so that only what is unmatched takes memory."""
    forwards[origin] += change
    if not forwards[origin]:
        del forwards[origin]

"""Gathers a commit's outputs into its transaction, each for the topics that it names."""

import functools
from collections import Counter
from operator import itemgetter

from glbstream.engine.effects import Envelope, Forward
from glbstream.events import Assignment, Order, Rejection, Result
from glbstream.settings import Settings
from glbstream.text import quoted

from ..log.columns import size_of
from ..log.protocol import Log, Row, Transaction
from ..partition.driver import Applied
from ..telemetry.counters import Counters
from . import rows
from .addresses import Addresses

_COPIED_BYTES = 32_000_000  # of one assignment, in all
_Caused = tuple[int, Envelope]  # the offset of a record's cause, and the record


class Outbox:
    def __init__(self, log: Log, settings: Settings, partition: int, position: int) -> None:
        self.transaction = Transaction(position)
        self.counts: Counter[str] = Counter()
        self._log, self._settings, self._partition = log, settings, partition
        self._copies: dict[str, list[_Caused]] = {}  # by machines' own topics
        self._orders: list[tuple[Order, Row]] = []
        self._rejected: list[tuple[int, Envelope, Rejection]] = []

    def add(self, applied: Applied) -> None:
        topics, partition, offsets = self._log.topics, self._partition, applied.inputs.offsets
        assigned = applied.of(Assignment)
        copied = [at for at, output in enumerate(assigned) if len(output.to) > 1]
        spans = None if copied else rows.answer_spans(applied, assigned)
        made = spans or rows.answer_rows(applied, assigned)
        self.transaction.add(topics.assignments, partition, made)
        self.counts["assigned"] += len(made)
        for at in copied:
            output, (key, value, headers, _) = assigned[at], made[at]
            copy = Envelope(rows.envelope(applied, output).offset, key, value, headers)
            self._copy(offsets[output.cause], copy, output.to[1:])
        if results := applied.of(Result):
            self.transaction.add(topics.results, partition, rows.answer_rows(applied, results))
        orders = applied.of(Order)
        for output, row in zip(orders, rows.order_rows(applied, orders), strict=True):
            assert isinstance(output.body, Order)
            self._orders.append((output.body, row))
        for output in applied.of(Forward):
            assert isinstance(output.body, Forward)
            row = rows.forwarded_row(applied.records.record(output.cause), partition)
            self.transaction.add(topics.jobs, output.body.partition, [row])
            self.counts["forwarded"] += 1
        for output in applied.of(Rejection):
            assert isinstance(output.body, Rejection)
            record = rows.envelope(applied, output)
            self._rejected.append((offsets[output.cause], record, output.body))

    async def address(self, addresses: Addresses) -> None:
        """Find the partitions for the copies and the orders. A copy may become a dead letter."""
        log, work = self._log, self._log.topics.work
        # New settings can give a machine that is already there a topic that it could not have.
        refused = {topic: why for topic in self._copies if (why := self._refusal(topic))}
        found = await log.prepare_deliveries(self._copies.keys() - refused.keys())
        if self._orders or self._settings.has_queue:
            for partition, orders in (await addresses.sort(log, self._orders)).items():
                self.transaction.add(work, partition, orders)
        for topic, copies in self._copies.items():
            if isinstance(partitions := refused.get(topic) or found[topic], int):
                own: list[Row] = [(copy.key, copy.value, copy.headers, None) for _, copy in copies]
                self.transaction.add(topic, self._partition % partitions, own)
                continue
            for cause, copy in copies:
                self._undeliverable(cause, copy, f"Topic {quoted(topic)}: {partitions}")

    @property
    def has_dead_letters(self) -> bool:
        return bool(self._rejected)

    def add_dead_letters(self, counters: Counters) -> None:
        rejected, topics = sorted(self._rejected, key=itemgetter(0)), self._log.topics
        letters = [
            rows.dead_letter_row(record, rejection, topics.jobs, self._partition, cause)
            for cause, record, rejection in rejected
        ]
        self.transaction.add(topics.dead_letters, self._partition, letters)
        reasons = [(record.offset, rejection) for _, record, rejection in rejected]
        self.transaction.after.append(
            functools.partial(counters.rejected, self._partition, reasons)
        )

    def _refusal(self, topic: str) -> str | None:
        return self._log.topics.refusal(topic, has_queue=self._settings.has_queue)

    def _copy(self, cause: int, copy: Envelope, topics: tuple[str, ...]) -> None:
        if len(topics) * size_of(copy) > _COPIED_BYTES:
            why = f"Its {len(topics):,} copies would pass the limit of {_COPIED_BYTES:,} bytes."
            self._undeliverable(cause, copy, why)
            return
        for topic in topics:
            self._copies.setdefault(topic, []).append((cause, copy))

    def _undeliverable(self, cause: int, copy: Envelope, why: str) -> None:
        message = f"This assignment was made, but not delivered. {why}"
        self._rejected.append((cause, copy, Rejection("undeliverable", message)))

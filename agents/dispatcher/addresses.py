"""Which partitions of the work topic each order goes to. `log/work.py` has the rule."""

from collections.abc import Mapping, Sequence
from typing import Any

from glbstream.errors import GlbstreamError
from glbstream.events import Order
from glbstream.settings.topic_names import WORK_PARTITIONS

from ..log import work
from ..log.protocol import Log, Row

_NOTE = "work_partitions"
_GREETINGS = ("welcome", "declare")


class Addresses:
    """It remembers each count of partitions that it has seen, in the notes of the table's position.

    A machine that does not say which count it found is sent a copy for each of them.
    """

    def __init__(self, notes: Mapping[str, Any] | None = None) -> None:
        self._counts: set[int] = set((notes or {}).get(_NOTE, ()))

    def notes(self) -> dict[str, Any]:
        """The usual count goes without saying."""
        unusual = sorted(self._counts - {WORK_PARTITIONS})
        return {_NOTE: unusual} if unusual else {}

    async def sort(self, log: Log, orders: Sequence[tuple[Order, Row]]) -> dict[int, list[Row]]:
        """The rows for each partition, in order. Call it with no orders too, to keep count."""
        topic, shares = log.topics.work, dict[int, list[Row]]()
        listeners = {(order.machine, order.instance) for order, _ in orders}
        said = {instance: work.count_in(instance) for _, instance in listeners}
        now = (await log.prepare_deliveries([topic]))[topic]
        # A machine that has just started may have found more partitions than we know of.
        most = max([0, *self._counts, *filter(None, said.values())])
        if isinstance(now, int) and (most > now or any(o.type in _GREETINGS for o, _ in orders)):
            now = (await log.prepare_deliveries([topic], afresh=True))[topic]
        if not isinstance(now, int):
            if orders:
                raise GlbstreamError(f"Machines cannot be reached. {now}")
            return shares
        self._counts = {min(count, now) for count in (*self._counts, WORK_PARTITIONS, now)}
        heard_on = {}
        for name, instance in listeners:
            counts = [found] if (found := said[instance]) else self._counts
            heard_on[name, instance] = {work.listened_to(name, count, now) for count in counts}
        for order, row in orders:
            for partition in heard_on[order.machine, order.instance]:
                shares.setdefault(partition, []).append(row)
        return shares

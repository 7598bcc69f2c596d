"""Which jobs wait for which. after.py acts on it.

An id in a job's `after` means the latest job with that id that the pool knows when the child comes
or, if there is none, the next one. A parent that has ended is kept for as long as it has an unended
child, who needs its result. So each link can be worked out again, and none is stored.
"""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field

import msgspec
from msgspec import Struct
from sortedcontainers import SortedDict, SortedList

from .... import codec
from ....codec.paged import Pages
from ....codec.stored import Changes, Stored
from ....events import JobId
from .ended import EndedJob, EndedJobs
from .job import QueueJob


class Ending(Struct):
    """The children with numbers between `told` and `until` have yet to be told of it."""

    job: EndedJob
    told: int = -1
    until: int = -1


@dataclass(slots=True, eq=False)
class Node:
    """A job that is named in an `after`. It may not have come yet."""

    id: JobId
    ending: Ending | None = None
    children: list[int] = field(default_factory=list)  # by number. Some may have ended.
    unended: int = 0  # of those


class Graph:
    def __init__(self, numbered: Mapping[int, QueueJob], pages: Pages) -> None:
        self.awaited: dict[JobId, Node] = {}  # those that have not ended
        self.telling = SortedDict()  # those that have, with children to tell, by their numbers
        self.unchecked = SortedList()  # the numbers of the jobs that may be in a circle
        self.bytes = 0  # of the results that are kept
        self._numbered, self._pages = numbered, pages
        self._ended: dict[JobId, list[Node]] = {}  # in order
        self._by_number: dict[int, Node] = {}

    def find(self, job_id: JobId, is_unended: bool, ended: EndedJobs) -> Node:
        """The parent that a new job means. Follow this with `link`."""
        if not is_unended:
            kept, latest = self._ended.get(job_id), ended.get(job_id)
            if latest and latest.number not in self._by_number:
                self._pages.changed.add(latest.number)
                return self._keep(Node(job_id), Ending(latest))
            if kept:
                return kept[-1]
        return self._await(job_id)

    def link(self, job: QueueJob, parents: list[Node]) -> None:
        job.parents = tuple(parents)
        for node in dict.fromkeys(parents):
            node.children.append(job.number)
            node.unended += 1
            if (ending := node.ending) is None:
                job.pending += 1
            elif ending.told < job.number < ending.until:
                job.pending += 1
                self.telling[ending.job.number] = node
            else:
                job.input_bytes += len(ending.job.result or b"")

    def unlink(self, job: QueueJob) -> None:
        """A child has ended."""
        if job.may_be_in_circle:
            self.unchecked.remove(job.number)
        for node in dict.fromkeys(job.parents):
            node.unended -= 1
            if not node.unended:
                self._drop(node)
                continue
            if len(node.children) > 2 * node.unended:
                node.children = [child for child in node.children if child in self._numbered]
            if node.ending and node.ending.told < job.number < node.ending.until:
                self._review(node)
        job.parents = ()

    def end(self, job: EndedJob, accepted: int) -> None:
        """A job has ended, when the pool had accepted so many."""
        if node := self.awaited.pop(job.status.id, None):
            self.telling[job.number] = self._keep(node, Ending(job, until=accepted))
            self._pages.changed.add(job.number)

    def tell_next(self) -> tuple[EndedJob, QueueJob]:
        """Count one parent's end against one child, and return both."""
        node = self.telling.peekitem(0)[1]
        child = self._next_untold(node)
        assert child
        node.ending.told = child.number
        child.pending -= 1
        child.input_bytes += len(node.ending.job.result or b"")
        self._pages.changed.add(node.ending.job.number)
        self._review(node)
        return node.ending.job, child

    def _next_untold(self, node: Node) -> QueueJob | None:
        assert node.ending
        children = node.children
        for at in range(bisect_right(children, node.ending.told), len(children)):
            if child := self._numbered.get(children[at]):
                return child if child.number < node.ending.until else None
        return None

    def _review(self, node: Node) -> None:
        if node.ending and self._next_untold(node) is None:
            self.telling.pop(node.ending.job.number, None)

    def _await(self, job_id: JobId) -> Node:
        return self.awaited.get(job_id) or self.awaited.setdefault(job_id, Node(job_id))

    def _keep(self, node: Node, ending: Ending) -> Node:
        node.ending, self._by_number[ending.job.number] = ending, node
        self._ended.setdefault(node.id, []).append(node)
        self.bytes += len(ending.job.result or b"")
        return node

    def _drop(self, node: Node) -> None:
        if node.ending is None:
            del self.awaited[node.id]
            return
        number = node.ending.job.number
        del self._by_number[number]
        self.telling.pop(number, None)
        self._ended[node.id].remove(node)
        if not self._ended[node.id]:
            del self._ended[node.id]
        self.bytes -= len(node.ending.job.result or b"")
        self._pages.changed.add(number)
        self._pages.emptied(number)

    def save(self, changes: Changes) -> None:
        self._pages.save(changes, self._page)

    def _page(self, numbers: range) -> bytes | None:
        node = self._by_number.get(numbers[0])
        return codec.encode_msgpack(node.ending) if node else None

    def restore(self, stored: Stored, jobs: Mapping[JobId, QueueJob]) -> None:
        for _, data in self._pages.restore(stored):
            ending = msgspec.msgpack.decode(data, type=Ending)
            self._keep(Node(ending.job.status.id), ending)
        for job in self._numbered.values():
            if job.event.after:
                self.link(job, [self._meant(job, parent, jobs) for parent in job.event.after])
            if job.may_be_in_circle:
                self.unchecked.add(job.number)

    def _meant(self, child: QueueJob, job_id: JobId, jobs: Mapping[JobId, QueueJob]) -> Node:
        kept, unended = self._ended.get(job_id), jobs.get(job_id)
        if not kept or (unended and unended.number <= child.number):
            return self._await(job_id)
        earlier = [node for node in kept if node.ending and node.ending.job.number < child.number]
        return earlier[-1] if earlier else kept[0]

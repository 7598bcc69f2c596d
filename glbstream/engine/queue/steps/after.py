"""Jobs that follow other jobs: linking them, passing each end down, and finding circles."""

from msgspec import Raw

from .... import limits
from ....text import quoted
from ..model.ended import EndedJob
from ..model.job import NEW, QueueJob
from ..state import QueueState, Search
from ..transitions import Moved, move
from . import gate
from .endings import end, header_bytes, shortened, withdraw
from .handing_out import inputs_of

_CAUSE_CHARS = 1000
_SEARCH_STEPS = 8  # that count as one of any other kind


def link(state: QueueState, job: QueueJob, may_start: bool) -> None:
    """Take a new job that has an `after`."""
    graph, pool, ids = state.graph, state.pool, job.event.after or []
    graph.link(job, [graph.find(own, own in state.jobs, state.ended) for own in ids])
    for node in job.parents:
        if node.ending:
            if _fails_with(state, job, node.ending.job):
                return
        elif node.id not in state.jobs and pool.duplicate(node.id, pool.counts.jobs, False):
            error = f"Job {quoted(node.id)} finished too long ago for its result to be kept."
            end(state, job, "failed", error=error)
            return
    if job.pending and job.id in graph.awaited:
        job.may_be_in_circle = True
        graph.unchecked.add(job.number)
    _admit(state, job, may_start)


def tell_a_child(state: QueueState) -> int:
    """Returns the steps that it took."""
    parent, child = state.graph.tell_next()
    steps = 1 + len(child.parents) // _SEARCH_STEPS
    if _fails_with(state, child, parent):
        return steps
    if _must_wait(child):
        if state.pool.lists_moves:  # It now waits for something else.
            state.pool.record(Moved(child, child.state))
        return 1
    move(state, child, NEW)
    _admit(state, child)
    return steps


def _fails_with(state: QueueState, child: QueueJob, parent: EndedJob) -> bool:
    status = parent.status
    if status.state == "finished" or child.event.always:
        return False
    what = "was cancelled." if status.state == "cancelled" else f"failed: {status.error}"
    cause = parent.cause or shortened(f"job {quoted(status.id)} {what}", _CAUSE_CHARS)
    withdraw(state, child)
    end(state, child, "cancelled", error=f"It was cancelled because {cause}", cause=cause)
    return True


def _must_wait(job: QueueJob) -> bool:
    """One whose inputs are too large already fails at once, so that no more are kept for it."""
    return job.pending > 0 and job.input_bytes <= limits.EVENT_BYTES


def _admit(state: QueueState, job: QueueJob, may_start: bool = False) -> None:
    if not _must_wait(job):
        if error := _unusable_inputs(job):
            end(state, job, "failed", error=error)
            return
        job.has_inputs = any(node.ending and node.ending.job.result for node in job.parents)
        job.job_class = state.classes.of(job)
    gate.admit(state, job, may_start)


def _unusable_inputs(job: QueueJob) -> str | None:
    parents = [node.ending.job for node in job.parents if node.ending]
    if lost := next((parent for parent in parents if not parent.is_whole), None):
        return f"The result of job {quoted(lost.status.id)} has no encoding, so it was not kept."
    payload = job.event.payload
    room = limits.EVENT_BYTES - (len(payload) if isinstance(payload, Raw) else 0)
    room -= header_bytes(job.envelope) if job.envelope else 0
    size = sum(len(parent.result or b"") for parent in parents)
    if size <= room:  # It may grow in another encoding.
        size = sum(1 + (len(own) if isinstance(own, Raw) else 4) for own in inputs_of(job))
    if size <= room:
        return None
    return (
        f'The results of the jobs in its "after" have {size:,} bytes, and there is room for '
        f"{room:,}. Store large results elsewhere and report references to them."
    )


def search_for_circle(state: QueueState) -> int:
    """Only a job that was awaited before it came can close a circle, so only those are checked."""
    if state.search is None:
        job = state.numbered[state.graph.unchecked.pop(0)]
        job.may_be_in_circle, state.search = False, Search([[job.number, 0]])
        state.job_pages.changed.add(job.number)
    search = state.search
    state.search_pages.changed.add(0)
    if search.is_found and (member := state.numbered.get(search.path.pop()[0])):
        withdraw(state, member)
        end(state, member, "failed", error='It waits for itself, through a circle of "after".')
    for _ in range(_SEARCH_STEPS):
        if search.path and not search.is_found:
            _step(state, search)
    if not search.path:
        state.search = None
    return 1


def _step(state: QueueState, search: Search) -> None:
    number, place = last = search.path[-1]
    job = state.numbered.get(number)
    if job is None or place == len(job.parents):
        search.path.pop()
        return
    last[1] += 1
    node = job.parents[place]
    if node.ending or (parent := state.jobs.get(node.id)) is None:
        return
    if parent.number == search.path[0][0]:
        search.is_found = all(own in state.numbered for own, _ in search.path)
    elif parent.pending and parent.number not in search.seen:
        search.seen.add(parent.number)
        search.path.append([parent.number, 0])

"""A plain reference of what the pool owes, kept from its log and its outputs alone.

It takes each event in the order of the log, and then the outputs that it caused.
"""

from dataclasses import dataclass, field

from glbstream.events import Assignment, Result

from .users import Task


@dataclass(eq=False)
class SentJob:
    event: dict
    task: Task
    offset: int
    written_at: float
    parents: list = field(default_factory=list)  # in the order of `after`; None until one comes
    runs: list = field(default_factory=list)
    result: Result | None = None

    def __repr__(self):
        fields = {name: x for name, x in self.event.items() if name != "payload"}
        return f"job {fields} at offset {self.offset}"


@dataclass(eq=False)
class Run:
    """One assignment, and what truly became of it."""

    job: SentJob
    assignment: Assignment
    caused_at: float  # when the event that led to it was written
    decided_at: float
    limits: dict  # as the settings then had them
    process: object = None
    attempt: object = None  # as the process has it
    fate: str | None = None
    start: float | None = None
    end: float | None = None
    closed_at: float = float("inf")  # when the pool gave its job a result or another attempt
    has_succeeded: bool = False
    was_interrupted: bool = False  # by its machine's planned stop

    @property
    def result(self):
        return None if self.job.offset % 5 == 0 else {"of": [self.job.offset, self.assignment.seq]}

    @property
    def had_trouble(self):
        """Whether its machine gave the pool a reason to give up on it."""
        return self.process is None or self.process.had_trouble(self.caused_at, self.closed_at)

    @property
    def is_healthy(self):
        return self.fate in (None, "succeeds") and not self.had_trouble

    def __repr__(self):
        return f"seq {self.assignment.seq} on {self.process} of {self.job}"


class Books:
    def __init__(self, world):
        self._world = world
        self.jobs, self.runs = {}, []  # the accepted jobs by offset, and the assignments by seq
        self.latest = {}  # job with each id
        self.pauses = set()
        self._awaited = {}  # for each id that has not come, the jobs that name it

    @property
    def unended(self):
        return [job for job in self.jobs.values() if not job.result]

    def take(self, offset, event, task, outputs, decided_at):
        """`outputs` has the event's refusal, results and assignments."""
        refusal, results, assignments = outputs
        kind = event.get("type")
        earlier = self.latest.get(event.get("id"))
        if kind is None:
            # Time passes before the event is taken, and may end the last job with its id.
            for result in [own for own in results if earlier and own.offset == earlier.offset]:
                earlier.result = result
            self._take_job(offset, event, task, earlier, refusal)
        elif kind in ("pause", "resume"):
            given = frozenset(event.items()) - {("type", kind)}
            kept = {own for own in self.pauses if not given <= own}
            self.pauses = self.pauses | {given} if kind == "pause" else kept
        for result in results:
            job = self.jobs[result.offset]
            assert job.result in (None, result), f"{job} has a second result: {result}"
            job.result = result
            self._close(job, decided_at)
        for result in results:
            self._check_result(self.jobs[result.offset], event, decided_at)
        if kind == "cancel" and earlier and event.get("job_offset") in (None, earlier.offset):
            assert earlier.result, f"{earlier} was not cancelled"
        for assignment in assignments:
            self._take_assignment(assignment, decided_at)

    def _take_job(self, offset, event, task, earlier, refusal):
        is_open = earlier is not None and not earlier.result
        if refusal and refusal.reason == "unknown_pool":
            assert self._world.was_left_out
        elif earlier and event.get("retry_of") not in (None, earlier.offset):
            assert not refusal, f"a repeated retry is {refusal}"
        elif is_open or (earlier and earlier.result.status == "finished"):
            assert refusal, f"{event} was accepted after {earlier}"
            assert refusal.reason == "duplicate"
        else:
            assert not refusal, f"{event} is {refusal}"
            job = SentJob(event, task, offset, self._world.written_at[offset])
            self.jobs[offset] = self.latest[event["id"]] = job
            job.parents = [self.latest.get(own) for own in event.get("after", ())]
            for place, own in enumerate(event.get("after", ())):
                if own not in self.latest:
                    self._awaited.setdefault(own, []).append((job, place))
            for child, place in self._awaited.pop(event["id"], ()):
                child.parents[place] = job

    def _take_assignment(self, assignment, decided_at):
        world, job = self._world, self.jobs[assignment.offset]
        assert assignment.seq == len(self.runs)
        assert not job.result, f"{job} was handed out after its result"
        assert not self.is_paused(job), f"{job} was handed out during a pause"
        for parent in job.parents:
            assert parent and parent.result, f"{job} was handed out before a parent had ended"
            assert parent.result.status == "finished" or job.event.get("always"), job
        earliest = job.written_at + job.event.get("delay", 0) - world.clock_error
        assert decided_at >= earliest, f"{job} was handed out before its delay had passed"
        self._close(job, decided_at)
        limits = world.worker_settings["limits"]
        run = Run(job, assignment, world.written_at[assignment.cause], decided_at, limits)
        job.runs.append(run)
        self.runs.append(run)

    def is_paused(self, job):
        return any(all(job.event.get(name) == x for name, x in own) for own in self.pauses)

    def _close(self, job, now):
        for run in job.runs:
            run.closed_at = min(run.closed_at, now)

    def _check_result(self, job, event, now):
        result = job.result
        if result.status == "finished":
            found = [run.result for run in job.runs if run.has_succeeded]
            assert result.result in found, f"{job} has a result that no run gave: {result}"
        elif result.status == "cancelled":
            is_asked = (event.get("type"), event.get("id")) == ("cancel", job.event["id"])
            is_asked = is_asked and event.get("job_offset") in (None, job.offset)
            ended = [parent.result for parent in job.parents if parent and parent.result]
            is_orphan = any(own.status != "finished" for own in ended)
            assert is_asked or (is_orphan and not job.event.get("always")), f"{job}: {result}"
        elif "expired" in result.error:
            earliest = job.written_at + job.event["expires"] - self._world.worker_skew - 0.01
            assert now >= earliest, f"{job} expired early"
        elif "circle" in result.error:
            assert is_in_circle(job, result.cause - 8), f"{job} is in no circle"
        elif not any(run.fate == "fails for good" for run in job.runs):
            most = job.event.get("max_attempts") or self._world.settings["max_attempts"]
            spent = sum(not run.is_healthy for run in job.runs)
            assert spent >= most, f"A healthy job failed: {job}: {result.error}"


def is_in_circle(job, since=float("inf")):
    """Through jobs that had not ended before the offset `since`."""
    seen, ahead = set(), [job]
    while ahead:
        for parent in filter(None, ahead.pop().parents):
            if parent not in seen and (not parent.result or parent.result.cause >= since):
                seen.add(parent)
                ahead.append(parent)
    return job in seen

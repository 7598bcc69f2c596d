"""Jobs a second while draining a backlog, by the broker's append times."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from tests.broker import Child

from ..rig import BenchError, Rig, check_alive, wait_until
from .backlog import Backlog, Choices
from .contenders import Contender, monitor
from .traffic import job_number

WARM_UP = 1 / 3  # of the jobs, which are not timed
# Sums of loads that differ in the last bit can settle a tie differently, and all that follows.
SAMPLE = 50_000
_LOOK_EVERY = 0.25


class Answer(msgspec.Struct, gc=False):
    id: str
    machine: str | None = None


@dataclass(frozen=True)
class Drain:
    rate: float
    jobs: int  # that were answered
    sample: Choices  # the first of them

    def check_against(self, sample: Choices, whose: str) -> None:
        for seq, (own, other) in enumerate(zip(self.sample, sample, strict=False)):
            if own != other:
                raise BenchError(f"Assignment {seq} is {own}, where {whose} made {other}.")


def drain(rig: Rig, contender: Contender, backlog: Backlog, seconds: float) -> Drain:
    """Run a dispatcher to the backlog's end or for `seconds`, and check what it published."""
    traffic, topic = backlog.traffic, backlog.topics.assignments
    rig.reset(traffic.name)
    with rig.running(contender(rig, traffic)) as child:
        is_whole = await_answers(rig, topic, backlog.jobs, child, seconds)

    decode = traffic.codec.Decoder(Answer).decode
    times, numbers, machines = [], [], []
    for message in rig.read(topic):
        answer = decode(message.value())
        times.append(message.timestamp()[1])
        numbers.append(job_number(answer.id))
        machines.append(answer.machine)
    distinct = len(np.unique(numbers))
    if distinct != len(numbers) or (is_whole and distinct != backlog.jobs):
        raise BenchError(f"It gave {len(numbers):,} answers to {distinct:,} of the jobs.")
    if backlog.expected is not None:
        if list(zip(numbers, machines, strict=True)) != backlog.expected[:distinct]:
            raise BenchError("Its assignments are not those that the log's `done` events are for.")
    elif traffic.pools == 1 and numbers != list(range(distinct)):
        raise BenchError("It skipped a job, or answered one out of turn.")
    sample = list(zip(numbers[:SAMPLE], machines, strict=False))
    return Drain(rate_of(np.sort(times), np.arange(distinct)), distinct, sample)


def await_answers(rig: Rig, topic: str, jobs: int, child: Child, seconds: float = math.inf) -> bool:
    """Wait, at little cost, for all the answers or for `seconds` from the first. True for all."""
    wait_until(lambda: rig.size(topic), f"a first record in {topic}", child)
    deadline = time.monotonic() + seconds
    while (seen := rig.size(topic)) < jobs:
        if time.monotonic() > deadline:
            return False
        time.sleep(_LOOK_EVERY)
        wait_until(lambda: rig.size(topic) > seen, f"more than {seen:,} in {topic}", child)
    # Transaction markers take offsets too, so the last few records may be still to come.
    while time.sleep(6 * _LOOK_EVERY) or rig.size(topic) > seen:
        seen = rig.size(topic)
    check_alive(child)
    return True


def follow(rig: Rig, backlog: Backlog, jobs: int, seconds: float) -> float:
    """The monitor's rate over the `jobs` of one pool that have just been dispatched."""
    topic = backlog.topics.diagnostics
    progress: dict[int, int] = {}  # jobs counted, and when
    with rig.running(monitor(rig, backlog.traffic)) as child, rig.reader(topic) as consumer:

        def advanced() -> bool:
            known = len(progress)
            if (message := consumer.poll(0.5)) is not None and message.error() is None:
                report = msgspec.json.decode(message.value())
                if report["differences"]:
                    raise BenchError("The monitor's replay differs from what was published.")
                if report["jobs"]:
                    progress.setdefault(report["jobs"], message.timestamp()[1])
            return len(progress) > known

        wait_until(advanced, f"a first count in {topic}", child)
        deadline = time.monotonic() + seconds
        while max(progress) < jobs and time.monotonic() < deadline:
            wait_until(advanced, f"a further count in {topic}", child)
    if max(progress) > jobs:
        raise BenchError(f"The monitor counted {max(progress):,} of {jobs:,} jobs.")
    progress.pop(jobs, None)  # That report waited for its turn after the work was done.
    return rate_of(list(progress.values()), list(progress))


def rate_of(milliseconds: Sequence[float], done: Sequence[int]) -> float:
    """By the line that fits best after the warm-up, since records are appended in bursts."""
    milliseconds, done = np.asarray(milliseconds, float), np.asarray(done, float)
    timed = done >= WARM_UP * done.max(initial=0)
    if len(np.unique(milliseconds[timed])) < 2:
        return math.nan
    return 1000 / float(np.polyfit(done[timed], milliseconds[timed] - milliseconds[0], 1)[0])

"""Machines that really take time over their jobs, behind a real pool.

    simulation = Simulation(entries, noise=0.3)
    simulation.timings(settings, "auto").response().mean

`script` turns a log into what the pool is told and what is true. `placed` runs it on a pool that
places each job as it comes, and `queued` on a queue pool.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from ...errors import InputError
from ...settings import TEMPLATE, PoolSettings
from ...settings.topic_names import Topics
from ...traces import Entry
from .. import SHARED_QUEUE
from ..replay import TOPICS, Run
from .placed import PlacedMachines
from .queued import QueuedMachines
from .script import Peak, Script, Seconds, Told, without_costs
from .timings import Response, Timings

__all__ = ["Outcome", "Response", "Simulation", "Timings", "response_times", "without_costs"]


class Outcome(NamedTuple):
    run: Run
    timings: dict[str, Timings]  # of the pools in which a job ran


class Simulation:
    """One log, with its true times drawn once, so that every policy meets the same jobs.

    The log's jobs hold the truth. A job takes `seconds(job, machine, start)`, or else its cost
    there over the machine's speed, times a lognormal factor of mean 1 and shape `noise`. The pool
    is given `told(job)`, or else the job itself. `peak(job)` is the memory that it reports.
    """

    def __init__(
        self,
        entries: Iterable[Entry],
        noise: float = 0.0,
        seed: int = 0,
        told: Told | None = None,
        seconds: Seconds | None = None,
        peak: Peak | None = None,
    ) -> None:
        self.script = Script(entries, noise, seed, told, seconds, peak)

    def run(
        self,
        settings: Mapping[str, PoolSettings],
        policy: str,
        topics: Topics = TOPICS,
        hindsight: bool = False,
        scored: bool = True,
        track: Callable[[list[Entry]], Iterable[Entry]] = iter,
    ) -> Outcome:
        """Run a policy, or "shared-queue". `track` wraps the pass, to show its progress."""
        is_shared, script = policy == SHARED_QUEUE, self.script
        placed, queued = PlacedMachines(script, is_shared), QueuedMachines(script)
        own = {name: _simulated(pool, policy) for name, pool in settings.items()}
        run = Run(own, topics, hindsight, scored, placed.attach, placed.decide)
        entries = track(script.entries(settings, is_true=is_shared))
        if any(pool.load == "queue" for pool in own.values()):
            queued.drive(run, entries)
        else:
            placed.drive(run, entries)
        ran = placed.finish() | queued.ran
        timings = {
            name: Timings.of(rows, script, run.pools[name].fleet, queued.granted)
            for name, rows in ran.items()
        }
        return Outcome(run, {name: own for name, own in timings.items() if own.jobs})

    def timings(self, settings: PoolSettings, policy: str | None = None) -> Timings:
        """Run a log that has one pool. The policy is that of the settings, unless one is given."""
        found = self.run({TEMPLATE: settings}, policy or settings.policy, scored=False).timings
        if len(found) != 1:
            raise InputError(
                f"The entries have usable jobs in {len(found)} pools. Give one pool's."
            )
        return next(iter(found.values()))


def _simulated(settings: PoolSettings, policy: str) -> PoolSettings:
    """Simulated machines never fall silent, and their reports take no time to travel."""
    settings = replace(settings, shadows=(), machine_timeout=0.0, lead=0.0, retry_delay=0.0)
    if policy == SHARED_QUEUE:
        return replace(settings, policy="least-loaded", load="open", job_timeout=None)
    if settings.load == "queue":
        return replace(settings, policy=policy, job_timeout=None)
    return replace(settings, policy=policy)


def response_times(
    entries: Iterable[Entry], settings: PoolSettings, noise: float = 0.0, seed: int = 0
) -> Response:
    """Simulate one pool, with open loads unless it is a queue."""
    if settings.load == "total":
        settings = replace(settings, load="open")
    return Simulation(entries, noise, seed).timings(settings).response()

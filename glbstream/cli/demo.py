"""`glbstream demo`."""

import random
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import GlbstreamError, InputError
from ..events import Job
from ..offline import SHARED_QUEUE
from ..settings import PoolSettings

if TYPE_CHECKING:
    from ..diagnostics import Diagnostics

_JOBS, _MACHINES = 10_000, 9
_POLICIES = ("auto", "simultaneous", "earliest-finish", "least-loaded", "round-robin")
_TIMED_JOBS, _JOBS_A_SECOND, _NOISE = 3000, 0.5, 0.3
_LISTEN = "127.0.0.1:6067"
_NEXT = (
    ("glbstream demo --live", "watch a queue pool learn, and lose a machine"),
    ("glbstream generate gpu --output jobs.jsonl", "write a log like this one"),
    ("glbstream compare jobs.jsonl --report report.html", "rank every policy, with charts"),
    ("glbstream compare jobs.jsonl --p inf", "aim at the makespan instead"),
    ("glbstream compare YOURS.csv", "try a log of your own"),
    ("glbstream worker --load queue", "dispatch live, on Kafka"),
)


def demo(
    live: Annotated[
        bool, typer.Option("--live", help="Serve the dashboard of a made-up queue pool instead.")
    ] = False,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help=f"Where --live serves. Default: {_LISTEN}."),
    ] = None,
    kafka: Annotated[
        bool, typer.Option("--kafka", help="Run it for real, on a broker that it starts and stops.")
    ] = False,
) -> None:
    """Balance a made-up GPU fleet, beside the usual rules. It needs no broker.

    Example: glbstream demo
    """
    from .terminal import say, say_table

    if live and kafka:
        raise InputError("Give --live or --kafka, not both.")
    if live:
        _run_agents("live", _LISTEN if listen is None else listen)
        return
    if kafka:
        _run_agents("kafka", listen)
        return
    if listen is not None:
        raise InputError("--listen is for the live dashboard. Add --live.")
    _show_total_loads()
    say()
    _show_jobs_that_finish()
    say()
    say("Try next:")
    say_table(_NEXT, "<<")


def _run_agents(name: str, listen: str | None) -> None:
    # These demos run the agents, and nothing in here may import them.
    for entry in entry_points(group="glbstream.demos", name=name):
        entry.load()(listen)
        return
    raise GlbstreamError(f"The {name} demo is not installed. Install glbstream again.")


def _show_total_loads() -> None:
    from ..offline.compare import Comparison
    from ..traces import Entry
    from ..views import wording
    from ..workloads.generators import gpu
    from .terminal import ProgressBar, say, say_table

    say("1. Loads that stay")
    say()
    say(f"{_JOBS:,} jobs arrive one by one at {_MACHINES} GPUs of three types.")
    say("Each job is placed at once. The aim is a small ℓ2 norm of the machines' loads.")
    with ProgressBar() as progress:
        progress.step("Balancing (a first run also compiles)")
        comparison = Comparison({"default": PoolSettings(horizon=_JOBS)}, _POLICIES)
        comparison.replay(Entry(event, 0, None) for event in gpu(jobs=_JOBS, machines=_MACHINES))
        ranked = comparison.ranked()["default"]
    figures = {result.policy: result.diagnostics for result in ranked}
    loads = [
        [machine, *(wording.number(own.loads[machine]) for own in figures.values())]
        for machine in sorted(figures["auto"].loads)
    ]
    for title, rows, align in (
        ("simultaneous passes through three phases:", _phases(figures["simultaneous"]), "<<<"),
        ("The load that each policy puts on each machine:", [["", *figures], *loads], "<"),
        ("Ranked, with the ratio to a certified lower bound:", wording.table(ranked), "<"),
    ):
        say()
        say(title)
        say_table(rows, align)
    say()
    say(wording.verdict(ranked))
    say(wording.makespan_hint(ranked) or "")


def _show_jobs_that_finish() -> None:
    from ..offline.simulation import Simulation
    from ..traces import Entry
    from ..views.health import duration
    from ..workloads.generators import gpu
    from .terminal import ProgressBar, say, say_table

    say("2. Jobs that finish")
    say()
    say(f"Now {_TIMED_JOBS:,} such jobs arrive over time, and the same GPUs are simulated.")
    say(f"A job's real time is off its cost by about {_NOISE:.0%}. The aim is a quick response.")
    say("From a shared queue, as with Celery, a free machine takes the oldest job.")
    entries, now, gap = [], 0.0, random.Random(0).expovariate
    for event in gpu(jobs=_TIMED_JOBS, machines=_MACHINES):
        now += gap(_JOBS_A_SECOND) if isinstance(event, Job) else 0.0
        entries.append(Entry(event, 0, now))
    with ProgressBar() as progress:
        progress.step("Simulating")
        simulation, settings = Simulation(entries, _NOISE), PoolSettings(load="queue")
        ours, shared = (simulation.timings(settings, p).response() for p in ("auto", SHARED_QUEUE))
    rows = [
        [name, duration(own.mean), duration(own.p99), f"{own.utilisation:.0%}"]
        for name, own in (('load = "queue"', ours), ("a shared queue", shared))
    ]
    say()
    say_table([["", "mean response", "p99 response", "slots in use"], *rows])
    say()
    say(f"The queue pool's mean response is {ours.mean / shared.mean:.0%} of the shared queue's.")


def _phases(figures: "Diagnostics") -> list[list[str]]:
    switch, restart = figures.switch_at or 0, figures.restart_at or 0
    return [
        [phase, f"jobs {first:,} to {stop - 1:,}", reason]
        for phase, first, stop, reason in (
            ("greedy", 0, switch, f"until the norm passes {figures.threshold:,.0f}"),
            ("smooth", switch, restart, "afresh, and no one job can sway it"),
            ("restarted", restart, figures.jobs, "afresh again, for the second half"),
        )
    ]

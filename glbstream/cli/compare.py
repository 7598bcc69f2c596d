"""`glbstream compare`."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from ..offline import SHARED_QUEUE
from ..settings import PoolSettings, policy_names
from ..settings.sources import DEFAULT_FILE
from ..text import quoted, suggestion
from . import options
from .files import written
from .reading_flags import with_reading_flags

if TYPE_CHECKING:
    from ..offline.compare import Comparison, Result
    from .offline import OfflineLog
    from .terminal import ProgressBar

_MOST_NOISE = 10
# A queue pool decides event by event, so trying every policy on a longer log would be slow.
_MOST_EVENTS_FOR_ALL = 5000


@with_reading_flags
def compare(
    context: typer.Context,
    source: options.SourceArgument,
    policies: Annotated[
        str | None, typer.Option(metavar="A,B", help="The policies to run. Default: all that fit.")
    ] = None,
    policy: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The policy that you use now, to measure savings from."),
    ] = None,
    shuffles: Annotated[
        int, typer.Option(metavar="N", min=0, help="Also run the jobs in N random orders.")
    ] = 0,
    noise: Annotated[
        float,
        typer.Option(
            metavar="SIGMA",
            help="In a simulation, each job's real time is its cost times a lognormal factor.",
        ),
    ] = 0.0,
    hide_costs: Annotated[
        bool,
        typer.Option(
            "--hide-costs", help="With --load queue: make the pool learn how long jobs take."
        ),
    ] = False,
    report: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write charts as one offline HTML file.")
    ] = None,
    json: options.Json = False,
    strict: options.Strict = False,
    config: options.Config = None,
    p: options.P = None,
    epsilon: options.Epsilon = None,
    horizon: options.Horizon = None,
    max_job_load: options.MaxJobLoad = None,
    load: options.Load = None,
    machines: options.Machines = None,
    seed: options.Seed = None,
) -> None:
    """Run a log of jobs through several policies, and say which to use.

    With arrival times and --load queue or open, it simulates the machines, and ranks by response
    time against one shared queue. With --machine-column, it reads a history of what ran where.

    Example: glbstream compare jobs.csv --shuffles 10 --report report.html
    """
    from ..views import pages, wording
    from .history import HistoryLog
    from .offline import OfflineLog
    from .terminal import ProgressBar, say, say_json, say_table, warn

    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(ProgressBar())
        log = OfflineLog(
            "compare",
            context.params | ({"policy": None} if policy == SHARED_QUEUE else {}),
            progress,
        )
        names = _chosen(policies, policy, log.settings)
        history = HistoryLog(log) if log.options.machine_column else None
        if report is not None:
            file = stack.enter_context(written(report, "--report", source, config or DEFAULT_FILE))
        fewest = (
            names if policies else list(dict.fromkeys(["auto", policy or "auto", SHARED_QUEUE]))
        )
        comparison = _run(log, names, fewest, shuffles, noise, hide_costs, progress)
        doubt = log.doubt(comparison.first)
        progress.step("Fitting the lower bound")
        ranked = comparison.ranked()
        if history:
            [results] = ranked.values()
            history.add_as_it_ran(results, shuffles, noise, progress.track)
            doubt = doubt or history.doubt(results)

        def verdict(results: "Sequence[Result]") -> str:
            return doubt or (
                history.verdict(results) if history else wording.verdict(results, policy)
            )

        if report is not None:
            title = log.source.name + ", as estimated from a history" * bool(history)
            file.write(pages.report(title, ranked, verdict).encode())
    if doubt and (json or report == "-"):
        warn(doubt)
    if report == "-":
        return
    if report is not None:
        warn(f"Wrote {report}. Open it in a browser.")
    for number, results in enumerate(ranked.values()):
        if json:
            for result in results:
                extras = history.figures(result, results) if history else {}
                say_json(result.as_json() | extras | ({"no_verdict": doubt} if doubt else {}))
            continue
        figures = results[0].diagnostics
        bound = f". No {wording.objective(figures)} below {wording.number(figures.lower_bound)}"
        if number:
            say()
        say(wording.heading(figures) + ("" if results[0].response else f"{bound} is possible."))
        say()
        say_table(wording.table(results))
        say()
        if hint := wording.unequal_jobs(results) or wording.makespan_hint(results):
            say(hint)
        if history:
            say(history.fit_line())
        say(verdict(results))


def _finishing(settings: Mapping[str, PoolSettings]) -> str | None:
    """The `load` under which jobs finish, if any pool has one."""
    loads = {own.load for own in settings.values()}
    return next((load for load in ("queue", "open") if load in loads), None)


def _chosen(
    listed: str | None, current: str | None, settings: Mapping[str, PoolSettings]
) -> list[str]:
    load, known = _finishing(settings), [*policy_names.names(), SHARED_QUEUE]
    unfit = policy_names.RESETTING if load else {SHARED_QUEUE}
    if listed is not None:
        names = [name.strip() for name in listed.split(",") if name.strip()] or [listed]
    else:
        names = [name for name in known if name not in unfit]
    names = list(dict.fromkeys([*names, current] if current else names))
    for name in names:
        if name not in known:
            hint = suggestion(name, known)
            raise InputError(f"--policies: there is no policy {quoted(name)}. {hint}")
        if name == SHARED_QUEUE and not load:
            raise InputError(f"{SHARED_QUEUE} is for jobs that finish. Add --load queue.")
        if name in unfit:
            raise InputError(
                f"--policies: {quoted(name)} resets its loads, which means nothing with "
                f'load = "{load}". Leave it out.'
            )
    return names


def _run(
    log: "OfflineLog",
    names: list[str],
    fewest: list[str],
    shuffles: int,
    noise: float,
    hide_costs: bool,
    progress: "ProgressBar",
) -> "Comparison":
    from ..offline.compare import Comparison, by_arrival, held
    from ..offline.simulation import Simulation, without_costs
    from .terminal import warn

    load, seed = _finishing(log.settings), next(iter(log.settings.values())).seed
    if not 0 <= noise <= _MOST_NOISE:
        raise InputError(f"--noise: give a number from 0 to {_MOST_NOISE}, such as 0.3.")
    if noise and not load:
        raise InputError("--noise is for simulated machines. Add --load open or --load queue.")
    if hide_costs and load != "queue":
        raise InputError("--hide-costs is for a pool that learns them. Add --load queue.")
    if shuffles and load:
        raise InputError(f"--shuffles would part jobs from their times. Leave out --load {load}.")
    log.count()
    progress.step("Comparing")
    entries = (
        held(log.read(), f"--load {load}" if load else "--shuffles") if load or shuffles else []
    )
    is_timed = any(entry.time is not None for entry in entries)
    if load == "queue" or (load and is_timed):
        arrive = "by arrival" if is_timed else "all arriving at once, since the log has no times"
        warn(f"Simulating the machines, with costs as seconds and jobs {arrive}.")
        if load == "queue" and len(entries) > _MOST_EVENTS_FOR_ALL and fewest != names:
            names = fewest
            warn(f"The log is long, so only {', '.join(names)} run. Name others with --policies.")
        comparison = Comparison(log.settings, names, log.topics)
        told = without_costs if hide_costs else None
        comparison.simulate(Simulation(by_arrival(entries), noise, seed, told), progress.track)
    else:
        if noise or names == [SHARED_QUEUE]:
            raise InputError(
                f"{'--noise' if noise else SHARED_QUEUE} needs arrival times. "
                "Name them with --arrival-column."
            )
        if load:
            warn(
                f"{log.source.name} has no arrival times, so only its own done events release "
                "loads, and the ranking is by total load. Name the times with --arrival-column."
            )
        comparison = Comparison(log.settings, [n for n in names if n != SHARED_QUEUE], log.topics)
        comparison.replay(progress.track(entries, "Comparing") if load or shuffles else log.read())
    log.account_for(comparison.first)
    comparison.shuffle(entries, shuffles, seed, progress.track)
    return comparison

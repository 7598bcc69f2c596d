"""`glbstream compare`."""

import contextlib
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from ..offline import SHARED_QUEUE
from ..settings import policy_names
from ..settings.sources import DEFAULT_FILE
from ..text import quoted, suggestion
from . import options
from .files import written
from .reading_flags import with_reading_flags

if TYPE_CHECKING:
    from .comparing.past import Finding

_MOST_NOISE = 10
# A queue pool decides event by event, so trying every policy on a longer log would be slow.
_MOST_EVENTS_FOR_ALL = 5000


def _what_if(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="What if")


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
    pool: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this pool. Default: all in the log.")
    ] = None,
    add_machine: Annotated[
        list[str] | None,
        _what_if("NEW=LIKE", "Add a machine like one in the log. May be repeated."),
    ] = None,
    without: Annotated[
        list[str] | None, _what_if("MACHINE", "Take a machine away. May be repeated.")
    ] = None,
    traffic: Annotated[float, _what_if("TIMES", "Multiply the traffic, as by 2.")] = 1.0,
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
    On a pool's own log it uses the times that were reported, and shows the log as it ran.

    Example: glbstream compare jobs.csv --shuffles 10 --report report.html
    """
    from ..offline.what_if import Change
    from ..views import pages
    from .comparing.history import HistoryLog
    from .comparing.study import Request, studies
    from .offline import OfflineLog
    from .terminal import ProgressBar, say, say_json, warn, warnings_heard

    change = Change.parse(add_machine or (), without or (), traffic)
    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(ProgressBar())
        warnings = stack.enter_context(warnings_heard())
        params = context.params | ({"policy": None} if policy == SHARED_QUEUE else {})
        log = OfflineLog("compare", params, progress)
        log.take_settings_in_force()
        if pool is not None:
            log.keep_only(pool)
        loads: set[str] = {own.load for own in log.settings.values()}
        _check(loads, shuffles, noise, hide_costs)
        chosen = _chooser(policies, policy, loads)
        history = HistoryLog(log, noise) if log.options.machine_column else None
        if report is not None:
            file = stack.enter_context(written(report, "--report", source, config or DEFAULT_FILE))
        log.count()
        progress.step("Comparing")
        request = Request(chosen, policy, change, shuffles, noise, hide_costs, progress.track)
        parts = list(studies(log, request, history))
        for study in parts:
            study.run_unchanged()
        runs = [study.unchanged.first for study in parts]
        if change and any(run.cards() for run in runs):
            change.check({name: own.fleet.names for run in runs for name, own in run.pools.items()})
            for study in parts:
                study.run_changed()
        runs = [study.compared.first for study in parts]
        log.account_for(*runs)
        doubt = log.doubt(*runs)
        progress.step("Fitting the lower bound")
        found = {name: (s, each) for s in parts for name, each in s.findings().items()}
        for _, finding in found.values():
            finding.doubt = doubt or finding.doubt
        if report is not None:
            title = log.source.name + (", as estimated from a history" if history else "")
            page = pages.report(
                title,
                {name: finding.rows for name, (_, finding) in found.items()},
                {name: each.doubt or each.verdict for name, (_, each) in found.items()},
                {name: [*each.notes, *warnings] for name, (_, each) in found.items()},
            )
            file.write(page.encode())
    if json or report == "-":
        for text in dict.fromkeys(finding.doubt for _, finding in found.values() if finding.doubt):
            warn(text)
    if report == "-":
        return
    if report is not None:
        warn(f"Wrote {report}. Open it in a browser.")
    for number, (study, finding) in enumerate(found.values()):
        if json:
            for result in finding.rows:
                extras = study.past.figures(result, finding) if study.past else {}
                extras |= {"no_verdict": finding.doubt} if finding.doubt else {}
                say_json(result.as_json() | extras)
            continue
        if number:
            say()
        _say(finding)


def _say(finding: "Finding") -> None:
    from ..views import wording
    from .terminal import say, say_table

    best = finding.policies[0]
    figures = best.diagnostics
    bound = f". No {wording.objective(figures)} below {wording.number(figures.lower_bound)}"
    say(wording.heading(figures) + ("" if best.response else f"{bound} is possible."))
    say()
    say_table(wording.table(finding.rows))
    say()
    for line in (*finding.notes, finding.doubt or finding.verdict):
        say(line)


def _check(loads: Collection[str], shuffles: int, noise: float, hide_costs: bool) -> None:
    timed = sorted(set(loads) - {"total"})
    if not 0 <= noise <= _MOST_NOISE:
        raise InputError(f"--noise: give a number from 0 to {_MOST_NOISE}, such as 0.3.")
    if noise and not timed:
        raise InputError("--noise is for simulated machines. Add --load open or --load queue.")
    if hide_costs and "queue" not in loads:
        raise InputError("--hide-costs is for a pool that learns them. Add --load queue.")
    if shuffles and timed:
        raise InputError(
            f"--shuffles would part jobs from their times. Leave out --load {timed[-1]}."
        )


def _chooser(
    listed: str | None, current: str | None, loads: Collection[str]
) -> Callable[[str, int], list[str]]:
    """Check the policies that are named. The function gives those for a load and a log's length."""
    from .terminal import warn

    def fits(name: str, load: str) -> bool:
        return name != SHARED_QUEUE if load == "total" else name not in policy_names.RESETTING

    known = [*policy_names.names(), SHARED_QUEUE]
    named = [] if listed is None else [*filter(None, map(str.strip, listed.split(",")))] or [listed]
    named += [current] if current else []
    for name in named:
        if name not in known:
            hint = suggestion(name, known)
            raise InputError(f"--policies: there is no policy {quoted(name)}. {hint}")
        if any(fits(name, load) for load in loads):
            continue
        if name == SHARED_QUEUE:
            raise InputError(f"{SHARED_QUEUE} is for jobs that finish. Add --load queue.")
        raise InputError(
            f"--policies: {quoted(name)} resets its loads, which means nothing with "
            f'load = "{max(loads)}". Leave it out.'
        )

    def chosen(load: str, events: int) -> list[str]:
        names = known if listed is None else named
        if listed is None and load == "queue" and events > _MOST_EVENTS_FOR_ALL:
            names = list(dict.fromkeys(["auto", *named, SHARED_QUEUE]))
            warn(f"The log is long, so only {' and '.join(names)} run. Add others with --policies.")
        return [name for name in dict.fromkeys(names) if fits(name, load)] or ["auto"]

    return chosen

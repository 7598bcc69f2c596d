"""`glbstream replay`."""

import codecs
import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, BinaryIO, TextIO, cast

import typer
from msgspec.structs import replace

from ..codec import output_json
from ..errors import InputError
from ..events import Assignment, Result
from ..settings.sources import DEFAULT_FILE
from . import options
from .files import written

if TYPE_CHECKING:
    from ..offline.replay import Run
from .reading_flags import with_reading_flags


@with_reading_flags
def replay(
    context: typer.Context,
    source: options.SourceArgument,
    output: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write the assignments: as CSV if the name ends in .csv, or else as JSON Lines. "
            "With -, they take the summary's place on standard output.",
        ),
    ] = None,
    results: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="With --load queue: write how each job ended, as JSON Lines."
        ),
    ] = None,
    json: options.Json = False,
    strict: options.Strict = False,
    config: options.Config = None,
    policy: options.Policy = None,
    p: options.P = None,
    epsilon: options.Epsilon = None,
    horizon: options.Horizon = None,
    max_job_load: options.MaxJobLoad = None,
    load: options.Load = None,
    machines: options.Machines = None,
    seed: options.Seed = None,
) -> None:
    """Run a log of jobs through one policy.

    Example: glbstream replay jobs.csv --p inf --output assignments.csv
    """
    from ..offline.own_choices import OwnChoices, Rehearsal, without_clocks
    from ..offline.replay import Run, best_bound
    from .offline import OfflineLog
    from .summaries import say_summary
    from .terminal import ProgressBar, say, say_json

    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(ProgressBar())
        log, write = OfflineLog("replay", context.params, progress), None
        is_queue = any(own.load == "queue" for own in log.settings.values())
        if output is not None:
            file = stack.enter_context(written(output, "--output", source, config or DEFAULT_FILE))
            write = _writer(file, as_csv=output.lower().endswith(".csv"))
        if results is not None:
            if not is_queue:
                raise InputError("--results is for a pool that sees jobs end. Add --load queue.")
            if results == output:
                raise InputError("--results and --output name the same file. Give each its own.")
            ended = stack.enter_context(
                written(results, "--results", source, config or DEFAULT_FILE)
            )
        log.count()
        progress.step("Replaying")
        rehearsal = None
        if is_queue:
            log.keep()
            rehearsal = Rehearsal(log.batches(), log.settings, log.topics)
        run = Run(without_clocks(log.settings, rehearsal.unfit if rehearsal else ()), log.topics)
        if rehearsal and rehearsal.unfit:
            outputs = OwnChoices(run, rehearsal).outputs(log.batches())
        else:
            applied = (run.apply(*batch) for batch in log.batches())
            outputs = (made for each in applied if write or results for made in each)
        for made in outputs:
            if write and isinstance(made.body, Assignment):
                write(made.body, made.packed)
            elif results and isinstance(made.body, Result):
                ended.write(output_json(made.body, made.packed) + b"\n")
        has_done = bool(log.source.contents and log.source.contents.reports)
        _tell_of_unended(run, log.source.name, has_done)
        chosen_anew = (rehearsal.unfit | rehearsal.moved) if rehearsal else set()
        untimed = _tell_of_times(run, log.source.name, chosen_anew, policy) if has_done else set()
        log.account_for(run)
        if "-" in (output, results):
            return
        progress.step("Fitting the lower bound")
        reports = [card.report(best_bound(card)) for card in run.cards().values()]
    for number, report in enumerate(reports):
        if report.flow and report.pool in untimed:
            report = replace(report, flow=replace(report.flow, wait=None, response=None))
        if json:
            say_json(report)
            continue
        if number:
            say()
        say_summary(report)


def _tell_of_unended(run: "Run", name: str, has_done: bool) -> None:
    from ..views.wording import counted
    from .terminal import warn

    queues = [pool for pool in run.pools.values() if pool.queue and pool.mode.unended]
    if not queues:
        return
    if not has_done:
        raise InputError(
            f"{name} has no done events. A queue pool hands out a job only when a machine has "
            "room, and replay takes the log's own events. To simulate the machines, use: "
            "glbstream compare --load queue"
        )
    unended = counted(sum(pool.mode.unended for pool in queues), "job")
    warn(f"At the end of {name}, {unended} had not ended.")
    if any(pool.settings.machine_timeout and not pool.counts.jobs for pool in queues):
        warn("A machine takes jobs only after a heartbeat. To do without, set machine_timeout = 0.")


def _tell_of_times(run: "Run", name: str, chosen_anew: set[str], policy: str | None) -> set[str]:
    """Say whose times the log's reports are. Returns the pools that they may not belong to."""
    from ..text import quoted
    from .terminal import warn

    pools = {pool.name for pool in run.pools.values() if pool.settings.load != "total"}
    if chosen_anew:
        warn(
            f"Pool {quoted(min(chosen_anew))} was logged under another policy, other settings or "
            "other rules, so these choices are the replay's own. Each job still ends as it did."
        )
    if pools:
        warn(
            f"Jobs end when {name} says that they did, whatever machine the replay gives them. "
            "For a policy's own response times, use: glbstream compare"
        )
    return pools if policy else chosen_anew


def _writer(file: BinaryIO, as_csv: bool) -> Callable[[Assignment, bool], object]:
    from ..traces import CsvWriter

    if not as_csv:
        return lambda assignment, packed: file.write(output_json(assignment, packed) + b"\n")
    rows = CsvWriter(cast(TextIO, codecs.getwriter("utf-8")(file)))
    return lambda assignment, _: rows.write(assignment)

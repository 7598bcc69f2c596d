"""`glbstream submit`: send a log of jobs to Kafka."""

from typing import Annotated

import typer

from glbstream import limits
from glbstream.cli import options
from glbstream.cli.reading_flags import read_options, with_reading_flags
from glbstream.errors import InputError
from glbstream.settings import PoolSettings, Settings
from glbstream.settings.topic_names import Topics

from ..common import Broker, Name


@with_reading_flags
def submit(
    context: typer.Context,
    source: options.SourceArgument,
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: Annotated[
        str | None, typer.Option(metavar="NAME", help="The pool for events that name none.")
    ] = None,
    machines: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES|N", help="Declare these machines first: names with commas, or a count."
        ),
    ] = None,
    strict: options.Strict = False,
    wait: Annotated[
        bool,
        typer.Option("--wait", help="Wait for a queue pool's results. Exit 1 unless all finished."),
    ] = False,
    print_results: Annotated[
        bool, typer.Option("--print", help="With --wait: print the results, in the jobs' order.")
    ] = False,
    lines: Annotated[
        bool, typer.Option("--lines", help="Each line is one job's payload, as text.")
    ] = False,
    kind: Annotated[
        str | None, typer.Option(metavar="NAME", help="The kind of jobs that name none.")
    ] = None,
    batch: Annotated[
        str | None, typer.Option(metavar="NAME", help="The batch of jobs that name none.")
    ] = None,
) -> None:
    """Send a log of jobs to Kafka. Exit 1 if the dispatcher refuses any.

    Example: glbstream generate gpu | glbstream submit -
    """
    from glbstream.cli.input_log import Source
    from glbstream.cli.terminal import warn
    from glbstream.views.wording import counted

    from ...telemetry.hints import hint
    from ..receipts import Standing
    from .endings import Endings
    from .lines import Lines
    from .submission import Submission

    if print_results and not wait:
        raise InputError("--print needs --wait.")
    fields = {"kind": kind, "batch": batch}
    defaults = {field: value for field, value in fields.items() if value is not None}
    for field, value in defaults.items():
        if not 0 < len(value) <= limits.NAME_CHARS:
            raise InputError(f"--{field} must have 1 to {limits.NAME_CHARS} characters.")
    settings = Settings.load(config, broker=broker, name=name, machines=machines)
    reading = read_options(context.params, settings)
    declared = PoolSettings.parse({"machines": machines}).machines if machines else ()
    if lines and (reading.wants_table or reading.format or reading.records):
        raise InputError("--lines takes each line whole, so it has no format and no columns.")
    log = Lines(source, reading) if lines else Source(source, reading, config)
    endings = Endings(print_results) if wait else None
    submission = Submission(log, pool, declared, strict, endings, defaults)
    say = warn if print_results else print
    submission.run(settings)
    words = [f"Sent {counted(submission.sent, 'event')} to {Topics(settings.name).jobs}."]
    if submission.rejected:
        words.append(f"Rejected {counted(submission.rejected, 'row')}.")
    if refused := submission.refused:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in refused.most_common())
        words.append(f"The dispatcher refused {refused.total():,}: {reasons}.")
    say(" ".join(words))
    if endings:
        say(endings.summary())
        if not print_results:
            warn(f"For the results: {hint('tail --results --no-follow')}")
            warn(f"For one job: {hint('job ID', pool or 'default')}")
    else:
        if submission.standing is not Standing.READ:
            warn(submission.standing.value)
        warn(f"For the answers: {hint('tail --no-follow')}")
    if refused or (not endings and submission.standing is not Standing.READ):
        warn(f"For refusals: {hint('tail --dead-letters --no-follow')}")
    if refused or (endings and (submission.rejected or not endings.are_all_finished)):
        raise typer.Exit(1)

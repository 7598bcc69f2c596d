"""`glbstream serve`: be a machine that runs a command, or a Python task, for each job."""

import contextlib
import shlex
import socket
from typing import Annotated

import typer

from glbstream import limits
from glbstream.cli import options
from glbstream.errors import InputError
from glbstream.settings import Settings
from glbstream.text import quoted

from .common import Broker, Name


def serve(
    command: Annotated[
        list[str] | None,
        typer.Argument(metavar="-- COMMAND...", help="The program, and its arguments."),
    ] = None,
    app: Annotated[
        str | None,
        typer.Option(metavar="MODULE:NAME", help="Run these Python tasks, and no command."),
    ] = None,
    threads: Annotated[
        bool,
        typer.Option("--threads", help="Run the tasks in this process, not one for each slot."),
    ] = False,
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    machine: Annotated[
        str | None, typer.Option(metavar="NAME", help="This machine's name. Default: the host's.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="NAME", help="Its group of like machines.")
    ] = None,
    slots: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=limits.SLOTS,
            metavar="N",
            help="How many jobs run at once. Default: 1 or, with --has, as many as fit, "
            "which for --app's processes is one for each core or card.",
        ),
    ] = None,
    has: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=AMOUNT,...",
            help="Resources, beside or in place of the cpu, memory and gpu that it finds.",
        ),
    ] = None,
    zone: Annotated[str | None, typer.Option(metavar="NAME", help="Its rack or site.")] = None,
    kinds: Annotated[
        list[str] | None, typer.Option(metavar="KIND,...", help="Run only jobs of these kinds.")
    ] = None,
    runs: Annotated[
        list[str] | None,
        typer.Option("--run", metavar="KIND=COMMAND", help="One kind's command. Repeatable."),
    ] = None,
    pool: Annotated[
        str | None, typer.Option(metavar="NAME", help="The pool. Default: the app's, or default.")
    ] = None,
    grace: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="How long jobs may run after SIGTERM.")
    ] = 25.0,
    final_exit: Annotated[
        list[int] | None,
        typer.Option(metavar="CODE", help="An exit code that fails a job for good. Repeatable."),
    ] = None,
    probe: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Answer /readyz here. Default: nowhere."),
    ] = None,
    no_logs: Annotated[bool, typer.Option("--no-logs", help="Send none of jobs' logs.")] = False,
) -> None:
    """Be a machine of a queue pool, and run a command or a Python task for each job.

    The payload is JSON on standard input. Exit 0 finishes the job, with the output as its result.

    Example: glbstream serve --machine gpu-0 --slots 2 -- ./transcode.sh
    """
    import asyncio
    import logging
    import signal

    from ..client.serving.command import Command
    from ..client.serving.host.declaration import declaration, find_has, memory_of
    from ..client.serving.on_kafka import STOP_SECONDS, Serving
    from ..client.serving.probe import answering_probes
    from ..client.serving.processes import Processes, allow_files_for
    from ..client.serving.slots import Handler, Runner
    from ..log.tasks import cancel
    from ..tasks.loading import kinds_of, load_app
    from ..tasks.logs import copy_logging_to_jobs
    from ..tasks.slots.runner import ProcessRunner
    from ..tasks.threads import InThreads
    from ..telemetry import logger

    if bool(app) == bool(command or runs):
        raise InputError("Give either a command, as in: -- ./run.sh, or tasks: --app tasks:app")
    if (threads and not app) or (final_exit and app):
        raise InputError("--threads is for --app, and --final-exit is for a command.")
    given = {"config": config and config.absolute(), "broker": broker, "name": name}
    flags = {flag: str(value) for flag, value in given.items() if value is not None}
    tasks = load_app(app, flags) if app else None
    settings = tasks.settings() if tasks else Settings.load(config, broker=broker, name=name)
    if pool is None:
        pool = tasks.pool if tasks else "default"
    own_name = socket.gethostname() if machine is None else machine
    by_kind = {kind: _words(line) for kind, line in _pairs("--run", "KIND=COMMAND", runs).items()}
    able = kinds_of(tasks) if tasks else list(by_kind)
    logger.configure()
    event = declaration(
        own_name,
        pool=pool,
        group=group,
        slots=slots,
        has=_pairs("--has", "NAME=AMOUNT", _listed(has)),
        kinds=_listed(kinds) if command else _kinds_among(able, _listed(kinds)),
        zone=zone,
        found=find_has(),
        keeps_processes=bool(app) and not threads,
    )

    processes = Processes(STOP_SECONDS, memory_of(event))
    allow_files_for(slots := event.slots or 1)

    async def run(handler: Handler | Runner) -> None:
        serving = Serving(settings, event, handler, grace)
        serving.instance.notes.keeps_logs = not no_logs
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, serving.stop)
        with answering_probes(probe, serving.instance):
            reaping = asyncio.create_task(processes.reap_orphans())
            try:
                await serving.run()
            finally:
                await cancel(reaping)

    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # We say why we wait.
    with processes, contextlib.ExitStack() as closing:
        if not (app and tasks):
            asyncio.run(run(Command(processes, command or (), final_exit or (), by_kind)))
        elif threads:
            copy_logging_to_jobs()
            asyncio.run(run(InThreads(tasks)))
        else:
            asyncio.run(run(closing.enter_context(ProcessRunner(processes, app, flags, event))))


def _listed(values: list[str] | None) -> list[str] | None:
    """The items of a flag that takes commas, and may be repeated."""
    return [item.strip() for value in values for item in value.split(",")] if values else None


def _pairs(flag: str, form: str, items: list[str] | None) -> dict[str, str]:
    found = {}
    for item in items or ():
        name, _, value = map(str.strip, item.partition("="))
        if not (name and value):
            raise InputError(f"{flag} takes {form}, and {quoted(item)} is not that.")
        if name in found:
            raise InputError(f"{flag} gives {quoted(name)} twice.")
        found[name] = value
    return found


def _words(line: str) -> list[str]:
    try:
        return shlex.split(line)
    except ValueError as error:
        raise InputError(f"--run cannot split {quoted(line)} into words. {error}.") from None


def _kinds_among(able: list[str], asked: list[str] | None) -> list[str]:
    """The kinds to declare, for a machine that can run only some."""
    for kind in asked or ():
        if kind not in able:
            raise InputError(f"--kinds names {quoted(kind)}, but nothing here runs that kind.")
    return asked or able

"""`glbstream serve`: be a machine that runs a command for each job."""

import socket
from typing import Annotated

import typer
from msgspec import UNSET

from glbstream import limits
from glbstream.cli import options
from glbstream.events import Machine
from glbstream.settings import Settings

from .common import Broker, Name, Pool


def serve(
    command: Annotated[
        list[str],
        typer.Argument(metavar="-- COMMAND...", help="The program, and its arguments."),
    ],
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
        int, typer.Option(min=1, max=limits.SLOTS, metavar="N", help="How many jobs run at once.")
    ] = 1,
    pool: Pool = "default",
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
) -> None:
    """Be a machine of a queue pool, and run a command for each job.

    The payload is JSON on standard input. Exit 0 finishes the job, with the output as its result.

    Example: glbstream serve --machine gpu-0 --slots 2 -- ./transcode.sh
    """
    import asyncio
    import logging
    import signal

    from ..client.serving.command import Command
    from ..client.serving.on_kafka import STOP_SECONDS, Serving
    from ..client.serving.probe import answering_probes
    from ..client.serving.processes import Processes, allow_files_for
    from ..log.tasks import cancel
    from ..telemetry import logger

    settings = Settings.load(config, broker=broker, name=name)
    own_name = socket.gethostname() if machine is None else machine
    event = Machine(own_name, UNSET if group is None else group, pool=pool, slots=slots)

    processes = Processes(STOP_SECONDS)
    handler = Command(processes, command, final_exit or ())
    allow_files_for(slots)

    async def run() -> None:
        serving = Serving(settings, event, handler, grace)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, serving.stop)
        with answering_probes(probe, serving.instance):
            reaping = asyncio.create_task(processes.reap_orphans())
            try:
                await serving.run()
            finally:
                await cancel(reaping)

    logger.configure()
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # We say why we wait.
    with processes:
        asyncio.run(run())

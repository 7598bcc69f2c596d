"""`glbstream worker` runs the dispatcher and the monitor, and `glbstream up` a broker as well."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from glbstream.cli import options
from glbstream.errors import GlbstreamError
from glbstream.settings import Settings

from .common import Broker, Name

Role = Annotated[Literal["all", "dispatch", "monitor"], typer.Option(help="Which agents to run.")]
Listen = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        help='For health, metrics and the dashboard; "" for none. Default: 127.0.0.1:6066.',
    ),
]
AcceptLoss = Annotated[
    bool, typer.Option("--accept-loss", help="Go on although state or unread jobs were deleted.")
]
Horizon = Annotated[
    str | None, options.pool_option("N", "The jobs in each epoch. Default: 1,024, and doubling.")
]
Machines = Annotated[
    str | None,
    options.pool_option("NAMES|N", "Names with commas, or a count. Default: those in the events."),
]

# The flags that each set the setting of the same name.
_SETTINGS = (
    *("broker", "name", "listen", "load"),
    *("policy", "p", "epsilon", "horizon", "max_job_load", "machines"),
)


def worker(
    context: typer.Context,
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    role: Role = "all",
    listen: Listen = None,
    accept_loss: AcceptLoss = False,
    load: options.Load = None,
    policy: options.Policy = None,
    p: options.P = None,
    epsilon: options.Epsilon = None,
    horizon: Horizon = None,
    max_job_load: options.MaxJobLoad = None,
    machines: Machines = None,
) -> None:
    """Run the dispatcher and the monitor, on a Kafka that you have.

    Example: glbstream worker --broker localhost:9092
    """
    settings = _settings(context.params)
    from ..worker.process import run

    run(settings, role)


def up(
    context: typer.Context,
    data: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the broker keeps its data.")
    ] = Path(".glbstream"),
    no_worker: Annotated[bool, typer.Option("--no-worker", help="Run the broker alone.")] = False,
    config: options.Config = None,
    broker: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="On loopback only. Default: localhost:9092."),
    ] = None,
    name: Name = None,
    role: Role = "all",
    listen: Listen = None,
    accept_loss: AcceptLoss = False,
    load: options.Load = None,
    policy: options.Policy = None,
    p: options.P = None,
    epsilon: options.Epsilon = None,
    horizon: Horizon = None,
    max_job_load: options.MaxJobLoad = None,
    machines: Machines = None,
) -> None:
    """Run a Kafka broker and a worker on this machine, until Ctrl-C.

    Example: glbstream up --policy simultaneous --horizon 10000
    """
    if os.name != "posix":
        raise GlbstreamError("`glbstream up` needs Linux or macOS. On Windows, run it in WSL.")
    from glbstream.cli.terminal import warn

    from ..local.stack import Stack, until_interrupted

    settings = _settings({**context.params, "listen": "" if no_worker else listen})
    with until_interrupted(), Stack(data, settings) as stack:
        stack.start_broker()
        warn(f"Kafka is at {settings.broker}, with its data in {data}.")
        if not no_worker:
            stack.start_worker(_worker_flags(context.params))
        if settings.listen:
            warn(f"Ready. The dashboard is at http://{settings.listen}/")
        warn("Ctrl-C stops it, and the next start carries on from there.")
        while True:
            stack.check()
            time.sleep(0.2)


def _settings(params: Mapping[str, Any]) -> Settings:
    flags = {key: params[key] for key in _SETTINGS}
    return Settings.load(params["config"], **flags, accept_loss=params["accept_loss"] or None)


def _worker_flags(params: Mapping[str, Any]) -> list[str]:
    given = [key for key in ("config", "role", *_SETTINGS) if params[key] is not None]
    flags = [f"--{key.replace('_', '-')}={params[key]}" for key in given]
    return [*flags, "--accept-loss"] if params["accept_loss"] else flags

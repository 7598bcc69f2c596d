"""The flags that several commands share, and what they mean.

A command declares a parameter with each type below, named as the setting that it sets, and passes
its context's `params` to the function here. The flags for reading a log are in `reading_flags`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from ..settings import Settings, sources


def pool_option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="The pool")


SourceArgument = Annotated[
    str,
    typer.Argument(
        metavar="FILE", help="A log of jobs, - for standard input, or kafka://HOST:PORT/TOPIC."
    ),
]
Config = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The settings. Default: glbstream.toml, if there is one."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 2 if any row is rejected.")]

# These are strings so that the settings check them, in the same words as for a file.
Policy = Annotated[
    str | None, pool_option("NAME", "The policy, such as auto, greedy or simultaneous.")
]
P = Annotated[
    str | None, pool_option("P", "The norm: 2 (default) or more, or inf for makespan.", "--p")
]
Epsilon = Annotated[
    str | None, pool_option("E", "The paper's ε, above 0 and at most 1. Default: 0.1.")
]
Horizon = Annotated[
    str | None,
    pool_option(
        "N", "The number of jobs. Default: counted. With none, nothing is counted, as when live."
    ),
]
MaxJobLoad = Annotated[str | None, pool_option("LOAD", "The largest load that one job can offer.")]
Load = Annotated[
    str | None,
    pool_option(
        "total|open|queue", "With open, a finished job's load is released. A queue holds jobs."
    ),
]
Machines = Annotated[
    str | None,
    pool_option(
        "NAMES|N",
        "Names with commas, or a count, with any sizes: 4:cpu=32:gpu=2. Default: those in the log.",
    ),
]
Seed = Annotated[str | None, pool_option("N", "Seeds all that is drawn at random. Default: 0.")]

_POOL_FLAGS = ("policy", "p", "epsilon", "horizon", "max_job_load", "load", "machines", "seed")


def offline_settings(params: Mapping[str, Any]) -> tuple[Settings, set[str]]:
    """The settings for a log, which may name any pool, and the pools whose horizon is "none"."""
    flags = {key: params.get(key) for key in _POOL_FLAGS}
    table, where = sources.merged(params["config"], flags, Settings.__annotations__, any_pool=True)
    live = {name for name, pool in table["pools"].items() if pool.get("horizon", 0) is None}
    return Settings.parse(table, where), live


def pool_flags(params: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that the flags give every pool, as plain values."""
    flags = {key: params[key] for key in _POOL_FLAGS if params.get(key) is not None}
    table, _ = sources.merged(params["config"], flags, Settings.__annotations__, any_pool=True)
    return {key: pool[key] for pool in table["pools"].values() for key in flags}

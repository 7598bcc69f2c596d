"""The `glbstream` command. Each subcommand imports what it needs when it runs."""

import io
import os
import sys
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from ..errors import GlbstreamError, InputError
from ..text import printable
from . import compare, demo, generate, replay


def build() -> typer.Typer:
    app = typer.Typer(
        help="Dispatch jobs to unequal machines, with a proven bound on the balance.",
        epilog="Start with: glbstream demo, or for the real thing: glbstream up",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for command in (demo.demo, replay.replay, compare.compare, generate.generate):
        app.command()(command)
    # The Kafka commands are mounted this way because nothing in here may import them.
    for entry in entry_points(group="glbstream.commands"):
        app.add_typer(entry.load())
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"glbstream {version('glbstream')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name need not fit the locale.
    try:
        build()(prog_name="glbstream")
    except GlbstreamError as error:
        lines = "\n".join(map(printable, str(error).split("\n")))
        print(f"glbstream: {lines}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(f"glbstream: {printable(str(error))}", file=sys.stderr)
        sys.exit(1)

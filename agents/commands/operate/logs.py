"""`glbstream logs`: print a job's output."""

import re
import sys
from contextlib import aclosing
from typing import TYPE_CHECKING, Annotated

import typer

from glbstream.cli import options
from glbstream.cli.terminal import say_json, warn
from glbstream.settings import Settings
from glbstream.text import harmless, quoted

from ..common import Broker, Name, ids_meant
from . import common

if TYPE_CHECKING:
    from ...index import Index
    from ...kafka.broker_log import KafkaLog
    from ...log.notes import LogEntry

_FULL = "The log has reached its limit. Its last lines will come when the attempt ends."


def logs(
    id: Annotated[str, typer.Argument(metavar="ID", help="The job's id.")],
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: common.AnyPool = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on until the job has ended.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Print a job's log: a command's standard error, or what a task or a handler logged.

    Example: glbstream logs a1 --follow
    """
    from ...client.operations.logs import entries
    from ...index import Selector

    settings = Settings.load(config, broker=broker, name=name)
    selector, printer = Selector.of(ids_meant(id), pool=pool), _Printer()

    async def run(log: "KafkaLog", index: "Index") -> None:
        async with aclosing(entries(log, index, selector, follow, warn)) as source:
            async for entry in source:
                say_json(entry) if as_json else printer.show(entry)

    common.on_index(settings, run)
    printer.end_line()
    if not (as_json or printer.attempt):
        warn("It has logged nothing, or its log is no longer kept.")


class _Printer:
    """The log goes to standard output, and the heading of each attempt to standard error."""

    def __init__(self) -> None:
        self.attempt: tuple[str, int] | None = None
        self._is_in_line = False

    def show(self, entry: "LogEntry") -> None:
        if self.attempt != (entry.pool, entry.seq):
            self.attempt = entry.pool, entry.seq
            self.end_line()
            where = "" if entry.pool == "default" else f", in the pool {quoted(entry.pool)}"
            warn(f"Attempt {entry.attempt} on {entry.machine}{where}:")
        if entry.dropped or entry.full:
            self.end_line()
            what = _FULL if entry.full else f"{entry.dropped:,} bytes were dropped here."
            self._write(f"[glbstream: {what}]\n")
        # A carriage return would let one line overwrite another.
        self._write(harmless(re.sub("\r\n?", "\n", entry.text)))

    def end_line(self) -> None:
        if self._is_in_line:
            self._write("\n")

    def _write(self, text: str) -> None:
        if text:
            self._is_in_line = not text.endswith("\n")
            sys.stdout.buffer.write(text.encode(sys.stdout.encoding, "backslashreplace"))
            sys.stdout.buffer.flush()

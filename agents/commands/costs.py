"""`glbstream costs`: show what a queue pool has learned of its jobs' times."""

from typing import TYPE_CHECKING

import msgspec

from glbstream.cli import options
from glbstream.cli.terminal import say, say_json, say_table
from glbstream.errors import InputError
from glbstream.settings import Settings
from glbstream.text import quoted

from .common import Broker, Name, Pool, on_kafka

if TYPE_CHECKING:
    from glbstream.engine.learning.estimates import Estimate, Estimates
    from glbstream.engine.pool import PoolCore

_ROWS, _JSON_ROWS, _SLOW_NAMED = 200, 100_000, 20


def costs(
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: Pool = "default",
    as_json: options.Json = False,
) -> None:
    """Show how long a queue pool expects each kind of job to take on each machine.

    Example: glbstream costs --pool video
    """
    from ..partition.store import stored_pool

    settings = Settings.load(config, broker=broker, name=name)
    show(on_kafka(settings, lambda log: stored_pool(log, pool)), as_json)


def show(pool: "PoolCore", as_json: bool) -> None:
    if pool.queue is None:
        raise InputError(
            f'The pool {quoted(pool.name)} has load = "{pool.settings.load}", and only a queue '
            'pool learns costs. Set load = "queue" for it.'
        )
    most = _JSON_ROWS if as_json else _ROWS
    found = pool.queue.view.estimates(most + 1)
    is_cut, found = len(found.rows) > most, msgspec.structs.replace(found, rows=found.rows[:most])
    if as_json:
        about = {"pool": pool.name, "learn": pool.settings.learn, "complete": not is_cut}
        say_json(about | msgspec.to_builtins(found))
        return
    if not pool.settings.learn:
        say("The pool has learn = false, so it takes its jobs' costs as seconds.")
    if found.rows:
        _say_estimates(pool.name, found)
    elif pool.settings.learn:
        say(f"Pool {pool.name} has learned nothing yet. It learns from each job that finishes.")
    if is_cut:
        say(f"These are the first {most} rows, for the commonest kinds. --json has more.")


def _say_estimates(pool: str, found: "Estimates") -> None:
    from glbstream.views.health import share
    from glbstream.views.learned import slow_machines
    from glbstream.views.wording import counted, number

    error = (
        "" if found.error is None else f" Its estimates are usually off by {share(found.error)}."
    )
    say(f"Pool {pool} has learned from {counted(found.samples, 'job')}.{error}")
    say()
    rows = [
        [row.label, row.on, "fails", f"{row.samples:,}", "-"]
        if row.is_failing
        else [row.label, row.on, number(row.seconds), f"{row.samples:,}", share(row.error)]
        for row in found.rows
    ]
    say_table([["kind", "on", "seconds", "samples", "usual error"], *rows], "<<")
    say()
    say("A kind's seconds are for the same job everywhere, which is one of its usual size.")
    if not all(row.samples for row in found.rows):
        say("With no samples, they are a guess from the other kinds and machines.")
    if slow := slow_machines(found.slow, _SLOW_NAMED):
        say(slow)
    _say_kinds(found.rows)


def _say_kinds(rows: "list[Estimate]") -> None:
    """Shows nothing while every kind's time is in proportion to its size, and none has run warm."""
    from glbstream.views.wording import number

    kinds = {row.label: row for row in rows}
    if all(abs(row.power - 1) < 0.05 and row.warm is None for row in kinds.values()):
        return
    table = [["kind", "usual size", "time grows as", "time when warm"]]
    for label, row in kinds.items():
        warm = "-" if row.warm is None else f"{row.warm:.0%}"
        table.append([label, number(row.size), f"size^{row.power:.2f}", warm])
    say()
    say_table(table)

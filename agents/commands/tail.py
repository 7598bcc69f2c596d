"""`glbstream tail`: assignments, results, dead letters or diagnostics as JSON Lines."""

import base64
import sys
from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import aclosing
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
import typer

from glbstream import codec
from glbstream.cli import options
from glbstream.codec.nesting import is_msgpack
from glbstream.errors import GlbstreamError, InputError
from glbstream.settings import Settings
from glbstream.text import harmless_json

from ..telemetry.hints import hint
from .common import Broker, Name, on_kafka

if TYPE_CHECKING:
    from ..kafka.broker_log import KafkaLog
    from ..log.columns import Record
    from ..log.protocol import Log


def tail(
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    dead_letters: Annotated[
        bool, typer.Option("--dead-letters", help="Show dead letters instead.")
    ] = False,
    results: Annotated[
        bool, typer.Option("--results", help="Show the queue pools' results instead.")
    ] = False,
    diagnostics: Annotated[
        bool, typer.Option("--diagnostics", help="Show the monitor's reports instead.")
    ] = False,
    pool: Annotated[str | None, typer.Option(metavar="NAME", help="Show only this pool.")] = None,
    from_start: Annotated[
        bool, typer.Option("--from-start", help="Begin with the oldest that is kept.")
    ] = False,
    follow: Annotated[
        bool, typer.Option(help="Wait for more. Without it, show all that is kept.")
    ] = True,
    limit: Annotated[int | None, typer.Option(min=1, help="Stop after this many.")] = None,
) -> None:
    """Follow the assignments, results, dead letters or diagnostics, as JSON Lines.

    Example: glbstream tail --from-start --no-follow
    """
    if results + dead_letters + diagnostics > 1:
        raise InputError("Give only one of --results, --dead-letters and --diagnostics.")

    async def show(log: "KafkaLog") -> None:
        topics = log.topics
        topic = topics.dead_letters if dead_letters else topics.assignments
        if diagnostics:
            topic = topics.diagnostics
        if results and (topic := topics.results) not in await log.admin.partitions():
            raise GlbstreamError(
                f"There is no topic {topic}. Only a queue pool has results: start "
                f"`{hint('worker --load queue')}`, or check --name and the ACLs."
            )
        await log.find(topic)
        left = limit
        async with aclosing(chunks(log, topic, from_start or not follow, follow, pool)) as output:
            async for lines in output:
                sys.stdout.buffer.write(
                    harmless_json(b"".join(line + b"\n" for line in lines[:left]))
                )
                sys.stdout.buffer.flush()
                if left is not None and (left := left - len(lines)) <= 0:
                    return

    on_kafka(Settings.load(config, broker=broker, name=name), show)


async def chunks(
    log: "Log", topic: str, from_start: bool, follow: bool, pool: str | None = None
) -> AsyncGenerator[list[bytes], None]:
    from ..log.outputs import home
    from ..log.protocol import scan

    is_dead = topic == log.topics.dead_letters
    render = _dead_letters if is_dead else _values
    # A refused event stays on the partition that it was sent to, which may not be its pool's.
    partitions = range(log.partitions) if pool is None or is_dead else [home(pool, log.partitions)]
    ends = {p: (await log.bounds(topic, p))[1] for p in partitions}
    for partition in ends if from_start else ():
        async for records in scan(log, topic, partition, stop=ends[partition]):
            yield list(render(records, pool))
    if follow:
        async with aclosing(await log.reader(topic, ends)) as reader:
            while True:
                for fetched in await reader.read(timeout=60):
                    yield list(render(fetched.records(), pool))


class _OfPool(msgspec.Struct):
    pool: str = "default"


def _is_of(pool: str | None, value: bytes) -> bool:
    """Whether a record names the pool. One that cannot be read belongs to none."""
    decode = msgspec.msgpack.decode if is_msgpack(value) else msgspec.json.decode
    try:
        return pool is None or decode(value, type=_OfPool).pool == pool
    except (msgspec.MsgspecError, ValueError, RecursionError):
        return False


def _values(records: Sequence["Record"], pool: str | None) -> Iterator[bytes]:
    for value in (record.value or b"" for record in records):
        if _is_of(pool, value):
            yield (
                codec.msgpack_to_json(value)
                if is_msgpack(value)
                else value.translate(None, b"\r\n")
            )


def _dead_letters(records: Sequence["Record"], pool: str | None) -> Iterator[bytes]:
    from ..log.outputs import DeadLetter

    for letter in map(DeadLetter.of, records):
        if not _is_of(pool, letter.value or b""):
            continue
        fields: dict[str, Any] = dict(vars(letter))
        if letter.cause is None:
            del fields["cause"]
        for name in ("key", "value"):
            data = fields.pop(name)
            try:
                fields[name] = None if data is None else data.decode()
            except UnicodeDecodeError:
                fields[f"{name}_base64"] = base64.b64encode(data).decode()
        yield codec.encode_json(fields)

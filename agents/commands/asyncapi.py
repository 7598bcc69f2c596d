"""The AsyncAPI document, made from the event types.

To renew the published copy:
    python -m glbstream.agents.commands.asyncapi > docs/reference/asyncapi.json
"""

import json
from importlib.metadata import version
from itertools import combinations
from typing import Any, get_args

import msgspec

from glbstream import limits
from glbstream.diagnostics import Diagnostics
from glbstream.events import Assignment, Event, Order, Reason, Result
from glbstream.status import JobStatus

from ..log.notes import LogEntry, ProgressNote, StatusPage

_SCHEMAS = "#/components/schemas/"


class Statuses(StatusPage[JobStatus]):
    __doc__ = StatusPage.__doc__


_TYPES = (
    *get_args(Event),
    Assignment,
    Result,
    Order,
    Diagnostics,
    Statuses,
    ProgressNote,
    LogEntry,
)
_EVENTS = f"One JSON or MessagePack map, of at most {limits.EVENT_BYTES:,} bytes."
# Each topic's action, as a worker sees it, its messages, and its description.
_TOPICS = {
    "jobs": (
        "receive",
        [kind.__name__ for kind in get_args(Event)],
        f"{_EVENTS} Any key works. The pool's name, partitioned by murmur2, saves a hop.",
    ),
    "assignments": (
        "send",
        ["Assignment"],
        "One for each accepted job, or in a queue pool for each attempt. It is keyed by the job's "
        "id, and has its encoding and its headers.",
    ),
    "results": (
        "send",
        ["Result"],
        "One for each job of a queue pool, keyed by its id, with its encoding and its headers.",
    ),
    "work": (
        "send",
        ["Order"],
        "What queue pools tell their machines, keyed by the machine's name and partitioned by "
        "murmur2. A process reads its partition from the end, and then sends a Heartbeat. An order "
        "to run a job has the job's encoding and headers.",
    ),
    "dead-letters": (
        "send",
        ["DeadLetter"],
        "Each record that could not be used, with its own key, value and headers.",
    ),
    "diagnostics": (
        "send",
        ["Diagnostics"],
        "Keyed by pool, about once a second while the pool changes.",
    ),
    "status": (
        "send",
        ["Statuses"],
        "The queue pools' jobs whose states have changed, on the pool's partition, with no key.",
    ),
    "progress": (
        "receive",
        ["ProgressNote"],
        "From machines, on the pool's partition, keyed by the job's offset as text.",
    ),
    "logs": (
        "receive",
        ["LogEntry"],
        "From machines, for clients. It is keyed by the job's id, and partitioned by murmur2.",
    ),
}


def document() -> dict[str, Any]:
    messages: dict[str, Any] = {
        kind.__name__: {"payload": {"$ref": _SCHEMAS + kind.__name__}} for kind in _TYPES
    }
    messages["DeadLetter"] = {
        "contentType": "application/octet-stream",
        "headers": {"$ref": _SCHEMAS + "DeadLetterHeaders"},
    }
    prefix = {"name": {"description": "The `name` setting.", "default": "glb"}}
    channels, operations = {}, {}
    for topic, (action, names, description) in _TOPICS.items():
        channels[topic] = {
            "address": f"{{name}}.{topic}",
            "description": description,
            "parameters": prefix,
            "messages": {name: {"$ref": f"#/components/messages/{name}"} for name in names},
        }
        channel = {"$ref": f"#/channels/{topic}"}
        operations[f"{action}-{topic}"] = {"action": action, "channel": channel}
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "glbstream",
            "version": version("glbstream"),
            "description": "A worker's topics. Read them with isolation.level=read_committed.",
        },
        "defaultContentType": "application/json",
        "servers": {"local": {"host": "localhost:9092", "protocol": "kafka"}},
        "channels": channels,
        "operations": operations,
        "components": {"messages": messages, "schemas": _schemas()},
    }


def _schemas() -> dict[str, Any]:
    _, schemas = msgspec.json.schema_components(_TYPES, ref_template=_SCHEMAS + "{name}")
    # The rules that a job's annotations cannot state.
    job = schemas["Job"]
    job["properties"]["type"] = {"enum": ["job"], "default": "job"}
    job["properties"]["id"] |= {"minimum": -(2**63), "maximum": 2**64 - 1}
    given = {"not": {"type": "null"}}
    job["not"] = {
        "anyOf": [
            {"required": list(pair), "properties": dict.fromkeys(pair, given)}
            for pair in combinations(("cost", "costs", "options"), 2)
        ]
    }
    # AsyncAPI's draft of JSON Schema has no `prefixItems`.
    for span in schemas["Spans"]["properties"].values():
        span["items"] = span.pop("prefixItems")[0]
    return schemas | {"DeadLetterHeaders": _dead_letter_headers()}


def _dead_letter_headers() -> dict[str, Any]:
    digits = {"type": "string", "pattern": "^[0-9]+$"}
    always = {
        "glb.error.reason": {"enum": list(get_args(Reason))},
        "glb.error.message": {"type": "string", "description": "What was wrong, and the fix."},
        "glb.error.topic": {"type": "string"},
        "glb.error.partition": digits,
        "glb.error.offset": digits,
    }
    truncated = digits | {"description": "The record's size, if it was too large to keep whole."}
    cause = digits | {"description": "For a failed job, the offset of the event that ended it."}
    return {
        "description": "Each header is UTF-8 text.",
        "type": "object",
        "properties": always | {"glb.error.truncated": truncated, "glb.error.cause": cause},
        "required": list(always),
    }


if __name__ == "__main__":
    print(json.dumps(document(), indent=2))

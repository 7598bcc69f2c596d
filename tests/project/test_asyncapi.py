"""The AsyncAPI document against the official schema, the decoder and what the agents publish."""

import json
import subprocess
import tarfile

import pytest
from jsonschema import Draft7Validator

from glbstream import codec
from glbstream.agents.commands.asyncapi import document
from glbstream.agents.testing import Harness
from glbstream.events import Rejection
from glbstream.settings.topic_names import Topics
from glbstream.workloads.generators import KINDS

from ..conftest import ROOT, tool

PUBLISHED = json.loads((ROOT / "docs/reference/asyncapi.json").read_text())


def resolved(reference):
    found = PUBLISHED
    for step in reference["$ref"].split("/")[1:]:
        found = found[step]
    return found


def matches(channel, value, part="payload"):
    """The names of the channel's messages that allow this value."""
    components = {"components": PUBLISHED["components"]}
    return [
        name
        for name, message in PUBLISHED["channels"][channel]["messages"].items()
        if Draft7Validator(resolved(message)[part] | components).is_valid(value)
    ]


def test_the_document_is_current():
    assert document() == PUBLISHED, (
        "Run: python -m glbstream.agents.commands.asyncapi > docs/reference/asyncapi.json"
    )


def test_the_document_passes_the_official_schema(tmp_path):
    fetch = [tool("npm", "npm"), "pack", "--silent", "--prefer-offline", "@asyncapi/specs@6.11.1"]
    subprocess.run(fetch, cwd=tmp_path, check=True, timeout=180)
    with tarfile.open(next(tmp_path.glob("*.tgz"))) as package:
        schema = package.extractfile(f"package/schemas/{PUBLISHED['asyncapi']}-without-$id.json")
        official = Draft7Validator(json.load(schema))
    official.validate(PUBLISHED)
    assert not official.is_valid(PUBLISHED | {"components": {"schemas": {"Job": {"type": "map"}}}})


def test_each_operation_leads_to_one_of_our_topics():
    channels = [resolved(operation["channel"]) for operation in PUBLISHED["operations"].values()]
    topics = Topics("glb")
    assert [channel["address"].format(name="glb") for channel in channels] == [
        topics.jobs,
        topics.assignments,
        topics.results,
        topics.work,
        topics.dead_letters,
        topics.diagnostics,
        *topics.optional(),
    ]


@pytest.mark.parametrize(
    "event",
    [
        {"id": "a", "cost": 0},
        {"id": 2**64 - 1, "cost": 1e18, "type": "job", "unknown": [1]},
        {"id": "a" * 1024, "cost": None, "costs": {"a": 1}, "payload": {"x": [None]}},
        {"id": -(2**63), "options": [{"a": 1, "b": 2}, {"c": 3}], "pool": "p" * 200},
        {"id": "a"},
        {"id": "a", "cost": None, "kind": "4k", "priority": -5, "delay": 1, "timeout": 2},
        {"type": "done", "id": 1, "seq": 0, "seconds": 0.5, "error": "why", "retry": False},
        {"type": "cancel", "id": "a"},
        {"type": "heartbeat", "name": "m", "instance": "i", "holding": [1]},
        {"type": "leave", "name": "m", "instance": "i", "unstarted": []},
        {"type": "tick"},
        {"type": "done", "id": 1},
        {"type": "done", "id": 1, "cost": 2},
        {"type": "machine", "name": "m", "group": None, "speed": 1e-9, "state": "draining"},
    ],
)
def test_a_good_event_is_the_same_message_to_the_schema_and_the_decoder(event):
    (name,) = matches("jobs", event)
    for packed in (False, True):
        assert type(codec.decode(codec.encode(event, packed))).__name__.endswith(name)


@pytest.mark.parametrize(
    "event",
    [
        {"id": "a", "cost": 1, "costs": {"a": 1}},
        {"id": "a", "cost": 1, "costs": {"a": 1}, "options": [{"a": 1}]},
        {"cost": 1},
        *({"id": id, "cost": 1} for id in ("", "a" * 1025, 1.5, True, 2**64, -(2**63) - 1)),
        *({"id": "a", "cost": cost} for cost in (-1, 2e18, "1", True)),
        *({"id": "a", "costs": costs} for costs in ({}, {"a": -1}, {"a": None}, [1])),
        *({"id": "a", "options": options} for options in ([], [{}], {"a": 1})),
        *({"id": "a", "cost": 1, "pool": pool} for pool in ("", "p" * 201)),
        {"type": "task", "id": "a", "cost": 1},
        {"type": "done"},
        {"name": "m"},
        {"type": "heartbeat", "name": "m"},
        {"type": "leave", "name": "m", "instance": "i", "unstarted": [-1]},
        {"type": "machine", "name": "m", "speed": 0},
        {"type": "machine", "name": "m", "state": "asleep"},
        [{"id": "a", "cost": 1}],
    ],
)
def test_a_bad_event_fails_the_schema_and_the_decoder(event):
    assert matches("jobs", event) == []
    assert isinstance(codec.decode(json.dumps(event).encode()), Rejection)


@pytest.mark.parametrize(
    ("kind", "pool"),
    [
        ("gpu", {"policy": "simultaneous", "horizon": 60}),
        ("gangs", {"policy": "greedy", "p": "inf", "load": "open"}),
    ],
)
async def test_what_the_agents_read_and_write_matches_the_document(kind, pool):
    async with Harness(**pool) as harness:
        await harness.send(*KINDS[kind](jobs=60), {"type": "done", "id": "j0"})
        await harness.diagnostics()

        async def records(channel):
            return await harness._records(f"glb.{channel}")

        for channel in ("jobs", "assignments", "diagnostics"):
            values = [json.loads(record.value) for record in await records(channel)]
            assert {len(matches(channel, value)) for value in values} == {1}
            assert matches(channel, values[-1] | {"pool": 7}) == []

        await harness.send(b"garbage", b"x" * 999_000, {"id": "j1", "cost": 1}, {"id": "no cost"})
        letters = [{k: v.decode() for k, v in r.headers} for r in await records("dead-letters")]
    assert [matches("dead-letters", headers, "headers") for headers in letters] == [
        ["DeadLetter"]
    ] * 4
    described = PUBLISHED["components"]["schemas"]["DeadLetterHeaders"]["properties"]
    assert set().union(*letters) == set(described) - {"glb.error.cause"}


async def test_a_queue_pools_records_match_the_document():
    def divide(job):
        job.log("Dividing.")
        job.progress(0.5, "halfway")
        return 1 / job.payload

    async with Harness(load="queue") as harness:
        machine = await harness.serve("m", divide, patience=60)
        await harness.send({"id": "good", "payload": 2}, {"id": "bad", "payload": 0})
        await harness.send({"id": "late", "delay": 99}, {"type": "cancel", "id": "late"})
        await harness.send({"type": "pause", "kind": "x"}, {"type": "resume"})
        await harness.advance(10)
        await machine.stop()
        await harness.diagnostics()
        seen = set()
        for channel in ("jobs", "assignments", "results", "work", "status", "progress", "logs"):
            for record in await harness._records(f"glb.{channel}"):
                (name,) = matches(channel, json.loads(record.value))
                seen.add(name)
        (letter,) = await harness._records("glb.dead-letters")
    assert seen == set(PUBLISHED["components"]["messages"]) - {"DeadLetter", "Diagnostics"}
    headers = {key: value.decode() for key, value in letter.headers}
    assert matches("dead-letters", headers, "headers") == ["DeadLetter"]
    assert "glb.error.cause" in headers

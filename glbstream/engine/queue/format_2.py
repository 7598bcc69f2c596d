"""A queue pool's records of format 2, as format 3 has them. Others are returned as they are."""

import math
from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from ...codec.wire_types import LATER_FIELDS
from ...events import Job

_KEPT = "number offset size arrived since waited rank machine seconds attempts error"


def head(fields: dict[str, Any]) -> dict[str, Any]:
    if "rounds" not in fields:
        return fields
    clock, rounds = fields["clock"], fields["rounds"]
    chores = {name: rounds[name] for name in ("unreviewed", "visits", "visited")}
    return {
        # The old rules let a producer's time stand as a tick's.
        "clock": clock | {"tick_time": clock["now"]},
        "counts": fields["counts"],
        "chores": chores | {"stranded": {"passes": 1}},
        "learner": fields["learner"],
        "shares": {},
        "failures": 0,
        "memory": 0,
    }


def machine(record: dict[str, Any]) -> dict[str, Any]:
    if record.pop("has_succeeded", None) is not None:
        for process in filter(None, [record["process"], *record["older"]]):
            process["written_off"] = {seq: {} for seq in process["written_off"]}
    return record


def jobs(page: dict[str, Any], machines: Sequence[str]) -> dict[str, Any]:
    if "event" not in page:
        return page
    rows = [dict(zip(page, row, strict=True)) for row in zip(*page.values(), strict=True)]
    rows = [_job(row, machines) for row in rows]
    return {name: [row[name] for row in rows] for name in rows[0]}


def _job(old: dict[str, Any], machines: Sequence[str]) -> dict[str, Any]:
    is_delayed, attempt = old["state"] == "delayed", None
    if old["state"] in ("held", "running"):
        attempt = {
            "seq": old["seq"],
            "machine": machines[old["machine"]],
            "instance": old["instance"],
            "estimate": old["seconds"],
            "cautious_seconds": old["measured"],
        }
    if attempt and old["state"] == "running":
        attempt["start"] = old["since"]
        if old["due"] < math.inf:
            attempt["timeout"] = [old["due"] - old["since"], 0, old["due"]]
    past = [
        own | {"outcome": "failed" if own["machine"] in old["failed_on"] else "handed back"}
        for own in old["past"]
    ]
    return {name: old[name] for name in _KEPT.split()} | {
        "record": old["event"],
        "state": "blocked" if is_delayed else old["state"],
        "block": ["delay"] if is_delayed else None,
        "not_before": old["due"] if is_delayed else 0.0,
        "attempt": attempt,
        "past": past,
        "returns": old["missed"],
        "is_from_format_2": True,
    }


def job(event: Job) -> Job:
    """Without the fields that were unknown, and so ignored, when it was accepted."""
    defaults = dict(
        zip(event.__struct_fields__[::-1], event.__struct_defaults__[::-1], strict=False)
    )
    return replace(event, **{name: defaults[name] for name in LATER_FIELDS["job"]})

"""The configuration that each topic needs, that it is better for, and that would harm it."""

from collections.abc import Mapping
from typing import NamedTuple

from glbstream.settings import Settings
from glbstream.settings.topic_config import EVERY_TOPIC, KINDS, MACHINES

Config = dict[str, str]
CHECKED = ("max.message.bytes", "cleanup.policy", "retention.ms", "retention.bytes")
_RECORD_BYTES = 1_000_000
_CHANGELOGS = ("dispatcher-changelog", "monitor-changelog")
_PLAIN = {"max.message.bytes": "1048588", "cleanup.policy": "delete"}
# Small segments and short-lived tombstones keep a changelog, and so its recovery, short.
_COMPACTED = _PLAIN | {
    "cleanup.policy": "compact",
    "segment.bytes": str(16 * 2**20),
    "delete.retention.ms": "600000",
    "min.cleanable.dirty.ratio": "0.3",
}
# Work is only a copy of the assignments, for machines that are listening now.
_WORK = _PLAIN | {"retention.ms": str(3_600_000), "segment.ms": str(3_600_000)}
_SMALL_SEGMENTS = {"segment.bytes": str(16 * 2**20), "segment.ms": str(86_400_000)}
_WISHES = dict.fromkeys((*_CHANGELOGS, "diagnostics"), _COMPACTED) | {
    "work": _WORK,
    "status": _PLAIN | {"segment.ms": str(86_400_000)},
    "progress": _PLAIN | _SMALL_SEGMENTS | {"cleanup.policy": "compact,delete"},
    "logs": _PLAIN | _SMALL_SEGMENTS | {"retention.bytes": str(64 * 2**20)},
}
_OF_QUEUES = ("results", "work", "status", "progress", "logs")


class Wanted(NamedTuple):
    needs: Config
    wishes: Config  # Any that a broker refuses is left out.


def wanted(topic: str, settings: Settings, partitions: int, replicas: int) -> Wanted:
    # Whoever asks for a queue pool's topic need know no pool. A machine's own has one partition.
    has_queue = settings.has_queue or partitions > 1
    kind, own = _kind(topic, settings.name, has_queue), settings.topic_config
    needs = own.get(EVERY_TOPIC, {}) | own.get(kind, {})
    if kind in _CHANGELOGS:
        needs["cleanup.policy"] = "compact"
    wishes = _WISHES.get(kind, _PLAIN) | ({"min.insync.replicas": "2"} if replicas >= 3 else {})
    return Wanted(needs, {key: value for key, value in wishes.items() if key not in needs})


def harm(topic: str, settings: Settings, config: Mapping[str, str]) -> str | None:
    """Why a topic that is so configured would refuse or lose our records, if it would."""
    if (size := int(config.get("max.message.bytes") or _RECORD_BYTES)) < _RECORD_BYTES:
        return (
            f"{topic} has max.message.bytes={size}, too little for the largest record that it "
            f"must take. Set it to {_RECORD_BYTES} or more."
        )
    kind, policy = _kind(topic, settings.name, settings.has_queue), config.get("cleanup.policy", "")
    if kind in _CHANGELOGS:
        is_kept = config.get("retention.ms") == config.get("retention.bytes") == "-1"
        loses, right = "delete" in policy and not is_kept, "compact"
    else:
        loses, right = (
            "compact" in policy and kind not in ("diagnostics", "progress", MACHINES),
            "delete",
        )
    if loses:
        problem = f"{topic} has cleanup.policy={policy}, which would lose records that are needed"
        return f"{problem}. Set it to {right}."
    return None


def _kind(topic: str, name: str, has_queue: bool) -> str:
    prefix, _, kind = topic.rpartition(".")
    is_ours = prefix == name and kind in KINDS and (has_queue or kind not in _OF_QUEUES)
    return kind if is_ours else MACHINES

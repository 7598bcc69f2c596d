"""The `topic_config` setting: Kafka's own keys, for the topics that glbstream creates."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..errors import InputError
from ..text import quoted, suggestion

EVERY_TOPIC, MACHINES = "*", "machines"
# Any other kind is the end of a topic's name.
KINDS = (
    EVERY_TOPIC,
    MACHINES,
    "jobs",
    "assignments",
    "dead-letters",
    "results",
    "work",
    "status",
    "progress",
    "logs",
    "diagnostics",
    "dispatcher-changelog",
    "monitor-changelog",
)


def topic_tables(value: Any, where: str) -> dict[str, dict[str, str]]:
    """For each kind of topic, its keys and values as Kafka spells them."""
    where += "topic_config"
    if not isinstance(value, Mapping) or not all(isinstance(v, Mapping) for v in value.values()):
        raise InputError(f'{where}: give tables such as [topic_config.jobs], or "*" for all.')
    tables = {}
    for kind, table in value.items():
        if kind not in KINDS:
            raise InputError(f"{where}: no topic is {quoted(kind)}. {suggestion(str(kind), KINDS)}")
        tables[kind] = dict(_flat(table, f"{where}.{kind}"))
        if "cleanup.policy" in tables[kind]:
            raise InputError(f"{where}.{kind}: leave out cleanup.policy, which glbstream chooses.")
    return tables


def _flat(table: Mapping[str, Any], where: str, prefix: str = "") -> Iterator[tuple[str, str]]:
    """TOML reads `retention.ms = 1` as a table within a table."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flat(value, where, f"{prefix}{key}.")
        elif isinstance(value, str | int | float):
            yield f"{prefix}{key}", str(value).lower() if isinstance(value, bool) else str(value)
        else:
            raise InputError(f"{where}: give text or a number for {quoted(f'{prefix}{key}')}.")

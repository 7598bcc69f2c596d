"""The names of a deployment's topics, and the rule for naming others."""

import re
from dataclasses import dataclass

from ..text import quoted

WORK_PARTITIONS, LOG_PARTITIONS = 64, 16
TOPIC_RULE = 'at most 249 of the characters a-z, A-Z, 0-9, ".", "_" and "-", not starting with "_"'


def is_safe(topic: str) -> bool:
    """Whether Kafka takes the name. Those that start with "_" are for its own use."""
    return re.fullmatch(r"(?!_|\.\.?$)[A-Za-z0-9._-]{1,249}", topic) is not None


def canonical(topic: str) -> str:
    """Kafka refuses two topics whose names differ only in "." and "_"."""
    return topic.replace("_", ".")


def delivery_topic(deliver: str | None, pool: str, machine: str, own: str | None) -> str | None:
    """Where a machine's assignments are copied: its own topic, or the one that `deliver` makes."""
    if own is not None or deliver is None:
        return own
    return re.sub("{(machine|pool)}", lambda m: machine if m[1] == "machine" else pool, deliver)


@dataclass(frozen=True)
class Topics:
    name: str

    @property
    def jobs(self) -> str:
        return f"{self.name}.jobs"

    @property
    def assignments(self) -> str:
        return f"{self.name}.assignments"

    @property
    def dead_letters(self) -> str:
        return f"{self.name}.dead-letters"

    @property
    def results(self) -> str:
        return f"{self.name}.results"

    @property
    def work(self) -> str:
        return f"{self.name}.work"

    @property
    def status(self) -> str:
        return f"{self.name}.status"

    @property
    def progress(self) -> str:
        return f"{self.name}.progress"

    @property
    def logs(self) -> str:
        return f"{self.name}.logs"

    @property
    def diagnostics(self) -> str:
        return f"{self.name}.diagnostics"

    @property
    def dispatcher_state(self) -> str:
        return f"{self.name}.dispatcher-changelog"

    @property
    def monitor_state(self) -> str:
        return f"{self.name}.monitor-changelog"

    @property
    def monitor_group(self) -> str:
        return f"{self.name}-monitor"

    def all(self) -> tuple[str, ...]:
        """Those that every deployment has. One with a queue pool has `results` and `work` too."""
        return (
            self.jobs,
            self.assignments,
            self.dead_letters,
            self.diagnostics,
            self.dispatcher_state,
            self.monitor_state,
        )

    def optional(self) -> tuple[str, ...]:
        """Those that queue pools use if they can."""
        return self.status, self.progress, self.logs

    def is_ours(self, topic: str) -> bool:
        return canonical(topic) in map(canonical, self.all())

    def refusal(self, topic: str | None, has_queue: bool = False) -> str | None:
        """Why a machine's work cannot go to this topic, if it cannot."""
        if topic is not None and not is_safe(topic):
            return f"Its topic {quoted(topic)} is not a safe name. Use {TOPIC_RULE}."
        queues = map(canonical, (self.results, self.work, *self.optional()) if has_queue else ())
        if topic is not None and (self.is_ours(topic) or canonical(topic) in queues):
            return f"Its topic {quoted(topic)} is one of glbstream's own. Give it another."
        return None

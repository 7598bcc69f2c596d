"""Which machines' topics can be written. One that cannot must not stop dispatch."""

import time
from collections.abc import Collection

from aiokafka.errors import TopicAuthorizationFailedError, UnknownTopicOrPartitionError

from glbstream.settings.topic_names import Topics

from ..telemetry.logger import logger
from .hindrance import name_of
from .topics import TopicAdmin, TopicError

_RECHECK_SECONDS = 60.0
_AT_ONCE = 200
# A write's errors that lie with the topic: size, name, batch size, timestamp, policy and schema.
_TOPICS_OWN_ERRORS = (10, 17, 18, 32, 44, 87)


class Deliveries:
    def __init__(self, admin: TopicAdmin, topics: Topics, has_queue: bool = False) -> None:
        self._admin, self._topics = admin, topics
        self._of_queues = (topics.results, topics.work) if has_queue else ()
        self._partitions: dict[str, int] = {}
        self._refused: dict[str, tuple[str, float]] = {}  # why, and until when

    async def prepare(self, topics: Collection[str]) -> dict[str, int | str]:
        """Each topic's partitions, or why it cannot be used."""
        now, answers = time.monotonic(), dict[str, int | str]()
        waiting = list(topics)
        while waiting:
            for topic in waiting:
                why, until = self._refused.get(topic, ("", 0.0))
                if answer := (why if now < until else self._partitions.get(topic)):
                    answers[topic] = answer
            if waiting := [topic for topic in waiting if topic not in answers]:
                try:
                    self._partitions |= await self._admin.prepare_deliveries(waiting[:_AT_ONCE])
                except TopicError as error:
                    self._refuse(error.problems)
        return answers

    def forget(self, topics: Collection[str]) -> None:
        for topic in topics:
            self._partitions.pop(topic, None)

    async def restore(self, gone: Collection[tuple[str, int]]) -> None:
        """Make deleted partitions again, so that the commit that waits for them can go on."""
        topics = {topic for topic, _ in gone if not self._is_ours(topic)}
        self.forget(topics)
        found = await self.prepare(topics)
        for topic, partition in gone:
            if not isinstance(count := found.get(topic), int) or partition >= count:
                raise UnknownTopicOrPartitionError(f"{topic} partition {partition} was deleted.")
            logger.warning("a deleted topic was made again", topic=topic)

    def note(self, topic: str, code: int) -> None:
        """Take in the answer to a write. What a topic has refused, it would refuse again."""
        if code in _TOPICS_OWN_ERRORS and not self._is_ours(topic):
            self._refuse({topic: f"It refused a write with {name_of(code)}."})

    def are_to_blame(self, error: BaseException) -> bool:
        """After a failure: check the topics again, and set aside any that refused a write."""
        self._partitions.clear()
        if not isinstance(error, TopicAuthorizationFailedError) or not error.args:
            return False
        named = {error.args[0]} if isinstance(error.args[0], str) else set(error.args[0])
        self._refuse(dict.fromkeys(named, "We may not write to it. Check the ACLs."))
        return not any(map(self._is_ours, named))

    def _is_ours(self, topic: str) -> bool:
        return self._topics.is_ours(topic) or topic in self._of_queues

    def _refuse(self, problems: dict[str, str]) -> None:
        until = time.monotonic() + _RECHECK_SECONDS
        self._refused |= {topic: (why, until) for topic, why in problems.items()}

"""Creating our topics, and checking those that exist. Faust does neither well enough."""

import asyncio
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from aiokafka import errors
from aiokafka.admin import NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from glbstream.errors import GlbstreamError, StateError
from glbstream.settings import Settings
from glbstream.settings.topic_names import WORK_PARTITIONS, Topics

from ..telemetry.logger import logger
from .brokers import Brokers, Lines
from .internals.requests import admin_over
from .topic_configs import CHECKED, Config, harm, wanted

DEFAULT_PARTITIONS = 4
_Result = tuple[str, int, str | None]  # a topic, with an error's code and message
# The ways in which brokers and services refuse a key or its value.
_NOT_ALLOWED = (
    errors.PolicyViolationError.errno,
    errors.InvalidConfigurationError.errno,
    errors.InvalidRequestError.errno,
)
_UNSEEN = (
    errors.UnknownTopicOrPartitionError,
    errors.TopicAuthorizationFailedError,
    errors.InvalidTopicError,
)


class TopicError(GlbstreamError):
    """Topics cannot be made or used until someone acts."""

    def __init__(self, problems: dict[str, str]) -> None:
        super().__init__(next(iter(problems.values())))
        self.problems = problems


class TopicAdmin:
    def __init__(self, brokers: Brokers, settings: Settings, slow: Lines | None = None) -> None:
        """`slow` are the connections for requests that may take seconds."""
        self._creating, self._slow = asyncio.Lock(), slow
        self._brokers, self._settings, self._topics = brokers, settings, Topics(settings.name)
        self._admin = admin_over(brokers.ask_any, self._ask_controller, brokers.timeout)

    async def prepare(self) -> int:
        """Create what is missing, and check it all. Returns the number of partitions."""
        topics, count = self._topics, await self.prepare_jobs()
        counts = dict.fromkeys(topics.all(), count)
        if self._settings.has_queue:
            counts |= {topics.results: count, topics.work: WORK_PARTITIONS}
        found = await self._ensure(counts)
        for changelog in (topics.dispatcher_state, topics.monitor_state):
            if found[changelog] != count:
                raise StateError(
                    f"{topics.jobs} has {count} partitions and {changelog} has {found[changelog]}. "
                    "They must match, and cannot change once jobs were dispatched. Make the "
                    "topics anew, or deploy under a new name."
                )
        await self._check(counts)
        # A broker may have made one for an early consumer, with its own default count.
        for topic, least in counts.items():
            if found[topic] < least and topic == topics.work:
                # Any count will do, and a machine may already be listening where this one says.
                advice = f"With many machines, raise them to {least}, so that each reads less."
                logger.once("few partitions", topic, topic=topic, count=found[topic], advice=advice)
            elif found[topic] < least:
                await self._grow(topic, least)
        return count

    async def prepare_jobs(self) -> int:
        """Make sure of the jobs topic alone, which is all that a producer needs."""
        jobs, asked = self._topics.jobs, self._settings.partitions
        count = await self.ensure(jobs, asked or DEFAULT_PARTITIONS)
        if asked not in (None, count):
            raise StateError(
                f"{jobs} has {count} partitions, and the settings say {asked}. The count decides "
                f"where each pool lives: set partitions = {count}, or deploy under a new name. "
                "If no worker has run yet, you can also add partitions to the topic."
            )
        return count

    async def ensure(self, topic: str, partitions: int) -> int:
        """Create a topic if it is missing. Returns the partitions that it has."""
        return (await self._ensure({topic: partitions}))[topic]

    async def prepare_deliveries(self, topics: Sequence[str]) -> dict[str, int]:
        """Make sure that machines' topics, or queue pools' own, will do. Returns the partitions."""
        own, sizes = self._topics, {}
        if self._settings.has_queue:
            sizes[own.work] = WORK_PARTITIONS
            if own.status in topics:
                sizes[own.status] = await self.prepare_jobs()
        counts = await self._ensure({topic: sizes.get(topic, 1) for topic in topics})
        await self._check(topics)
        return counts

    async def partitions(self, topics: Collection[str] | None = None) -> dict[str, int]:
        """Of each that exists and that we may see, or 0 if the broker cannot say yet.

        By default the topics are the deployment's own.
        """
        if topics is None:
            topics = (*self._topics.all(), self._topics.results, self._topics.work)
        described = await self._brokers.describe(topics)
        return {
            topic: len(leaders)
            for topic, (error, leaders) in described.items()
            if error not in _UNSEEN
        }

    async def await_partitions(self, least: Mapping[str, int]) -> dict[str, int]:
        async with asyncio.timeout(30):
            while True:
                found = await self.partitions(least)
                if all(found.get(topic, 0) >= count for topic, count in least.items()):
                    return found
                await asyncio.sleep(0.05)

    async def _ask_controller(self, request: Any) -> Any:
        await self._brokers.check()
        if (node := self._brokers.metadata.controller_id) < 0:
            raise errors.NotControllerError("The cluster names no controller yet.")
        return await self._brokers.ask(node, request, self._slow)

    async def _ensure(self, counts: Mapping[str, int]) -> dict[str, int]:
        found = await self.partitions(counts)
        if counts.keys() - found.keys():
            async with self._creating:  # Each partition's agent asks for the same topics at once.
                found = await self.partitions(counts)
                if missing := {topic: n for topic, n in counts.items() if topic not in found}:
                    await self._create(missing)
                    found = await self.await_partitions(dict.fromkeys(counts, 1))
        if not all(map(found.get, counts)):
            found = await self.await_partitions(dict.fromkeys(counts, 1))
        return {topic: found[topic] for topic in counts}

    async def _create(self, counts: Mapping[str, int]) -> None:
        brokers = max(1, len(self._brokers.metadata.brokers))
        replicas = self._settings.replication or min(3, brokers)
        configs = {t: wanted(t, self._settings, count, replicas) for t, count in counts.items()}

        async def ask(wishes: Mapping[str, Config], only_check: bool = False) -> list[_Result]:
            new = [
                NewTopic(topic, counts[topic], replicas, None, own | configs[topic].needs)
                for topic, own in wishes.items()
            ]
            answer = await self._admin.create_topics(new, validate_only=only_check)
            return list(answer.topic_errors)

        results = await ask({topic: config.wishes for topic, config in configs.items()})
        if refused := _not_allowed(results):
            # A refusal names no key in any fixed way, so ask about each wish by itself.
            kept, left_out = {topic: configs[topic].wishes.copy() for topic in refused}, {}
            for key in sorted({key for wishes in kept.values() for key in wishes}):
                alone = {topic: {key: own[key]} for topic, own in kept.items() if key in own}
                for topic, why in _not_allowed(await ask(alone, only_check=True)).items():
                    left_out[key] = {"setting": f"{key}={kept[topic].pop(key)}", "why": why}
            results = [result for result in results if result[0] not in refused] + await ask(kept)
            if not _not_allowed(results):
                for key, details in left_out.items():
                    logger.once("topic tuning left out", key, **details)
        too_few = errors.InvalidReplicationFactorError
        if replicas <= brokers and any(code == too_few.errno for _, code, _ in results):
            raise too_few("No broker can take a new topic yet.")  # as while they restart
        _raise_for("create", results)

    async def _grow(self, topic: str, count: int) -> None:
        try:
            await self._admin.create_partitions({topic: NewPartitions(count)})
            logger.info("partitions added", topic=topic, partitions=count)
        except errors.InvalidPartitionsError:
            pass  # Another agent has just added them.
        except errors.BrokerResponseError as error:
            if error.retriable:
                raise
            why = (
                f"{topic} needs {count} partitions, and we cannot add them ({type(error).__name__})"
            )
            raise TopicError({topic: f"{why}. Add them, or grant Alter on it."}) from None
        await self.await_partitions({topic: count})

    async def _check(self, topics: Collection[str]) -> None:
        keys = dict.fromkeys(CHECKED)
        resources = [ConfigResource(ConfigResourceType.TOPIC, topic, keys) for topic in topics]
        (response,) = await self._admin.describe_configs(resources)
        _raise_for("read the configuration of", [(r[3], r[0], r[1]) for r in response.resources])
        configs = {r[3]: {entry[0]: entry[1] or "" for entry in r[4]} for r in response.resources}
        problems = {}
        for topic in topics:
            config = configs.get(topic, {})
            for key in set(CHECKED[:2]) - config.keys():
                logger.once("topic setting not checked", key, setting=key, topic=topic)
            if why := harm(topic, self._settings, config):
                problems[topic] = why
        if problems:
            raise TopicError(problems)


def _not_allowed(results: Iterable[_Result]) -> dict[str, str]:
    return {topic: message or "" for topic, code, message in results if code in _NOT_ALLOWED}


def _raise_for(action: str, results: Iterable[_Result]) -> None:
    problems = {}
    for topic, code, message in results:
        kind = errors.for_code(code)
        if kind.retriable or kind is errors.BrokerNotAvailableError:
            raise kind(f"Cannot {action} {topic} yet.")
        if kind not in (errors.NoError, errors.TopicAlreadyExistsError):
            advice = (
                "Meet that with topic_config or replication, or make the topic in advance."
                if code in _NOT_ALLOWED
                else "Make the topic in advance, and check the ACLs in docs/reference/security.md."
            )
            why = (message or kind.__name__).rstrip(".")
            problems[topic] = f"Cannot {action} the topic {topic}: {why}. {advice}"
    if problems:
        raise TopicError(problems)

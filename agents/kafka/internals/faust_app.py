"""Faust's consumer and app, bent to leave the commit to us."""

import asyncio
import contextlib
import functools
from collections.abc import Container
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from .fetching import fetch_whole
from .hanging_up import close_without_waiting

_FETCH_WAIT_MS = 300  # a seek waits for the fetch under way, so Faust's 1,500 would slow failover
# A fetch's way through Faust takes about a millisecond, however little it brings. Fetching much
# more often than we commit would only take that time from the commits.
_FETCH_SPACING = 0.008


class _Thread(driver.AIOKafkaConsumerThread):
    consumer: "Consumer"

    async def on_start(self) -> None:
        await super().on_start()
        close_without_waiting(self._consumer)
        _beat_while_taking_partitions(self._ensure_consumer()._coordinator)
        fetch_whole(self._consumer, self.consumer.whole_topics, _FETCH_SPACING)
        self._ensure_consumer()._fetcher._fetch_max_wait_ms = _FETCH_WAIT_MS

    async def getmany(self, active_partitions: Any, timeout: float) -> Any:
        wanted: Any = active_partitions and _Unless(active_partitions, self.consumer.held)
        return await super().getmany(wanted, timeout)

    def wake(self) -> None:
        """Have the fetch that is waiting look again at which partitions are wanted."""
        fetcher = self._ensure_consumer()._fetcher
        self.soon(lambda: [fetcher._notify(waiter) for waiter in list(fetcher._fetch_waiters)])

    def soon(self, call: Any) -> None:
        with contextlib.suppress(RuntimeError):  # The thread has ended.
            self.thread_loop.call_soon_threadsafe(call)


def _beat_while_taking_partitions(coordinator: Any) -> None:
    """aiokafka sends no heartbeat until we have taken them, which slow logins can make too long."""
    complete = coordinator._on_join_complete

    async def beat_and_complete(*arguments: Any) -> None:
        coordinator._start_heartbeat_task()
        await complete(*arguments)

    coordinator._on_join_complete = beat_and_complete


class _Unless(NamedTuple):
    wanted: Container[TP]
    held: Container[TP]

    def __contains__(self, tp: object) -> bool:
        return tp in self.wanted and tp not in self.held


class FetchState(NamedTuple):
    position: int | None = None  # the next offset that the partition will give
    settled_end: int | None = None  # before which every transaction has ended
    end: int | None = None


class Consumer(driver.Consumer):
    """Faust's consumer, reading committed records and fetching our topics whole."""

    _thread: _Thread

    def __init__(self, *args: Any, jobs: str, changelog: str, **options: Any) -> None:
        self.whole_topics = (jobs, changelog)
        self.held: set[TP] = set()
        super().__init__(*args, **options)

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    def _to_message(self, tp: TP, record: Any) -> Any:
        message = super()._to_message(tp, record)
        if tp.topic == self.whole_topics[0]:
            message.offset = 2**62  # or Faust would drop what we seek back for, as already seen
        return message

    async def _wait_next_records(self, timeout: float) -> Any:
        # With nothing to fetch, as just after recovery, Faust would sleep for a whole second.
        while self.flow_active and not (self._active_partitions or self.should_stop):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        return await super()._wait_next_records(timeout)

    def resume_partitions(self, tps: Any) -> None:
        super().resume_partitions(tps)
        self._thread.wake()

    def hold(self, tp: TP, held: bool) -> None:
        """Stop or resume taking a partition's fetches. Faust's own pause would drop one."""
        if held:
            self.held.add(tp)
        elif tp in self.held:
            self.held.remove(tp)
            self._thread.wake()

    def fetch_state(self, tp: TP) -> FetchState:
        subscription = self._thread._ensure_consumer()._subscription.subscription
        assignment = subscription and subscription.assignment
        state = assignment and assignment.state_value(tp)
        return FetchState(state._position, state.lso, state.highwater) if state else FetchState()

    def fetch_from(self, tp: TP, offset: int) -> None:
        consumer = self._thread._ensure_consumer()

        def seek() -> None:
            if tp in consumer.assignment():
                consumer.seek(TopicPartition(*tp), offset)

        self._thread.soon(seek)

    def rejoin(self) -> None:
        """Start a rebalance, after which every partition is taken and recovered afresh."""
        self._thread.soon(self._thread._ensure_consumer()._coordinator.request_rejoin)

    @property
    def failure(self) -> BaseException | None:
        """What has stopped fetching or group membership for good. Faust does not notice either."""
        consumer = self._thread._consumer
        if consumer is None or consumer._coordinator is None or consumer._closed:
            return None
        coordinator = consumer._coordinator
        for task in (consumer._fetcher.error_future, coordinator._coordination_task):
            if task.done() and not task.cancelled() and task.exception():
                return task.exception()  # type: ignore[no-any-return]
        return coordinator._pending_exception  # type: ignore[no-any-return]


def use_our_consumer(app: Any, jobs: str, changelog: str) -> bool:
    """Returns False if it is too late, or if the app does not use aiokafka."""
    transport = app.transport
    if app._consumer is not None or transport.Consumer is not driver.Consumer:
        return False
    transport.Consumer = functools.partial(Consumer, jobs=jobs, changelog=changelog)
    return True


def run_bare(app: Any) -> None:
    """Spare an app of our own the producer and the data directory, which it would not use."""
    app.boot_strategy.enable_kafka_producer = False
    app._create_directories = lambda: None


async def leave_group(app: Any) -> None:
    thread = app.consumer._thread
    closing = thread._ensure_consumer()._coordinator.close()
    await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(closing, thread.thread_loop))


def recover_from_the_start(app: Any, changelog: str) -> None:
    """Make Faust forget how far it has read a changelog."""
    offsets = app.tables.recovery.active_offsets
    for tp in [tp for tp in offsets if tp.topic == changelog]:
        del offsets[tp]


def crash_reason(app: Any) -> BaseException | None:
    return app.crash_reason  # type: ignore[no-any-return]


def connection_of(app: Any) -> dict[str, Any]:
    """aiokafka's arguments for reaching the brokers as an app does."""
    conf = app.conf
    auth = driver.credentials_to_aiokafka_auth(conf.broker_credentials, conf.ssl_context)
    return {"bootstrap_servers": driver.server_list(conf.broker_consumer, 9092), **auth}

"""The two Faust agents, each in an app of our own or, for the dispatcher, in a user's."""

import asyncio
from collections.abc import Callable
from typing import Any, Literal

import faust
import mode
from aiokafka.errors import KafkaError
from faust.auth import OAuthCredentials
from faust.types.enums import ProcessingGuarantee

from glbstream.api.state import PoolState
from glbstream.errors import GlbstreamError, InputError
from glbstream.settings import Settings, SettingsLike, as_settings
from glbstream.settings.topic_names import Topics

from ..kafka.broker_log import IDLE_MS, KafkaLog
from ..kafka.connection import Connection
from ..kafka.internals import faust_app
from ..kafka.patience import explain
from ..partition.runner import Role
from ..partition.store import stored_pool
from ..roles import dispatcher_role, monitor_role
from ..telemetry.counters import Counters
from .service import Service

OnFatal = Callable[[Service, BaseException], object]


class Attached:
    """glbstream within a Faust app, as `attach` returns it."""

    def __init__(self, app: faust.App, settings: Settings) -> None:
        self._app, self._settings = app, settings

    async def state(self, pool: str = "default") -> PoolState:
        """A pool's state as it was last committed, whichever instance of the app dispatches it.

        Each call reads the pool's partition of the table from Kafka, so it is not for every job.
        """
        try:
            async with KafkaLog(self._settings, faust_app.connection_of(self._app)) as log:
                log.partitions = await log.find(log.topics.jobs)
                return PoolState.of(await stored_pool(log, pool))
        except (KafkaError, TimeoutError) as error:
            raise GlbstreamError(explain(error)) from error


def attach(
    app: faust.App,
    settings: SettingsLike = None,
    *,
    role: Literal["all", "dispatch", "monitor"] = "all",
) -> Attached:
    """Add glbstream's agents to a Faust app that has not started yet.

    They reach Kafka as the app does, so the broker, TLS and SASL in `settings` are not used. The
    app then reads only committed records, from all of its topics.

    Each job is assigned once, but the app's own agents may see an assignment again after a crash
    or a rebalance. Skip those by their `seq`.
    """
    ours, counters = as_settings(settings), Counters()
    topics = Topics(ours.name)
    if role not in ("all", "dispatch", "monitor"):
        raise InputError('role must be "all", "dispatch" or "monitor".')
    _check_host(app, topics)

    def crash(_: Service, error: BaseException) -> None:
        asyncio.ensure_future(app.crash(error))  # noqa: RUF006

    if role != "monitor":
        _add(app, ours, dispatcher_role(topics), counters, crash)
    if role != "dispatch":

        @app.service
        class Sidecar(mode.Service):
            async def on_start(self) -> None:
                reach = {
                    "broker": app.conf.broker_consumer,
                    "broker_credentials": app.conf.broker_credentials,
                    "ssl_context": app.conf.ssl_context,
                }
                self.service = own_app(ours, reach, monitor_role(topics), counters, self.halt)
                self.add_future(self.service.run())

            def halt(self, service: Service, error: BaseException) -> None:
                """Nothing that befalls the monitor may end the host."""
                if not self.should_stop:
                    service.halt(error)

            async def on_stop(self) -> None:
                await self.service.app.stop()

    return Attached(app, ours)


def _check_host(app: faust.App, topics: Topics) -> None:
    conf: Any = app.conf
    changes = []
    if ProcessingGuarantee(conf.processing_guarantee) is not ProcessingGuarantee.AT_LEAST_ONCE:
        changes.append(
            'processing_guarantee="at_least_once", because glbstream commits its own transactions, '
            "and Faust's do not wait for a table to be recovered"
        )
    if conf.table_standby_replicas:
        changes.append(
            "table_standby_replicas=0, because a standby copy cannot be trusted after a failover"
        )
    if conf.id == topics.monitor_group:
        changes.append(f"an id other than {conf.id!r}, which is the monitor's group")
    if changes:
        raise InputError(f"To dispatch exactly once, give the Faust app {'; and '.join(changes)}.")


def reach_for(connection: Connection) -> dict[str, Any]:
    """A connection as Faust's settings."""
    context = connection["ssl_context"]
    brokers = [f"kafka://{address}" for address in connection["bootstrap_servers"]]
    reach = {"broker": brokers, "ssl_context": context}
    if tokens := connection.get("sasl_oauth_token_provider"):
        reach["broker_credentials"] = OAuthCredentials(oauth_cb=tokens, ssl_context=context)
    elif "sasl_mechanism" in connection:
        reach["broker_credentials"] = faust.SASLCredentials(
            mechanism=connection["sasl_mechanism"],
            username=connection["sasl_plain_username"],
            password=connection["sasl_plain_password"],
            ssl_context=context,  # Without this, Faust would log in over plain text.
        )
    return reach


def own_app(
    settings: Settings, reach: dict[str, Any], role: Role, counters: Counters, on_fatal: OnFatal
) -> Service:
    timeout = settings.group_timeout
    app = faust.App(
        role.group,
        **reach,
        broker_client_id=role.group,
        broker_session_timeout=timeout,
        broker_heartbeat_interval=min(0.5, timeout / 3),
        broker_rebalance_timeout=max(timeout, 20.0),
        broker_request_timeout=max(timeout + 10, 30.0, settings.request_timeout),
        # A spare worker fetches nothing, and must not leave the group for that.
        broker_max_poll_interval=1e9,
        consumer_connections_max_idle_ms=IDLE_MS,
        consumer_max_fetch_size=1_048_576 if settings.has_queue else 4_000_000,
        consumer_metadata_max_age_ms=30_000,
        stream_wait_empty=False,
        table_standby_replicas=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
        web_enabled=False,
    )
    faust_app.run_bare(app)
    return _add(app, settings, role, counters, on_fatal)


def _add(
    app: faust.App, settings: Settings, role: Role, counters: Counters, on_fatal: OnFatal
) -> Service:
    if not faust_app.use_our_consumer(app, Topics(settings.name).jobs, role.changelog):
        raise InputError(
            "Call attach once, before the app starts, on an app with a kafka:// broker."
        )
    return Service(app, settings, role, counters, on_fatal)

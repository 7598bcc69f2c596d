"""Fails when an upgrade of Faust or aiokafka moves something that agents/kafka/internals uses."""

import inspect
import re
from importlib.metadata import version

import faust
import pytest
from aiokafka import AIOKafkaClient, AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.cluster import ClusterMetadata
from aiokafka.conn import AIOKafkaConnection
from aiokafka.consumer import fetcher, group_coordinator, subscription_state
from aiokafka.producer import message_accumulator, sender, transaction_manager
from aiokafka.record import default_records
from faust.tables import recovery
from faust.transport import consumer
from faust.transport.drivers import aiokafka as driver

from ..conftest import ROOT

USED = {
    AIOKafkaConsumer: "_fetcher _coordinator _subscription _closed",
    AIOKafkaProducer: "_sender _closed _txn_manager _message_accumulator",
    AIOKafkaAdminClient: "_client _send_request _send_to_controller",
    message_accumulator.MessageAccumulator: "_batches _batch_size drain_by_nodes",
    message_accumulator.MessageBatch: "_builder",
    AIOKafkaClient: "_conns get_random_node _metadata_update _md_synchronizer _sync_task _topics "
    "_client_id _request_timeout_ms _ssl_context _security_protocol _sasl_mechanism "
    "_sasl_plain_username _sasl_plain_password _sasl_kerberos_service_name "
    "_sasl_kerberos_domain_name _sasl_oauth_token_provider",
    ClusterMetadata: "_brokers",
    AIOKafkaConnection: "_writer _reader",
    transaction_manager.TransactionManager: "_transaction_waiter _sequence_numbers "
    "increment_sequence_number",
    fetcher.Fetcher: "_isolation_level _fetch_max_wait_ms _records _client "
    "_fetch_waiters _notify _fetcher_timeout",
    fetcher.FetchResult: "_partition_records",
    fetcher.PartitionRecords: "_records_iterator _aborted_transactions next_fetch_offset",
    group_coordinator.GroupCoordinator: "_coordination_task _pending_exception request_rejoin "
    "_on_join_complete _start_heartbeat_task",
    subscription_state.TopicPartitionState: "_position lso highwater",
    message_accumulator.BatchBuilder: "_builder _relative_offset _build _set_producer_state",
    sender.Sender: "_retry_backoff sender_task",
    default_records._DefaultRecordBatchPy: "_maybe_uncompress _buffer _pos",
    faust.App: "_consumer _create_directories",
    recovery.Recovery: "active_offsets",
    consumer.Consumer: "_active_partitions _wait_next_records",
    driver.Consumer: "_new_consumer_thread _to_message _thread",
    driver.AIOKafkaConsumerThread: "_ensure_consumer _consumer",
}


@pytest.mark.parametrize("owner", USED, ids=lambda owner: f"{owner.__module__}.{owner.__name__}")
def test_what_we_use_is_still_there(owner):
    source = inspect.getsource(owner)
    assert [
        name
        for name in USED[owner].split()
        if not re.search(rf"(self\.|def |    ){name}\b", source)
    ] == []


def test_the_wait_between_transactions_is_still_a_constant_that_we_can_set():
    assert "return BACKOFF_OVERRIDE" in inspect.getsource(sender.AddPartitionsToTxnHandler)


def test_the_login_by_token_is_still_a_class_that_we_can_replace():
    assert "return OAuthAuthenticator(" in inspect.getsource(AIOKafkaConnection)


def test_a_client_still_connects_through_a_function_that_we_can_replace():
    assert "await create_conn(" in inspect.getsource(AIOKafkaClient)


def test_every_private_name_that_we_use_is_watched():
    source = "".join(p.read_text("utf-8") for p in (ROOT / "agents/kafka/internals").glob("*.py"))
    used = set(re.findall(r"(?<!self)\.(_[a-z]\w*)", source))
    assert used
    assert used <= {name for names in USED.values() for name in names.split()}


def test_these_are_the_versions_that_the_faults_were_tested_on():
    versions = [version(name) for name in ("faust-streaming", "mode-streaming", "aiokafka")]
    assert versions == ["0.15.3", "0.7.1", "0.14.0"]

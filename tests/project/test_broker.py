"""The test broker keeps the promises that the fault and security tests rest on."""

import asyncio
import socket
import ssl
import subprocess
import sys
import time
from pathlib import Path

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaConnectionError, TopicAuthorizationFailedError

from glbstream.agents.local.broker import BrokerError

from ..broker import HOST, Cluster, free_port

pytestmark = [pytest.mark.kafka, pytest.mark.usefixtures("java")]


async def create_topic(address, replicas=1):
    admin = AIOKafkaAdminClient(bootstrap_servers=address)
    await admin.start()
    await admin.create_topics([NewTopic("t", 1, replicas)])
    await admin.close()


async def send(address, **options):
    producer = AIOKafkaProducer(bootstrap_servers=address, **options)
    try:
        await producer.start()
        return (await asyncio.wait_for(producer.send_and_wait("t", b"x"), 60)).offset
    finally:
        await producer.stop()


async def test_three_nodes_survive_the_loss_of_any_one(tmp_path):
    with Cluster(tmp_path, nodes=3) as cluster:
        await create_topic(cluster.address, replicas=3)
        assert await send(cluster.address, enable_idempotence=True) == 0
        cluster.kill(1)
        assert await send(cluster.address, enable_idempotence=True) == 1
        cluster.start(1)
        assert await send(cluster.address.split(",")[1]) == 2


async def test_secure_listeners(tmp_path):
    with Cluster(tmp_path, secure=True) as cluster:
        await create_topic(cluster.address)
        context = ssl.create_default_context(cafile=cluster.ca_file)
        context.verify_flags |= ssl.VERIFY_X509_STRICT

        async def log_in(mechanism, username, password):
            await send(
                cluster.sasl_address.replace(HOST, "localhost"),
                security_protocol="SASL_SSL",
                ssl_context=context,
                sasl_mechanism=mechanism,
                sasl_plain_username=username,
                sasl_plain_password=password,
            )

        for mechanism in ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"):
            await log_in(mechanism, cluster.username, cluster.password)
        with pytest.raises(TopicAuthorizationFailedError):
            await log_in("SCRAM-SHA-256", cluster.limited_username, cluster.limited_password)

        with pytest.raises(KafkaConnectionError):
            await send(cluster.tls_address, security_protocol="SSL", ssl_context=context)
        context.load_cert_chain(cluster.cert_file, cluster.key_file)
        await send(cluster.tls_address, security_protocol="SSL", ssl_context=context)


def test_a_failed_start_shows_the_log(tmp_path):
    with (
        socket.create_server((HOST, 0)) as taken,
        pytest.raises(BrokerError, match="Address already in use"),
        Cluster(tmp_path, port=taken.getsockname()[1]),
    ):
        pass


def test_a_broker_dies_with_its_parent(tmp_path):
    port = free_port()
    script = (
        "import os; from tests.broker import Cluster\n"
        f"with Cluster({str(tmp_path)!r}, port={port}): os.kill(os.getpid(), 9)"
    )
    parent = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2])
    assert parent.returncode == -9
    with pytest.raises(ConnectionError):
        for _ in range(100):
            socket.create_connection((HOST, port)).close()
            time.sleep(0.1)

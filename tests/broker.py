"""Clusters for the tests and benchmarks. Each node starts as that of `glbstream up` does.

GLB_TEST_KAFKA names another version of Kafka.
"""

import contextlib
import os
import secrets
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from glbstream.agents.local.broker import (
    HOST,
    SESSION_SECONDS,
    SMALL_JVM,
    await_start,
    free_port,
    launch,
    lone_node,
    new_cluster_id,
)
from glbstream.agents.local.child import Child

from .jars import KAFKA_VERSION, kafka

__all__ = ["HOST", "SMALL_JVM", "Child", "Cluster", "free_port"]


class Cluster:
    """KRaft nodes that are each broker and controller. Three survive the loss of one.

    `address` is plaintext. With `secure`, `tls_address` requires the certificate in `cert_file`
    and `key_file`, and `sasl_address` takes PLAIN or SCRAM over TLS; `ca_file` verifies both.
    `oauth_address` takes unsigned tokens with the scope "kafka", and ends a session when its token
    expires. Like Strimzi's, its certificate has no Authority Key Identifier.
    Every client is a super user except `limited_username`, which has only the ACLs it is granted.
    `plugins` are folders of classes for the broker.

    A single node that will be killed under load needs `own_controller`. If a broker comes back
    before its controller has written it off, Kafka 4.4.0 can lose the markers of a transaction.
    """

    username = "tester"
    limited_username = "limited"

    def __init__(
        self,
        directory: str | os.PathLike[str],
        nodes: int = 1,
        port: int | None = None,
        secure: bool = False,
        properties: Mapping[str, Any] | None = None,
        jvm: Sequence[str] = SMALL_JVM,
        own_controller: bool = False,
        version: str = KAFKA_VERSION,
        plugins: Sequence[Path] = (),
    ) -> None:
        self.directory = Path(directory).resolve()
        self.ca_file = str(self.directory / "ca.pem")
        self.cert_file = str(self.directory / "client.pem")
        self.key_file = str(self.directory / "client.key")
        self.password = secrets.token_hex(12)
        self.limited_password = secrets.token_hex(12)
        self._nodes = nodes
        self._secure = secure
        self._overrides = dict(properties or {})
        self._jvm, self._classpath = jvm, [*kafka(version), *plugins]
        self._id = new_cluster_id()
        self._running: dict[int, Child] = {}
        self._killed_at: dict[int, float] = {}
        self._controllers = [nodes] if own_controller else [*range(nodes)]
        listeners = ["CONTROLLER", "PLAINTEXT", *(["SSL", "SASL_SSL", "OAUTH"] if secure else [])]
        self._ports = {name: [free_port() for _ in range(nodes)] for name in listeners}
        if port is not None:
            self._ports["PLAINTEXT"][0] = port

    @property
    def address(self) -> str:
        return self._address("PLAINTEXT")

    @property
    def tls_address(self) -> str:
        return self._address("SSL")

    @property
    def sasl_address(self) -> str:
        return self._address("SASL_SSL")

    @property
    def oauth_address(self) -> str:
        return self._address("OAUTH")

    def __enter__(self) -> Self:
        self.directory.mkdir(parents=True, exist_ok=True)
        if self._secure:
            _make_certificates(self.directory)
        try:
            # No node serves until a majority is up, so launch them all before waiting.
            for node in {*range(self._nodes), *self._controllers}:
                self._launch(node)
            for broker in self._running.values():
                await_start(broker)
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self, node: int = 0) -> None:
        """Bring a killed node back on the same ports and data, and wait until it serves."""
        if node not in self._running:
            time.sleep(max(0, self._killed_at[node] + SESSION_SECONDS + 1 - time.monotonic()))
            await_start(self._launch(node))

    def move(self, node: int = 0) -> None:
        """Give a killed node a new plaintext address, for when it starts again."""
        self._ports["PLAINTEXT"][node] = free_port()

    def kill(self, node: int = 0) -> None:
        """SIGKILL a node. Its index is also its broker id."""
        self._running.pop(node).kill()
        self._killed_at[node] = time.monotonic()

    @contextlib.contextmanager
    def paused(self, node: int = 0) -> Iterator[None]:
        """The node keeps its connections, and answers nothing."""
        self._running[node].send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._running[node].send_signal(signal.SIGCONT)

    def stop(self) -> None:
        for node in list(self._running):
            self.kill(node)

    def _address(self, listener: str) -> str:
        return ",".join(f"{HOST}:{port}" for port in self._ports[listener])

    def _launch(self, node: int) -> Child:
        self._running[node] = launch(
            self.directory / f"node-{node}",
            self._properties(node) | (self._security() if self._secure else {}) | self._overrides,
            self._classpath,
            cluster_id=self._id,
            format_options=[
                f"--add-scram=SCRAM-SHA-{bits}=[name={user},password={password}]"
                for user, password in self._users().items()
                for bits in (256, 512)
                if self._secure
            ],
            jvm=self._jvm,
        )
        return self._running[node]

    def _users(self) -> dict[str, str]:
        return {self.username: self.password, self.limited_username: self.limited_password}

    def _properties(self, node: int) -> dict[str, Any]:
        replicas = min(self._nodes, 3)
        in_sync = replicas // 2 + 1
        voters = dict(zip(self._controllers, self._ports["CONTROLLER"], strict=False))
        roles = ["broker"] * (node < self._nodes) + ["controller"] * (node in voters)
        listeners = [f"CONTROLLER://{HOST}:{voters[node]}"] if node in voters else []
        for name, ports in self._ports.items():
            if name != "CONTROLLER" and "broker" in roles:
                listeners.append(f"{name}://{HOST}:{ports[node]}")
        return lone_node(self.address, self._address("CONTROLLER")) | {
            "process.roles": ",".join(roles),
            "node.id": node,
            "controller.quorum.voters": ",".join(
                f"{i}@{HOST}:{port}" for i, port in voters.items()
            ),
            "listeners": ",".join(listeners),
            "listener.security.protocol.map": (
                "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL,OAUTH:SASL_SSL"
            ),
            "default.replication.factor": replicas,
            "min.insync.replicas": in_sync,
            "offsets.topic.replication.factor": replicas,
            "transaction.state.log.replication.factor": replicas,
            "transaction.state.log.min.isr": in_sync,
        }

    def _security(self) -> dict[str, Any]:
        login = "org.apache.kafka.common.security.{}LoginModule required {};".format
        users = " ".join(f'user_{user}="{password}"' for user, password in self._users().items())
        return {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.directory / "broker-keystore.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.ca_file,
            "listener.name.ssl.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": login("plain.Plain", users),
            "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": login("scram.Scram", ""),
            "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": login("scram.Scram", ""),
            "listener.name.oauth.ssl.keystore.location": self.directory / "lax-keystore.pem",
            "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
            "listener.name.oauth.oauthbearer.connections.max.reauth.ms": 3_600_000,
            "listener.name.oauth.oauthbearer.sasl.jaas.config": login(
                "oauthbearer.OAuthBearer",
                'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka"',
            ),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": f"User:ANONYMOUS;User:CN=client;User:{self.username}",
        }


# Strict verification, the default from Python 3.13, needs the key identifiers and key usages.
_OPENSSL_CONFIG = f"""
[req]
distinguished_name = name
[name]
[ca]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign, cRLSign
subjectKeyIdentifier = hash
[leaf]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature, keyEncipherment
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
subjectAltName = DNS:localhost, IP:{HOST}
[lax]
authorityKeyIdentifier = none
subjectAltName = IP:{HOST}
"""


def _make_certificates(directory: Path) -> None:
    def openssl(arguments: str) -> None:
        done = subprocess.run(["openssl", *arguments.split()], cwd=directory, capture_output=True)
        assert done.returncode == 0, done.stderr

    (directory / "openssl.cnf").write_text(_OPENSSL_CONFIG)
    request = "req -config openssl.cnf -newkey rsa:2048 -nodes -sha256"
    openssl(f"{request} -x509 -extensions ca -days 30 -subj /CN=ca -keyout ca.key -out ca.pem")
    for serial, name in enumerate(["broker", "client", "lax"], 1):
        extensions = "lax" if name == "lax" else "leaf"
        openssl(f"{request} -subj /CN={name} -keyout {name}.key -out {name}.csr")
        openssl(
            f"x509 -req -in {name}.csr -CA ca.pem -CAkey ca.key -set_serial {serial} -days 30 "
            f"-sha256 -extfile openssl.cnf -extensions {extensions} -out {name}.pem"
        )
        keystore = [(directory / f"{name}.{kind}").read_text() for kind in ("key", "pem")]
        (directory / f"{name}-keystore.pem").write_text("".join(keystore))

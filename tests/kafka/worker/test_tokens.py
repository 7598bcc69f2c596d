"""SASL OAUTHBEARER on a real broker, which ends each session when its token expires."""

import asyncio
import base64
import hashlib
import hmac
import json
import logging
import os
import ssl
import urllib.parse

import pytest

from glbstream import GlbstreamError, Job, Settings
from glbstream.agents import Client
from glbstream.agents.kafka.broker_log import KafkaLog
from glbstream.agents.kafka.connection import UnreachableError, connection_for, probe

from ...broker import HOST, Cluster, free_port
from ..deployment import wait_for
from .token_server import TokenServer, unsigned_token

pytestmark = pytest.mark.kafka


@pytest.fixture(scope="module")
def cluster(java, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("tokens"), secure=True) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def broker(cluster):
    return cluster.address


@pytest.fixture
def server(cluster, monkeypatch):
    monkeypatch.setenv("no_proxy", HOST)
    with TokenServer(cluster.username, cluster.directory / "broker-keystore.pem").running() as up:
        yield up


def bearer(cluster, **settings):
    common = {"broker": cluster.oauth_address, "tls_ca_file": cluster.ca_file}
    return common | {"sasl_mechanism": "OAUTHBEARER"} | settings


def oidc(cluster, server, **settings):
    login = {"oauth_client_id": server.client, "oauth_client_secret": server.secret}
    return bearer(cluster, oauth_token_url=server.url, oauth_scope="kafka", **login) | settings


async def log_in(settings):
    await probe(connection_for(Settings.parse(settings)))


async def test_every_connection_outlives_its_token_and_none_is_shown(
    cluster, server, deployment, caplog
):
    caplog.set_level(logging.DEBUG)
    server.seconds = 4
    deployment.configure(partitions=1)
    settings = oidc(cluster, server, oauth_extensions="logicalCluster=lkc-1, identityPoolId=p-2")
    env = os.environ | {f"GLB_{key.upper()}": value for key, value in settings.items()}
    worker = deployment.worker(role="all", env=env).ready()
    async with Client(deployment.config, **settings) as client:
        before, count = len(server.granted), 0
        while len(server.granted) < before + 8:  # The worker and the client each get about half.
            assert (await client.dispatch(Job(count, costs={"a": 1}), timeout=90)).seq == count
            count += 1
            await asyncio.sleep(0.1)
    deployment.assert_exactly_once(range(count))
    deployment.diagnostics(count)
    status = deployment.run("status", "--json", env=env)
    assert json.loads(status.stdout)["pools"][0]["jobs"] == count

    server.answer = 503, "{}"
    wait_for(lambda: "answers with HTTP 503" in worker.get("/readyz")[1], "/readyz to say why")
    server.answer = None
    deployment.send([{"id": count, "costs": {"a": 1}}])
    deployment.assert_exactly_once(range(count + 1))
    assert worker.ready().events("starting over") == []

    assert "MetadataRequest" in caplog.text
    shown = [worker.output(), status.stderr, caplog.text, repr(Settings.parse(settings))]
    hidden = [server.secret[-24:], *(token.split(".")[1] for token in server.granted)]
    assert not [secret for secret in hidden for text in shown if secret in text]


async def test_connections_share_a_token(cluster, server):
    async with KafkaLog(Settings.parse(oidc(cluster, server))) as log:
        await log.admin.partitions()
    assert len(server.granted) == 1


async def test_a_server_may_insist_on_an_audience(cluster, server):
    server.audience = "https://kafka.example.com"
    with pytest.raises(GlbstreamError, match=r"access_denied.*oauth_audience"):
        await probe(connection_for(Settings.parse(oidc(cluster, server))))
    settings = oidc(cluster, server, oauth_audience=server.audience)
    await probe(connection_for(Settings.parse(settings)))


@pytest.mark.parametrize("beside", [None, "", "soon", [], -1])
async def test_a_good_token_is_kept_whatever_comes_beside_it(cluster, server, beside):
    token = unsigned_token(cluster.username, 3600)
    server.answer = 200, json.dumps({"access_token": token, "expires_in": beside, "error": beside})
    connection = connection_for(Settings.parse(oidc(cluster, server)))
    for _ in range(2):
        await probe(connection)
    assert len(server.paths) == 1


async def test_a_token_file_is_read_again_once_the_session_ends(cluster, tmp_path):
    file = tmp_path / "token"
    file.write_text(unsigned_token(cluster.username, 3) + "\n")
    async with KafkaLog(Settings.parse(bearer(cluster, oauth_token_file=str(file)))) as log:
        before = await log.admin.partitions()
        file.write_text(unsigned_token(cluster.username, 3600))
        await asyncio.sleep(3.5)
        assert (await log.admin.partitions()).keys() >= before.keys()


async def test_each_mistake_is_explained(cluster, server, tmp_path):
    def in_file(name, text):
        (tmp_path / name).write_text(text)
        return bearer(cluster, oauth_token_file=str(tmp_path / name))

    async def check(settings, words, waits):
        with pytest.raises(GlbstreamError, match=words) as caught:
            await log_in(settings)
        assert isinstance(caught.value, UnreachableError) == waits, words
        assert "hunter2" not in str(caught.value)

    good, nowhere = oidc(cluster, server), f"https://{HOST}:{free_port()}/token"
    await check(good | {"oauth_client_secret": "hunter2"}, "HTTP 401, invalid_client", False)
    await check(good | {"oauth_scope": "mail"}, "refused the token: insufficient_scope", True)
    await check(good | {"oauth_token_url": nowhere}, "token server .* cannot be reached", True)
    await check(good | {"tls_ca_file": None}, "certificate verify failed", True)
    await check(good | {"broker": cluster.sasl_address}, "refused the login", False)
    await check(in_file("old", unsigned_token(cluster.username, -60)), "refused the token", True)
    await check(in_file("json", '{"token": "hunter2"}'), "one token and nothing else", False)
    await check(bearer(cluster, oauth_token_file=str(tmp_path / "absent")), "Cannot read", True)
    for server.answer in [
        (200, "<p>hunter2"),
        (200, '{"access_token": "hunter2\\u0001"}'),
        (302, ""),
    ]:
        await check(good, f"gave no token .HTTP {server.answer[0]}", False)
    assert set(server.paths) == {"/token"}


async def test_a_certificate_with_no_authority_key_identifier_is_trusted(
    cluster, server, monkeypatch
):
    def as_in_python_3_13(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    settings = oidc(cluster, server)
    await log_in(settings)
    strict = {"ssl_context": as_in_python_3_13(cafile=cluster.ca_file)}
    with pytest.raises(GlbstreamError, match="Missing Authority Key Identifier"):
        await probe({**connection_for(Settings.parse(settings)), **strict})
    with pytest.raises(GlbstreamError, match="use a host name that the certificate lists"):
        await log_in(settings | {"broker": cluster.oauth_address.replace(HOST, "localhost")})


@pytest.fixture
def offline_aws(monkeypatch, tmp_path):
    """AWS's libraries then find no credentials, and ask no address for any."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    return Settings.parse({"sasl_mechanism": "OAUTHBEARER", "msk_region": "eu-west-1"})


async def test_a_token_for_msk_is_signed_as_aws_specifies(offline_aws, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUPKEY")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret")
    connection = connection_for(offline_aws)
    assert connection["security_protocol"] == "SASL_SSL"
    token = await connection["sasl_oauth_token_provider"].token()
    url = urllib.parse.urlsplit(base64.urlsafe_b64decode(token + "==").decode())
    query = dict(urllib.parse.parse_qsl(url.query))
    signature, _ = query.pop("X-Amz-Signature"), query.pop("User-Agent")
    scope = [query["X-Amz-Date"][:8], "eu-west-1", "kafka-cluster", "aws4_request"]
    assert query["X-Amz-Credential"] == "/".join(["MADEUPKEY", *scope])
    assert query["Action"] == "kafka-cluster:Connect"

    # Signature Version 4, worked out plainly.
    def sha256(*lines):
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()

    signed = urllib.parse.urlencode(sorted(query.items()))
    request = sha256("GET", "/", signed, f"host:{url.hostname}\n", "host", sha256(""))
    text = "\n".join(["AWS4-HMAC-SHA256", query["X-Amz-Date"], "/".join(scope), request])
    key = b"AWS4made-up-secret"
    for part in (*scope, text):
        key = hmac.digest(key, part.encode(), "sha256")
    assert signature == key.hex()


async def test_msk_with_no_credentials_says_so(offline_aws):
    with pytest.raises(GlbstreamError, match="Give this process AWS credentials"):
        await probe(connection_for(offline_aws) | {"bootstrap_servers": []})

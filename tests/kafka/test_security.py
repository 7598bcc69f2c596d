"""TLS, SASL and ACLs on a real broker, with the ACLs that docs/reference/security.md lists."""

import asyncio
import contextlib
import json
import os
import re
import secrets
import subprocess
import sys
from collections import defaultdict
from typing import NamedTuple

import pytest
from confluent_kafka import admin

from glbstream import Job
from glbstream.agents import Client
from glbstream.errors import GlbstreamError
from glbstream.settings import Settings

from ..broker import Child, Cluster
from ..conftest import ROOT
from .deployment import wait_for

pytestmark = pytest.mark.kafka

JOB = {"id": "j1", "costs": {"a": 1}}


@pytest.fixture(scope="module")
def cluster(java, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("secure"), secure=True) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def broker(cluster):
    """The deployment itself looks on as a super user, in plain text."""
    return cluster.address


def mutual_tls(cluster):
    return {
        "broker": cluster.tls_address,
        "tls_ca_file": cluster.ca_file,
        "tls_cert_file": cluster.cert_file,
        "tls_key_file": cluster.key_file,
    }


def sasl(cluster, mechanism="SCRAM-SHA-256"):
    return {
        "broker": cluster.sasl_address,
        "tls_ca_file": cluster.ca_file,
        "sasl_mechanism": mechanism,
        "sasl_username": cluster.username,
        "sasl_password": cluster.password,
    }


def environment(settings):
    return os.environ | {f"GLB_{key.upper()}": str(value) for key, value in settings.items()}


def succeeds(deployment, settings, *command, **options):
    done = deployment.run(*command, env=environment(settings), **options)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def refusal(done):
    assert done.returncode in (1, 2), done.stdout
    assert re.fullmatch(r"glbstream: .*\n", done.stderr), done.stderr
    return done.stderr


def way_in(cluster, way, directory):
    """Between them, the ways give the secret in each of its places."""
    file = directory / "secret"
    if way == "mutual TLS":
        encrypt = ["openssl", "pkey", "-aes256", "-passout", f"pass:{cluster.password}"]
        subprocess.run([*encrypt, "-in", cluster.key_file, "-out", file], check=True)
        return mutual_tls(cluster) | {
            "tls_key_file": str(file),
            "tls_key_password": cluster.password,
        }
    settings = sasl(cluster, way)
    if way == "PLAIN":
        file.write_text(settings.pop("sasl_password") + "\n")
        settings["sasl_password_file"] = str(file)
    return settings


@pytest.mark.parametrize(
    ("way", "command", "shows"),
    [
        ("mutual TLS", ["verify"], "2 records were replayed. No faults"),
        ("PLAIN", ["status", "--json"], '"jobs":2'),
        ("SCRAM-SHA-512", ["tail", "--no-follow"], '"id":"j2"'),
    ],
    ids=["mutual TLS", "PLAIN", "SCRAM-SHA-512"],
)
async def test_each_way_in_works_and_shows_no_secret(cluster, deployment, way, command, shows):
    """SCRAM-SHA-256 is how the limited users below log in."""
    deployment.configure(partitions=1)
    settings = way_in(cluster, way, deployment.directory)
    worker = deployment.worker(role="all", env=environment(settings))
    shown = [succeeds(deployment, settings, "submit", "-", input=json.dumps(JOB))]
    worker.ready()
    async with Client(deployment.config, **settings) as client:
        assert (await client.dispatch(Job("j2", costs={"a": 1}))).seq == 1
    deployment.diagnostics(2)
    shown.append(succeeds(deployment, settings, *command))
    assert shows in shown[-1]

    pages = [worker.get(path) for path in ("/", "/metrics", "/readyz", "/api/pool?name=default")]
    assert {status for status, _ in pages} == {200}
    shown += [repr(pages), worker.output(), repr(Settings.load(deployment.config, **settings))]
    assert cluster.password not in "".join(shown)
    assert worker.events("taking the partitions afresh") == []


HOST_APP = """
import os, ssl, faust
from glbstream.agents import attach

name = os.environ["GLB_NAME"]
login = faust.SASLCredentials(
    mechanism="SCRAM-SHA-256",
    username=os.environ["USER_NAME"],
    password=os.environ["USER_PASSWORD"],
    ssl_context=ssl.create_default_context(cafile=os.environ["CA_FILE"]),
)
app = faust.App(
    name + "-host", broker=os.environ["BROKER"], broker_credentials=login, table_standby_replicas=0
)
attach(app, {"name": name, "partitions": 1})
app.main()
"""


def test_attached_agents_log_in_as_their_host_does(cluster, deployment, tmp_path):
    deployment.configure(partitions=1, pools={"*": {}})
    deployment.create("jobs")
    deployment.send([JOB])
    (tmp_path / "host.py").write_text(HOST_APP)
    variables = {
        "GLB_NAME": deployment.name,
        "BROKER": f"kafka://{cluster.sasl_address}",
        "USER_NAME": cluster.username,
        "USER_PASSWORD": cluster.password,
        "CA_FILE": cluster.ca_file,
    }
    command = [sys.executable, "host.py", "worker", "--without-web"]
    with Child(command, tmp_path / "host.log", cwd=tmp_path, env=os.environ | variables):
        assert deployment.diagnostics(1)["default"]["loads"] == {"a": 1}


def mistakes(cluster):
    tls, login = mutual_tls(cluster), sasl(cluster)
    wrong = {"sasl_password": cluster.password + "!"}
    return {
        "wrong SCRAM password": (login | wrong, "refused the login"),
        "wrong PLAIN password": (sasl(cluster, "PLAIN") | wrong, "refused the login"),
        "untrusted certificate": (login | {"tls_ca_file": None, "tls": True}, "is not trusted"),
        "missing authority": (tls | {"tls_ca_file": "absent.pem"}, "Cannot load .*absent.pem"),
        "missing key": (tls | {"tls_key_file": "absent.key"}, "Cannot load .*absent.key"),
        "missing password": (
            login | {"sasl_password": None, "sasl_password_file": "absent"},
            "Cannot read absent",
        ),
        "TLS to a plain port": (tls | {"broker": cluster.address}, "may not speak TLS"),
        "plain text to a TLS port": ({"broker": cluster.tls_address}, "may expect TLS"),
        "no certificate": (
            {"broker": cluster.tls_address, "tls_ca_file": cluster.ca_file},
            "client certificate",
        ),
        "no login": ({"broker": cluster.sasl_address, "tls_ca_file": cluster.ca_file}, "SASL"),
    }


async def test_each_mistake_is_explained(cluster):
    for name, (settings, words) in mistakes(cluster).items():
        with pytest.raises(GlbstreamError, match=words) as caught:
            async with Client(**settings):
                pytest.fail(f"It connected with this mistake: {name}.")
        assert cluster.password not in repr(caught.value)


@pytest.mark.parametrize(
    "mistake",
    ["wrong SCRAM password", "untrusted certificate", "missing key", "TLS to a plain port"],
)
def test_the_worker_and_commands_explain_mistakes(cluster, deployment, mistake):
    settings, words = mistakes(cluster)[mistake]
    env = environment({key: value for key, value in settings.items() if value is not None})
    worker = deployment.worker(env=env)
    said = refusal(deployment.run("status", env=env))
    assert re.search(words, said)
    wait_for(lambda: re.search(words, worker.output()), "the worker to say why")
    if mistake == "TLS to a plain port":  # A broker that is starting hangs up in the same way.
        assert worker.get("/readyz")[0] == 503
    else:
        assert worker.wait(60) == (2 if mistake == "missing key" else 1)
    assert "Traceback" not in worker.output()
    assert cluster.password not in said + worker.output()


class Right(NamedTuple):
    resource: str
    name: str
    operation: str


def documented():
    rights = defaultdict(set)
    page = (ROOT / "docs/reference/security.md").read_text().replace("`", "")
    row = r"^\| (\S+) \| (topic|group|transactional id) \| (.+) \| (.+) \|$"
    for who, resource, names, operations in re.findall(row, page, re.MULTILINE):
        for name in names.split(", "):
            rights[who] |= {Right(resource, name, each) for each in operations.split(", ")}
    return dict(rights)


RIGHTS = documented()


def user(cluster, deployment, rights):
    """The settings of a new user who has these rights and no others."""
    name, password = f"user{secrets.token_hex(4)}", secrets.token_hex(12)
    scram = admin.ScramCredentialInfo(admin.ScramMechanism.SCRAM_SHA_256, 4096)
    login = admin.UserScramCredentialUpsertion(name, scram, password.encode())
    deployment.admin.alter_user_scram_credentials([login])[name].result()
    acls = [
        admin.AclBinding(
            right.resource.replace(" ", "_"),
            right.name.replace("glb", deployment.name).rstrip("*"),
            "prefixed" if right.name.endswith("*") else "literal",
            f"User:{name}",
            "*",
            re.sub(r"\B([A-Z])", r"_\1", right.operation),
            "allow",
        )
        for right in rights
    ]
    for future in deployment.admin.create_acls(acls).values():
        future.result()
    # A broker applies changes in order, so it knows the login once it knows these.
    own = admin.AclBindingFilter("any", None, "any", f"User:{name}", None, "any", "any")
    wait_for(lambda: len(deployment.admin.describe_acls(own).result()) == len(acls), "the ACLs")
    return sasl(cluster) | {"sasl_username": name, "sasl_password": password}


def make_topics(deployment, pools=None):
    deployment.configure(pools, partitions=1)
    deployment.create("jobs", "assignments", "dead-letters", "diagnostics")
    deployment.create("dispatcher-changelog", "monitor-changelog", cleanup_policy="compact")


async def work_through(deployment, settings, count, **where):
    """The ids of machine a's next jobs. All but the last count as handled."""
    async with (
        asyncio.timeout(60),
        Client(deployment.config, **settings) as client,
        contextlib.aclosing(client.assignments("a", **where)) as assignments,
    ):
        return [(await anext(assignments)).id for _ in range(count)]


async def test_the_documented_acls_are_enough(cluster, deployment):
    make_topics(deployment)
    users = {who: user(cluster, deployment, rights) for who, rights in RIGHTS.items()}
    dispatcher = deployment.worker(env=environment(users["dispatcher"]))
    monitor = deployment.worker(role="monitor", env=environment(users["monitor"]))
    succeeds(deployment, users["submit"], "submit", "-", input=json.dumps(JOB))
    deployment.send([b"garbage"])
    dispatcher.ready()
    async with Client(deployment.config, **users["Client.dispatch"]) as client:
        assert (await client.dispatch(Job("j2", costs={"a": 1}))).seq == 1
    assert await work_through(deployment, users["Client.assignments"], 2) == ["j1", "j2"]
    assert await work_through(deployment, users["Client.assignments"], 1) == ["j2"]
    deployment.diagnostics(2)
    assert '"jobs":2' in succeeds(deployment, users["status"], "status", "--json")
    assert "No faults" in succeeds(deployment, users["verify"], "verify")
    letters = succeeds(deployment, users["tail"], "tail", "--dead-letters", "--no-follow")
    assert "undecodable" in letters
    for worker in (dispatcher, monitor):
        assert worker.ready().events("taking the partitions afresh") == []


async def test_the_documented_acls_are_enough_for_a_queue(cluster, deployment):
    def login(*parts):
        return user(cluster, deployment, set().union(*(RIGHTS[part] for part in parts)))

    async def handle(assignment):
        assignment.log("This is dropped, as nobody has the optional rights.")
        return assignment.id

    make_topics(deployment, {"default": {"load": "queue"}})
    deployment.create("results", "status")
    deployment.create("work", partitions=64)
    worker = deployment.worker(role="all", env=environment(login("dispatcher", "monitor"))).ready()
    async with (
        Client(deployment.config, **login("Client.serve")) as machine,
        Client(deployment.config, **login("Client.run")) as producer,
    ):
        serving = asyncio.create_task(machine.serve("a", handle))
        result = await producer.run(Job("j1", cost=1), timeout=120)
        assert (result.machine, result.result) == ("a", "j1")
    await serving
    deployment.diagnostics(1)
    assert "No faults" in succeeds(deployment, login("verify"), "verify")
    (told,) = worker.events("jobs cannot be looked up")
    assert f"needs Write on {deployment.topic('status')}" in told["why"]
    writer = deployment.producer()
    writer.produce(deployment.topic("status"), b"{}")  # An empty topic is never read.
    assert writer.flush(60) == 0
    said = refusal(deployment.run("jobs", env=environment(login("monitor"))))
    assert f"needs Read on the topic {deployment.topic('status')}" in said
    assert worker.ready().events("taking the partitions afresh") == []


@pytest.mark.parametrize(
    "missing",
    [
        Right("topic", "glb.*", "DescribeConfigs"),
        Right("topic", "glb.jobs", "Read"),
        Right("topic", "glb.dead-letters", "Write"),
        Right("group", "glb", "Read"),
        Right("transactional id", "glb-*", "Write"),
    ],
    ids=" ".join,
)
def test_a_dispatcher_that_lacks_a_right_says_so_and_stops(cluster, deployment, missing):
    make_topics(deployment)
    deployment.send([JOB, b"garbage"])
    settings = user(cluster, deployment, RIGHTS["dispatcher"] - {missing})
    why = deployment.worker(env=environment(settings)).refusal()
    assert "docs/reference/security.md" in why
    assert deployment.name in why
    assert deployment.read("assignments") == []


def test_a_monitor_that_lacks_a_right_stops_beside_its_dispatcher(cluster, deployment):
    make_topics(deployment)
    rights = RIGHTS["dispatcher"] | RIGHTS["monitor"] - {Right("group", "glb-monitor", "Read")}
    worker = deployment.worker(role="all", env=environment(user(cluster, deployment, rights)))
    (stopped,) = wait_for(lambda: worker.events("agent stopped"), "it to say so", 300)
    assert (stopped["agent"], "docs/reference/security.md" in stopped["why"]) == ("monitor", True)
    deployment.send([JOB])
    deployment.assignments(1)
    status, why = worker.get("/readyz")
    assert (status, why.startswith("The monitor has stopped. Kafka refused access")) == (503, True)
    assert worker.get("/livez")[0] == 200
    worker.terminate()
    assert worker.wait(30) == 0


@pytest.mark.parametrize(
    ("command", "missing"),
    [
        (["submit", "-"], Right("topic", "glb.jobs", "Write")),
        (["tail", "--no-follow"], Right("topic", "glb.assignments", "Read")),
        (["status"], Right("topic", "glb.diagnostics", "Read")),
    ],
    ids=["submit", "tail", "status"],
)
def test_a_command_that_lacks_a_right_says_so(cluster, deployment, command, missing):
    make_topics(deployment)
    producer = deployment.producer()
    producer.produce(deployment.topic("assignments"), b"{}")
    assert producer.flush(60) == 0
    rights = RIGHTS[command[0]] - {missing} | {Right("topic", "glb.assignments", "Describe")}
    env = environment(user(cluster, deployment, rights))
    assert "ACLs" in refusal(deployment.run(*command, env=env, input=json.dumps(JOB)))


async def test_a_machines_topic_that_we_may_not_use_does_not_stop_dispatch(cluster, deployment):
    make_topics(deployment, {"*": {"deliver": deployment.name + ".work-{machine}"}})
    deployment.create("work-a", "work-unwritable")
    settings = user(
        cluster, deployment, RIGHTS["dispatcher"] | {Right("topic", "glb.work-a", "Write")}
    )
    worker = deployment.worker(env=environment(settings))
    machines = ["a", "unwritable", "absent", "a"]
    deployment.send({"id": i, "costs": {machine: 1}} for i, machine in enumerate(machines))
    assert [a["id"] for a in deployment.assignments(4, timeout=60)] == [0, 1, 2, 3]
    letters = {int(letter["glb.error.offset"]): letter for letter in deployment.dead_letters(2)}
    assert sorted(letters) == [1, 2]
    for offset, letter in letters.items():
        assert letter["glb.error.reason"] == b"undeliverable"
        assert f"work-{machines[offset]}" in letter["glb.error.message"].decode()

    own = {Right("topic", "glb.work-a", "Read")}
    rights = RIGHTS["Client.assignments"] - {Right("topic", "glb.assignments", "Read")} | own
    assert await work_through(deployment, user(cluster, deployment, rights), 2) == [0, 3]
    assert "Traceback" not in worker.ready().output()

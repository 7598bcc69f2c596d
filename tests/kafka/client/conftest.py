import uuid

import pytest

from ..deployment import Deployment
from .machines import Machines

MACHINE_TIMEOUT = 5
QUEUE = {"load": "queue", "machine_timeout": 60, "retry_delay": 0}


def pools(name):
    plain = {"load": "open", "policy": "greedy"}
    return {
        "*": QUEUE,
        "brief": QUEUE | {"machine_timeout": MACHINE_TIMEOUT},
        "forgetful": QUEUE | {"dedupe": 1},
        "plain": plain,
        "declared": plain,
        "copied": plain | {"deliver": f"{name}.to.{{machine}}"},
        "paper": {"policy": "simultaneous", "epsilon": 1, "horizon": 20, "machines": 4},
    }


@pytest.fixture(scope="package")
def shared(broker, tmp_path_factory):
    """One worker for all these tests. Each has a pool or a machine of its own."""
    with Deployment(broker, tmp_path_factory.mktemp("shared")) as deployment:
        deployment.configure(pools(deployment.name))
        worker = deployment.worker(role="all").ready()
        yield deployment
        print(worker.output()[-6000:])


@pytest.fixture
def pool():
    return uuid.uuid4().hex[:8]


@pytest.fixture
def machines(shared, pool, tmp_path):
    machines = Machines(shared, tmp_path, pool)
    yield machines
    machines.kill_all()

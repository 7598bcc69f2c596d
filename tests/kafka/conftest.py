import pytest

from .deployment import Deployment


@pytest.fixture
def deployment(broker, tmp_path):
    with Deployment(broker, tmp_path) as deployment:
        yield deployment
        for worker in deployment.workers:
            print(f"--- {worker.log.name}\n{worker.output()[-6000:]}")

"""The `harness` fixture. pytest loads this in every project, so it imports next to nothing."""

import importlib
from collections.abc import AsyncIterator
from importlib.util import find_spec
from typing import Any

import pytest

_plugin: Any = importlib.import_module(
    "pytest_asyncio" if find_spec("pytest_asyncio") else "pytest"
)


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "glbstream(...): the arguments of the test's harness")


@_plugin.fixture  # type: ignore[untyped-decorator]
async def harness(request: pytest.FixtureRequest) -> AsyncIterator[Any]:
    """A running `Harness`. `@pytest.mark.glbstream(...)` gives it its arguments."""
    from .testing import Harness

    marker = request.node.get_closest_marker("glbstream")
    async with Harness(*marker.args, **marker.kwargs) if marker else Harness() as running:
        yield running

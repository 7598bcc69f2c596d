"""Arguments and results arrive as they were, or the call is refused."""

import dataclasses
import datetime
import decimal
import enum
import math
import uuid
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
import pytest

from glbstream import InputError, Job, RejectedError
from glbstream.agents import JobError

from .conftest import soon


class Colour(enum.Enum):
    RED = 1


@dataclasses.dataclass
class Clip:
    file: Path
    at: datetime.datetime
    tags: set[str]


@dataclasses.dataclass
class Loose:
    anything: Any


NOON = datetime.datetime(2020, 1, 2, 12)
VALUES = [
    (uuid.UUID, uuid.uuid4()),
    (datetime.datetime, NOON),
    (datetime.timedelta, datetime.timedelta(days=1, microseconds=1)),
    (decimal.Decimal, decimal.Decimal("1.10")),
    (bytes, b"\0\xff"),
    (Path | None, Path("a/b")),
    (Path | None, None),
    (str | None, "null"),
    (Colour, Colour.RED),
    (tuple[int, str], (1, "2")),
    (dict[int, list[Clip]], {7: [Clip(Path("x"), NOON.replace(tzinfo=datetime.UTC), {"a"})]}),
    (list[float | None], [math.inf, None, -0.5]),
    (int, 10**40),
    (Any, {"$inputs": [["x"]], "b": [1.5, None, "é\n"]}),
]


def echo(app, annotation, name="echo"):
    def function(value):
        return value

    function.__annotations__ = {"value": annotation, "return": annotation}
    return app.task(name=name)(function)


async def test_values_come_back_whole_also_through_a_second_job(app, harness):
    tasks = [echo(app, annotation, f"echo{n}") for n, (annotation, _) in enumerate(VALUES)]
    floats = echo(app, list[float])
    await harness.serve_tasks(app)
    for task, (_, value) in zip(tasks, VALUES, strict=True):
        came = await soon(task.submit(task.submit(value)))
        assert (came, type(came)) == (value, type(value))
    assert repr(await soon(floats.submit(np.array([1, np.nan])))) == "[1.0, nan]"


@pytest.mark.parametrize(
    ("annotation", "value", "words"),
    [
        (int, "5", "Expected `int`, got `str`"),
        (int, True, "Expected `int`, got `bool`"),
        (list[int], [1, None], r"at `\$\[1\]`"),
        (Literal["a"], "b", "Invalid enum value"),
        (Annotated[int, msgspec.Meta(gt=0)], 0, ">= 1"),
        (Any, uuid.uuid4(), "UUID in it would arrive as a str"),
        (dict, {"at": [NOON]}, "datetime in it would arrive as a str"),
        (dict, {1: 2}, "int in it would arrive as a str"),
        (Loose, Loose(b"x"), "bytes in it would arrive as a str"),
        (Any, math.nan, "float in it would arrive as a str"),
        (str, Path("a"), "Path in it would arrive as a str"),
        (Any, object(), "object cannot be sent"),
        (Path | int, 1, "annotation cannot be used"),
    ],
)
def test_a_wrong_argument_fails_before_anything_is_sent(app, annotation, value, words):
    with pytest.raises(TypeError, match=f'argument "value" of echo.*{words}'):
        echo(app, annotation).submit(value)


async def test_every_kind_of_parameter(app, harness):
    @app.task
    def call(a: int, /, b: int = 2, *rest: Path, self: int = 4, **more: bytes) -> str:
        return repr((a, b, [path.name for path in rest], self, more))

    await harness.serve_tasks(app)
    for args, kwargs in [
        ([1], {}),
        ([1], {"self": 5}),
        ([1, 3, Path("x/y")], {"z": b"!"}),
    ]:
        assert await soon(call.submit(*args, **kwargs)) == call(*args, **kwargs)
    with pytest.raises(TypeError, match=r"call\(\): missing a required argument: 'a'"):
        call.submit()
    with pytest.raises(TypeError, match="Did you mean max_attempts"):
        call.options(max_attempt=1)
    with pytest.raises(TypeError, match="the pool's setting"):
        call.options(retry_delay=1)
    with pytest.raises(AttributeError, match="submit"):
        call.delay(1)
    for theirs, ours in {"eta": "delay", "queue": "pool", "soft_time_limit": "timeout"}.items():
        with pytest.raises(TypeError, match=f"Give {ours}"):
            call.options(**{theirs: 1})
    for wrong in ({"timeout": -1}, {"uses": "api"}, {"needs": {"memory": "lots"}}):
        with pytest.raises(InputError, match=next(iter(wrong))):
            call.options(**wrong)
    with pytest.raises(RejectedError, match="too_large"):
        call.submit(1, large=bytes(10**6))


async def test_jobs_from_elsewhere(app, harness):
    @app.task
    def double(n: int, times: int = 2) -> int:
        return n * times if n else "none"

    await harness.serve_tasks(app)
    payloads = ["21", {"n": 2, "times": 3}, {"n": "x"}, {"n": 1, "m": 1}, {}, {"$inputs": 3}, 0]
    await harness.send(*(Job(n, kind="double", payload=own) for n, own in enumerate(payloads)))
    results = sorted(await harness.results(), key=lambda result: result.id)
    assert [result.result for result in results[:2]] == [42, 6]
    errors = [
        "Expected `int`",
        'no argument "m"',
        'lacks the argument "n"',
        "not fit",
        "The task ran",
    ]
    for result, words in zip(results[2:], errors, strict=True):
        assert (result.status, result.attempts) == ("failed", 1)
        assert words in result.error
    with pytest.raises(JobError, match="Expected `int`"):
        await soon(app.future(2))


async def test_names_and_annotations_are_checked_early(app, harness):
    @app.task
    def early(value: "Missing"): ...  # noqa: F821

    with pytest.raises(InputError, match="both named"):
        echo(app, int, name="early")
    with pytest.raises(InputError, match="Missing"):
        await harness.serve_tasks(app)

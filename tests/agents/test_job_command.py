"""What `glbstream job` prints of an id that several pools have."""

import json

import pytest

from glbstream.agents.client.operations.story import Step, Story
from glbstream.agents.commands.operate import common
from glbstream.agents.commands.operate.job import job


@pytest.mark.parametrize(
    ("pools", "printed"), [(["batch", "default"], ["default"]), (["batch"], ["batch"])]
)
def test_json_is_of_the_default_pool_alone_if_that_has_the_job(monkeypatch, capsys, pools, printed):
    stories = [Story(pool, [Step(None, "job", pool, 0, None)], []) for pool in pools]
    monkeypatch.setattr(common, "on_index", lambda *_: stories)
    job("a1", as_json=True)
    assert [json.loads(line)["text"] for line in capsys.readouterr().out.splitlines()] == printed

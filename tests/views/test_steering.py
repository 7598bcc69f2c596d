"""No name or payload can steer the terminal that shows our JSON, CSV or metrics."""

import json
import re

import pytest

from glbstream import Assignment, Job
from glbstream.cli.terminal import say_json
from glbstream.codec import output_json
from glbstream.text import abridged, harmless_json

from ..diagnostics.rig import Rig
from ..traces.test_writer import written
from .test_terminal import exposed, promtool

STEERING = "\x1b\x07\x08\x7f\x9b\u202e\u2066\u2028"
NAME = f"é\\{STEERING}👩‍🔬"
ASSIGNMENT = Assignment(NAME, NAME, 0, 0, {NAME: 1.0}, 0, payload=NAME)


def is_harmless(text):
    return not set(text) & set(STEERING) and "👩‍🔬" in text


def test_json_is_harmless_and_means_the_same(capsys):
    say_json(ASSIGNMENT)
    for text in (capsys.readouterr().out, output_json(ASSIGNMENT, False).decode()):
        assert is_harmless(text) and json.loads(text)["payload"] == NAME
    assert harmless_json(b'"\x7f"') == rb'"\u007f"'
    assert harmless_json(b'"\xff"') == b'"\xff"'


def test_csv_is_harmless():
    assert is_harmless(written(ASSIGNMENT))


def test_metrics_are_harmless_and_no_series_is_doubled():
    names = [NAME, "a\x1b\r", r"a\x1b\r"]
    rig = Rig(machines=names).at(0, *(Job(name, costs={name: 1}) for name in names))
    text = exposed(rig.card.report())
    promtool("check", "metrics", input=text)
    assert is_harmless(text) and "\r" not in text
    assert len(re.findall(r"^glbstream_machine_load\{", text, re.MULTILINE)) == 2


@pytest.mark.parametrize(("width", "text"), [(10, "0123456789"), (7, "01…6789"), (1, "…")])
def test_an_abridged_text_keeps_both_ends(width, text):
    assert abridged("0123456789", width) == text

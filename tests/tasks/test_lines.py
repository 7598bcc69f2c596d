"""What `submit --lines` reads."""

import gzip

import pytest

from glbstream.agents.commands.submit.lines import Lines
from glbstream.traces import ReadOptions

TEXT = ' é,1 \r\n\n{"id": 3}\n4'


def read(tmp_path, data):
    (tmp_path / "lines").write_bytes(data)
    entries = Lines(str(tmp_path / "lines"), ReadOptions()).read()
    return {own.line: getattr(own.event, "payload", None) or own.event.reason for own in entries}


@pytest.mark.parametrize(
    "data",
    [TEXT.encode(), TEXT.encode("utf-8-sig"), TEXT.encode("utf-16"), gzip.compress(TEXT.encode())],
    ids=["plain", "marked", "utf-16", "gzip"],
)
def test_each_line_is_a_payload_as_it_stands(tmp_path, data):
    assert read(tmp_path, data) == {1: " é,1 ", 3: '{"id": 3}', 4: "4"}


def test_a_bad_line_costs_no_other(tmp_path):
    found = read(tmp_path, b"first\n\xff\xfe!\n" + b"x" * 900_000 + b"\nlast\n")
    assert found == {1: "first", 2: "undecodable", 3: "too_large", 4: "last"}

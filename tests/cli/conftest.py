import io
import json
import sys
from typing import NamedTuple

import pytest

from glbstream.cli import main


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def objects(self):
        assert self.code == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `glbstream` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, stdin=b""):
        monkeypatch.setattr(sys, "argv", ["glbstream", *line.split(), *map(str, more)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin))))
        with pytest.raises(SystemExit) as stopped:
            main()
        return Result(stopped.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def write(tmp_path):
    """Writes lines of text, and maps as JSON."""

    def write(name, *lines):
        text = "".join((json.dumps(x) if isinstance(x, dict) else x) + "\n" for x in lines)
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write

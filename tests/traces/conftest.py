import shlex
from dataclasses import dataclass

import pytest

from glbstream.cli.advice import advice
from glbstream.errors import InputError
from glbstream.events import Job, Rejection
from glbstream.traces import Entry, Needs, ReadOptions, read
from glbstream.traces.reading import Unclear


@dataclass
class Log:
    entries: list[Entry]
    warnings: list[str]
    understood: str

    @property
    def jobs(self):
        """Each job as its id, and its cost or costs."""
        jobs = [entry.event for entry in self.entries if isinstance(entry.event, Job)]
        return [(job.id, job.costs or job.cost) for job in jobs]

    @property
    def rejected(self):
        return [(e.line, e.event.reason) for e in self.entries if isinstance(e.event, Rejection)]

    @property
    def messages(self):
        return [e.event.message for e in self.entries if isinstance(e.event, Rejection)]

    @property
    def times(self):
        return [entry.time for entry in self.entries]

    def warned(self, words):
        return sum(words in warning for warning in self.warnings) == 1


TIMED, QUEUED = Needs(arrival=True), Needs(cost=False)


def read_path(path, needs=Needs(), **options):  # noqa: B008
    warnings, said = [], []
    entries = read(
        str(path),
        ReadOptions(**options),
        warnings.append,
        needs=needs,
        explain=lambda *words: said.extend(words),
    )
    return Log(list(entries), warnings, " ".join(said))


def advised(message):
    """The options in the command that a refusal gives."""
    words = shlex.split(message.partition("Try: glbstream replay ")[2])[1:]
    options = {
        flag[2:].replace("-", "_"): value
        for flag, value in zip(words[::2], words[1::2], strict=True)
    }
    options.pop("machines", None)
    assert options
    return options


@pytest.fixture
def load(tmp_path):
    """Reads text or bytes from a file whose name says nothing of its format."""

    def load(content, **options):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_path(path, **options)

    return load


@pytest.fixture
def refusal(load, tmp_path):
    """The message with which a file is refused, after the file's name."""

    def refusal(content, **options):
        with pytest.raises(InputError) as caught:
            load(content, **options)
        name, _, message = str(caught.value).partition(str(tmp_path / "log"))
        assert not name
        if isinstance(caught.value, Unclear):
            message += advice(caught.value, is_file=True, pool_flags=())
        return message

    return refusal

"""`submit --lines`: each line of a text is one job's payload."""

import os
from collections.abc import Iterator

from glbstream import limits
from glbstream.cli.terminal import warn
from glbstream.codec import encode_json
from glbstream.events import Job, Rejection
from glbstream.traces.raw.lines import NOT_UTF8, as_utf8, byte_lines, is_blank
from glbstream.traces.raw.stream import Stream, file_chunks, unpacked
from glbstream.traces.reading import Entry, Needs, NumberedEntry, Reading, ReadOptions

_MOST_BYTES = limits.EVENT_BYTES - 4000  # The rest is for the job's other fields.
_TOO_LONG = f"A line may take {_MOST_BYTES:,} bytes as JSON. Send the name of a file instead."


class Lines:
    """In place of a `Source`. Blank lines are left out, and nothing is guessed about the others."""

    def __init__(self, where: str, options: ReadOptions) -> None:
        self.needs, self.is_file = Needs(cost=False), where != "-" and os.path.isfile(where)
        self._reading = Reading(where, options, self.needs, warn, lambda *_: None)
        self.name = self._reading.name

    def read(self) -> Iterator[Entry]:
        reading = self._reading
        stream = unpacked(Stream(file_chunks(reading.source, reading)), reading)
        for number, line in byte_lines(as_utf8(stream, reading), reading):
            if not is_blank(line):
                yield NumberedEntry(_job(number, line), number, None)

    def place(self, line: int) -> str:
        return f"{self.name} line {line}"


def _job(number: int, line: bytes) -> Job | Rejection:
    try:
        text = line.rstrip(b"\r\n").decode().lstrip("\ufeff")  # Joining files leaves marks inside.
    except UnicodeDecodeError:
        return Rejection("undecodable", NOT_UTF8)
    if len(encode_json(text)) > _MOST_BYTES:
        return Rejection("too_large", _TOO_LONG)
    return Job(number, payload=text)

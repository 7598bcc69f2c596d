"""Text in any encoding and with any line ends, as UTF-8 and as numbered lines."""

import codecs
import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator

from ...text import quoted
from ..reading import Reading
from .stream import RECORD_BYTES, Stream

Line = tuple[int, str]

# How much of a log is looked at before it is read.
HEAD_LINES = 500
HEAD_CHARS = 1_000_000

NOT_UTF8 = "The text is not UTF-8. Name the file's code page with --encoding, such as cp1252."

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# With no mark, the zero bytes of two ASCII characters give the encoding away.
_ZEROS: dict[tuple[bool, ...], str] = {
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
}
# A run of bytes outside ASCII, a letter in UTF-8, or a byte that Western text does not use.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x83\x8d\x8f\x90\x9d]")
# sacct shortens a name by bytes, even in the middle of a letter, and ends it with a plus.
_CUT_LETTER = re.compile(rb"(?:[\xc2-\xdf]|[\xe0-\xf4][\x80-\xbf]{0,2})(?=\+\s)")
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']((?!utf)[\w-]+)""", re.IGNORECASE)


def as_utf8(stream: Stream, reading: Reading) -> Stream:
    """The text with no byte-order mark. What claims no other encoding is passed on unchecked."""
    start = stream.peek(4)[:4]
    encoding = (
        next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        or reading.options.encoding
        or _ZEROS.get(tuple(not byte for byte in start))
        or _declared(stream.peek(1))
    )
    if codecs.lookup(encoding).name != "utf-8":
        stream = Stream(_transcode(stream, encoding, reading))
    if stream.peek(len(codecs.BOM_UTF8)).startswith(codecs.BOM_UTF8):
        stream.drop(len(codecs.BOM_UTF8))
    return stream


def _declared(head: bytes) -> str:
    if match := _XML_ENCODING.match(head):
        with contextlib.suppress(LookupError):
            "".encode(name := match[1].decode())
            return name
    return "utf-8"


def _transcode(stream: Stream, encoding: str, reading: Reading) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(stream, encoding):
            yield text.encode()
    except UnicodeError:
        raise reading.refusal(
            f"The text is not {encoding} throughout, or is cut short. "
            "Name its encoding with --encoding, or save it as UTF-8."
        ) from None


def is_blank(line: bytes) -> bool:
    return not line.removeprefix(codecs.BOM_UTF8).strip(b" \t\r\n\x1a")


def byte_lines(stream: Stream, reading: Reading) -> Iterator[tuple[int, bytes]]:
    """Lines with their numbers and their ends: LF, CRLF or CR. Blank ones may be left out."""
    return itertools.chain.from_iterable(_batches(stream, reading))


def _batches(stream: Stream, reading: Reading) -> Iterator[Iterable[tuple[int, bytes]]]:
    rest, number = bytearray(), 1
    for chunk in stream:
        ended = rest.endswith(b"\r") or b"\n" in chunk or b"\r" in chunk
        rest += chunk
        if ended:
            lines, blank = bytes(rest).splitlines(keepends=True), rest.isspace()
            # A last CR is held back, as it may be the first half of CRLF.
            rest = bytearray(b"" if lines[-1].endswith(b"\n") else lines.pop())
            if not blank:
                yield enumerate(lines, number)
            number += len(lines)
        if len(rest) > RECORD_BYTES:
            raise reading.refusal(
                f"The line is longer than the limit of {RECORD_BYTES:,} bytes. "
                "Put each job on a line of its own.",
                number,
            )
    if rest:
        yield [(number, bytes(rest))]


class Lines:
    """The lines of a text that are not blank, numbered. The first of them are `head`."""

    def __init__(self, stream: Stream, reading: Reading) -> None:
        self._rest = _text_lines(stream, reading)
        self.head: list[Line] = []
        self.all_in_head = False
        size = 0
        for line in self._rest:
            self.head.append(line)
            size += len(line[1])
            if len(self.head) == HEAD_LINES or size > HEAD_CHARS:
                return
        self.all_in_head = True

    def __iter__(self) -> Iterator[Line]:
        return itertools.chain(self.head, self._rest)


def _text_lines(stream: Stream, reading: Reading) -> Iterator[Line]:
    for number, line in byte_lines(stream, reading):
        try:
            text = line.decode()
        except UnicodeDecodeError:
            text = _legacy(line, number, reading)
        # Joining files leaves marks inside, and DOS ends a file with Ctrl-Z.
        text = text.lstrip("\ufeff").rstrip("\x1a")
        if text.strip():
            yield number, text


def _legacy(line: bytes, number: int, reading: Reading) -> str:
    """A line that is not UTF-8, as Windows-1252 if it looks like a Western language."""
    with contextlib.suppress(UnicodeDecodeError):
        return _CUT_LETTER.sub(lambda cut: b"?" * len(cut[0]), line).decode()
    if reading.options.encoding or _NOT_WESTERN.search(line):
        raise reading.refusal(NOT_UTF8, number)
    text = line.decode("cp1252")
    reading.warn(
        f"Line {number} is not UTF-8, and is read as Windows-1252: {quoted(text.strip())}. "
        "If that looks wrong, name the code page with --encoding.",
        about="encoding",
    )
    return text

"""Text in any encoding and with any line ends, as UTF-8 and as numbered lines."""

import codecs
import itertools
from collections.abc import Iterable, Iterator

from ..text import quoted
from .reading import Reading
from .stream import RECORD_BYTES, Stream

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# With no mark, the zero bytes of two ASCII characters give the encoding away.
_ZEROS = {
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
}


def as_utf8(stream: Stream, reading: Reading) -> Stream:
    """The text with no byte-order mark. What claims no other encoding is passed on unchecked."""
    start = stream.peek(4)[:4]
    encoding = (
        next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        or reading.options.encoding
        or _ZEROS.get(tuple(not byte for byte in start), "utf-8")  # type: ignore[arg-type]
    )
    if codecs.lookup(encoding).name != "utf-8":
        stream = Stream(_transcode(stream, encoding, reading))
    return Stream(_unmarked(stream))


def _unmarked(stream: Stream) -> Iterator[bytes]:
    chunks, start = iter(stream), b""
    while len(start) < len(codecs.BOM_UTF8) and (chunk := next(chunks, b"")):
        start += chunk
    return itertools.chain([start.removeprefix(codecs.BOM_UTF8)], chunks)


def _transcode(stream: Stream, encoding: str, reading: Reading) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(stream, encoding):
            yield text.encode()
    except UnicodeError:
        raise reading.refusal(
            f"The text is not {encoding} throughout, or is cut short. "
            "Name its encoding with --encoding, or save it as UTF-8."
        ) from None


def byte_lines(stream: Stream, reading: Reading) -> Iterator[tuple[int, bytes]]:
    """Each line with its number, and with its end: LF, CRLF or CR."""
    return enumerate(itertools.chain.from_iterable(_batches(stream, reading)), 1)


def _batches(chunks: Iterable[bytes], reading: Reading) -> Iterator[list[bytes]]:
    rest, count = bytearray(), 0
    for chunk in chunks:
        ended = rest.endswith(b"\r") or b"\n" in chunk or b"\r" in chunk
        rest += chunk
        if ended:
            lines = bytes(rest).splitlines(keepends=True)
            # A last CR is held back, as it may be the first half of CRLF.
            rest = bytearray(b"" if lines[-1].endswith(b"\n") else lines.pop())
            count += len(lines)
            yield lines
        if len(rest) > RECORD_BYTES:
            raise reading.refusal(
                f"The line is longer than the limit of {RECORD_BYTES:,} bytes. "
                "Put each job on a line of its own.",
                count + 1,
            )
    if rest:
        yield [bytes(rest)]


def text_lines(stream: Stream, reading: Reading) -> Iterator[tuple[int, str]]:
    """Each line as text. One that is not UTF-8 is taken for Windows-1252, with a warning."""
    for number, line in byte_lines(stream, reading):
        try:
            text = line.decode()
        except UnicodeDecodeError:
            text = _legacy(line, number, reading)
        # Joining files leaves marks inside, and DOS ends a file with Ctrl-Z.
        yield number, text.lstrip("\ufeff").rstrip("\x1a")


def _legacy(line: bytes, number: int, reading: Reading) -> str:
    advice = "Name the file's code page with --encoding, such as cp1251 or shift_jis."
    if not reading.options.encoding:
        try:
            text = line.decode("cp1252")
        except UnicodeDecodeError:
            pass
        else:
            reading.warn(
                f"Line {number} is not UTF-8, and is read as Windows-1252: {quoted(text.strip())}. "
                "If that looks wrong, name the code page with --encoding.",
                about="encoding",
            )
            return text
    raise reading.refusal(f"The text is not UTF-8. {advice}", number)

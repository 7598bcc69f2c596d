"""Results go to standard output; warnings and progress to standard error. Nothing is markup."""

import contextlib
import sys
from collections.abc import Iterable, Iterator, Sequence
from types import TracebackType
from typing import Any, Self, TypeVar

import msgspec
from rich import progress
from rich.cells import cell_len
from rich.console import Console

from ..text import harmless_json, printable

T = TypeVar("T")
_listeners: list[list[str]] = []


def say(text: str = "") -> None:
    print(printable(text))


def warn(text: str) -> None:
    for heard in _listeners:
        heard.append(printable(text))
    print(printable(text), file=sys.stderr)


@contextlib.contextmanager
def warnings_heard() -> Iterator[list[str]]:
    """A list that gathers the warnings given within the block, so that a file can repeat them."""
    heard: list[str] = []
    _listeners.append(heard)
    try:
        yield heard
    finally:
        _listeners.pop()


def say_json(value: Any) -> None:
    sys.stdout.flush()
    sys.stdout.buffer.write(harmless_json(msgspec.json.encode(value)) + b"\n")
    sys.stdout.buffer.flush()


def say_table(rows: Sequence[Sequence[str]], align: str = "<") -> None:
    for line in aligned(rows, align):
        print(f"  {line}")


def aligned(rows: Sequence[Sequence[str]], align: str) -> Iterator[str]:
    """Columns that never wrap or cut a figure. Those past the end of `align` are set right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    sides = align.ljust(len(widths), ">")
    for row in rows:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = zip(row, pads, sides, strict=True)
        yield "  ".join(c + p if s == "<" else p + c for c, p, s in cells).rstrip()


def bar(share: float, width: int = 30) -> str:
    block = "█" if "utf" in (sys.stdout.encoding or "").lower() else "#"
    return block * round(share * width)


class ProgressBar:
    """One line that shows the current step, on a terminal only. It is gone afterwards."""

    def __init__(self) -> None:
        self._display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True, soft_wrap=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._display.add_task("", total=None)

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            self._display.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._display.live.is_started:
            self._display.stop()

    def step(self, text: str) -> None:
        self._display.remove_task(self._task)
        self._task = self._display.add_task(text, total=None)

    def reach(self, share: float) -> None:
        self._display.update(self._task, total=1.0, completed=share)

    def track(self, items: Sequence[T], text: str) -> Iterable[T]:
        self.step(text)
        return self._tracked(items)

    def _tracked(self, items: Sequence[T]) -> Iterator[T]:
        for start in range(0, len(items), 1024):
            self.reach(start / len(items))
            yield from items[start : start + 1024]

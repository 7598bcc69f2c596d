"""Assignments as CSV that is safe to open in a spreadsheet."""

import csv
import re
from typing import TextIO

from ..events import Assignment
from ..text import harmless

_COLUMNS = ("id", "pool", "seq", "offset", "machine", "option", "load", "epoch", "phase")
# A spreadsheet that splits cells at semicolons or tabs starts a cell after each of those too.
_FORMULA = re.compile(r'^(?=[\t\r\n])|(?:^|(?<=[;\t\r\n]))(?=[ "]*[=+\-@＝＋－＠])')


class CsvWriter:
    """Writes a header, then a row for each machine that an assignment loads.

    The rows of a gang share their `id` and `seq`, so summing `load` by `machine` gives the
    machines' loads. Open the file with `newline=""`.
    """

    def __init__(self, file: TextIO) -> None:
        self._write = csv.writer(file).writerow
        self._write(_COLUMNS)

    def write(self, assignment: Assignment) -> None:
        a = assignment
        job = (_inert(a.id), _inert(a.pool), a.seq, a.offset)
        for machine, load in a.loads.items():
            self._write((*job, _inert(machine), a.option, load, a.epoch, a.phase))


def _inert(cell: str | int) -> str | int:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front.

    What could steer a terminal that shows the file is spelled out.
    """
    return _FORMULA.sub("'", harmless(cell)) if isinstance(cell, str) else cell

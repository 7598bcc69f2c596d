"""The totals, averages and extremes that people put below and beside a table."""

import math
import re

from ...text import quoted
from ..cells.numbers import Numbers
from ..reading import Reading
from .table import key

_STATISTICS = {
    name: statistic
    for statistic, names in {
        "sum": "total totals grandtotal subtotal sum",
        "mean": "average averages avg mean",
        "median": "median",
        "min": "min minimum best fastest",
        "max": "max maximum worst slowest",
        "deviation": "std stdev stddev sd standarddeviation",
    }.items()
    for name in names.split()
}
_LONGEST = 30


def statistic_named(label: str) -> str | None:
    return _STATISTICS.get(key(label)) if len(label) < _LONGEST else None


class Summary:
    """Running figures for some costs, to tell a summary of them from a job that is called so."""

    def __init__(self) -> None:
        self.count, self.sum, self._squares, self.subtotalled = 0, 0.0, 0.0, 0.0
        self.least, self.most = math.inf, 0.0

    def add(self, cost: float) -> None:
        self.count += 1
        self.sum += cost
        self._squares += cost * cost
        self.least, self.most = min(self.least, cost), max(self.most, cost)

    def gives(self, statistic: str, value: float, cell: str) -> bool:
        """Whether a statistic has this value, to as many digits as its cell shows."""
        count, mean = self.count, self.sum / (self.count or 1)
        if count < (1 if statistic == "sum" else 2):
            return False
        spread = max(self._squares - count * mean * mean, 0.0)
        expected = {
            "sum": [self.sum, self.sum - self.subtotalled],
            "mean": [mean],
            "median": [min(max(value, self.least), self.most)],
            "min": [self.least],
            "max": [self.most],
            "deviation": [math.sqrt(spread / count), math.sqrt(spread / (count - 1 or 1))],
        }[statistic]
        decimals = re.search(r"[.,](\d+)$", cell)
        rounding = 0.501 * 0.1 ** len(decimals[1] if decimals else "")
        return any(math.isclose(value, e, rel_tol=1e-3, abs_tol=rounding) for e in expected)


class SummaryRows:
    """Finds the rows that sum up those above them, by their first few costs."""

    def __init__(self, columns: list[int], numbers: Numbers, reading: Reading) -> None:
        self._columns = {index: Summary() for index in columns[:3]}
        self._numbers, self._reading = numbers, reading
        self._jobs: set[str] = set()  # the names of statistics that have turned out to be jobs
        self._are_numbered, self._has_skipped = True, False

    def skips(self, label: str, row: list[str]) -> bool:
        read = ((own, self._numbers.value(row[i]), row[i]) for i, own in self._columns.items())
        cells = [(own, n, cell) for own, n, cell in read if n is not None and 0 <= n < 1e100]
        if cells and not any(map(str.isdigit, label)) and key(label) not in self._jobs:
            where, named = f"{quoted(label)} on line {self._reading.line}", statistic_named(label)
            # With no telling name, enough unequal numbers must agree to rule out chance.
            evidence = sum(own.count for own, n, _ in cells if own.least < own.most < n)
            suspected = ["sum"] if evidence >= (3 if self._are_numbered else 6) else []
            if self._has_skipped and self._are_numbered:
                suspected += ["mean", "min", "max", "deviation"]
            for statistic in [named] if named else suspected:
                if all(own.gives(statistic, n, c) for own, n, c in cells[: 1 if named else None]):
                    text = f"{where} is skipped, as it sums up the rows above it."
                    self._reading.warn(text, key(label))
                    for own in self._columns.values() if statistic == "sum" else ():
                        own.subtotalled = own.sum
                    self._has_skipped = True
                    return True
            self._are_numbered = False
            if named:
                self._jobs.add(key(label))
                self._reading.warn(f"{where} is read as a job. If it sums up rows, remove it.")
        for own, value, _ in cells:
            own.add(value)
        return False

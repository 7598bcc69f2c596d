"""Points in time: seconds, or dates in their usual spellings. A date with no zone is UTC."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone

from ...errors import InputError
from ...text import quoted
from ..reading import BadRow, Reading, Skipped
from .numbers import UNITS, Numbers, clock_seconds, is_absent, is_number

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_TIME = re.compile(
    r"(?:t|at |(?<!\d))(\d\d?):(\d\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?",
    re.ASCII,
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)", re.ASCII)
_PARTS = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\s,./-]+?)(?=[\s,./\d-]|$)", re.ASCII)
_SERIAL_DAY = re.compile(r"4\d{4}(?:[.,]\d+)?")
_LONGEST = 80

# As seconds since 1970, these would be more than a thousand years away.
_FINER_UNITS = (
    (1e17, 1e9, "nanoseconds"),
    (1e14, 1e6, "microseconds"),
    (1e11, 1e3, "milliseconds"),
)


class Times:
    """Reads the times of one file, which together tell whether 01/02/2024 is in January."""

    def __init__(self, reading: Reading, numbers: Numbers, sample: Iterable[str] = ()) -> None:
        self._reading = reading
        self._numbers = numbers
        sample = list(sample)
        # Beside dates, a bare time of day is on a day that the log does not give.
        self._dated = any(re.search(r"\d", cell) and not is_number(cell) for cell in sample)
        if sample and all(map(_SERIAL_DAY.fullmatch, sample)):
            reading.warn(
                f"Times such as {sample[0]} are read as seconds. "
                "If they are a spreadsheet's day numbers, format the column as dates."
            )
        shown = {order for cell in sample if (order := _order_shown(cell))}
        self._order = reading.options.date_order or (shown.pop() if len(shown) == 1 else None)

    def arrival(self, cell: str) -> float | None:
        """One that cannot be read is a fault only if the caller needs arrivals."""
        try:
            return self.moment(cell, "arrival")
        except (BadRow, InputError) as fault:
            if self._reading.needs.arrival:
                raise
            why = "" if isinstance(fault, BadRow) else ", which is ambiguous"
            self._reading.warn(
                "Arrivals are not needed here, so those that cannot be read are ignored. "
                f"The first is {quoted(cell)} on line {self._reading.line}{why}.",
                about="arrival",
            )
            return None

    def span(self, start: str, end: str) -> float | None:
        """From one time to another: in seconds or, between plain numbers, in their own unit."""
        first, last = self._numbers.value(start), self._numbers.value(end)
        unit = UNITS[self._reading.options.cost_unit or "s"] if ":" not in start else 1
        if first is None or last is None:
            first, last, unit = self.moment(start, "start"), self.moment(end, "end"), 1
        if first is None or last is None:
            return None
        if first > 1e9 and 0 < (first - last) * unit <= 60:  # CI systems stamp skipped jobs so.
            raise Skipped("Rows that end just before they start did not run, and are skipped")
        if last < first:
            raise BadRow(f"end {quoted(end)} is before start {quoted(start)}. Mend one of them.")
        if first == 0 and last > 1e9:
            raise BadRow(f"start is 0 and end {quoted(end)} is a date. Give the real start.")
        return (last - first) * unit

    def moment(self, cell: str, what: str) -> float | None:
        if is_absent(cell) or cell.lower() == "unknown":
            return None
        number = self._numbers.value(cell)
        seconds = self._date(cell) if number is None else self.seconds(number)
        if seconds is None or (self._dated and clock_seconds(cell) is not None):
            raise BadRow(
                f"{what} {quoted(cell)} is not a time, or lacks its date. "
                "Give seconds, or a date such as 2024-01-31 13:45:00."
            )
        return seconds

    def seconds(self, number: float) -> float | None:
        if abs(number) < 1e11:
            return number
        for least, per_second, unit in _FINER_UNITS:
            if least <= number < least * 1000:
                self._reading.warn(f"Times are read as {unit} since 1970.")
                return number / per_second
        return None

    def _date(self, cell: str) -> float | None:
        if len(cell) > _LONGEST:
            return None
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            return self._spelled(cell)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    def _spelled(self, cell: str) -> float | None:
        text = _WEEKDAY.sub("", cell.lower())
        time = _TIME.search(text)
        if not (day := self._day(_TIME.sub(" ", text, count=1).strip(" ,:"), cell)):
            return None
        hour, minute, second, half, sign, zone_hours, zone_minutes = (
            time.groups("") if time else [""] * 7
        )
        hours = int(hour or 0)
        if half and hours <= 12:
            hours = hours % 12 + 12 * (half == "p")
        shift = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
        try:
            zone = timezone(-shift if sign == "-" else shift)
            moment = datetime(*day, hours, int(minute or 0), tzinfo=zone)
        except (ValueError, OverflowError):
            return None
        return moment.timestamp() + float(second.replace(",", ".") or 0)

    def _day(self, text: str, cell: str) -> tuple[int, int, int] | None:
        """The year, month and day."""
        if match := _YEAR_LAST.fullmatch(text):
            first, second = int(match[1]), int(match[3])
            if first != second and self._day_first(cell, dotted=match[2] == "."):
                first, second = second, first
            return _year(match[4]), first, second
        parts = _PARTS.findall(text)
        digits = [number for number, _ in parts if number]
        words = [word for _, word in parts if word]
        if not words and len(digits) == 3 and len(digits[0]) == 4:
            return int(digits[0]), int(digits[1]), int(digits[2])
        if len(words) == 1 and len(words[0]) >= 3 and len(digits) == 2:
            day, year = reversed(digits) if len(digits[0]) == 4 else digits
            for month, name in enumerate(_MONTHS.split(), 1):
                if name.startswith(words[0]):
                    return _year(year), month, int(day)
        return None

    def _day_first(self, cell: str, dotted: bool) -> bool:
        # Nobody writes the month first with dots.
        self._order = self._order or _order_shown(cell) or ("dmy" if dotted else None)
        if not self._order:
            raise self._reading.refusal(
                f"The date {quoted(cell)} could have the day or the month first. "
                "Give --date-order dmy or --date-order mdy.",
                self._reading.line,
            )
        return self._order == "dmy"


def _order_shown(cell: str) -> str | None:
    if not (match := _YEAR_LAST.match(cell)):
        return None
    return "dmy" if int(match[1]) > 12 else "mdy" if int(match[3]) > 12 else None


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)

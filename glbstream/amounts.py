"""The amounts in a machine's `has` and a job's `needs`.

They are kept as whole numbers of thousandths, so that sums are exact in any order.
"""

import math
import re
from collections.abc import Mapping, Sequence

from . import limits
from .errors import InputError
from .text import quoted

ONE = 1000
AUTO = -1  # in place of an amount of memory that the pool is to learn
GPU, GPU_MEMORY, MEMORY = "gpu", "gpu_memory", "memory"

Way = tuple[tuple[str, int], ...]  # one way to run a job: what it needs, in order of the names

_NAME = re.compile(r"[^\s=,\x00-\x1f\x7f-\x9f]{1,64}")
_WRITTEN = re.compile(r"\s*([0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})\s*([A-Za-z]{0,3})\s*")
_LOOSE = re.compile(r"([0-9]{1,20}(?:\.[0-9]*)?) ?(?:([kmgtp]?)(i?b?)[cn?]?|(milli))")
_UNITS = {"": 1, "B": 1, "kB": 1000} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("KMGTP", start=1)
    for suffix, base in [("B", 1000), ("i", 1024), ("iB", 1024)]
}


def read_has(has: Mapping[str, float | str]) -> dict[str, int]:
    """What a machine has, less what it has none of. Raises `InputError`."""
    found = dict(_read("has", has))
    cards = found.get(GPU, 0)
    if cards % ONE or cards > limits.CARDS * ONE:
        raise InputError(f'"has" must give "gpu" as a whole number, at most {limits.CARDS}.')
    return found


def read_needs(
    needs: Mapping[str, float | str] | Sequence[Mapping[str, float | str]],
) -> tuple[Way, ...]:
    """The ways in which a job can run. Raises `InputError`."""
    listed = [needs] if isinstance(needs, Mapping) else needs
    if len(listed) > limits.WAYS:
        raise InputError(f'"needs" lists {len(listed):,} ways, and the limit is {limits.WAYS}.')
    ways = tuple(_read("needs", way) for way in listed)
    for way in ways:
        cards = dict(way).get(GPU, 0)
        if cards > ONE and cards % ONE:
            raise InputError(
                f'"needs" gives {cards / ONE:g} for "gpu". A fraction shares one card, so give '
                "less than 1, or a whole number."
            )
    return ways


def loosely(text: str) -> float:
    """An amount as schedulers' logs write it, where 4G is 4GiB. Raises `ValueError`."""
    if not (parts := _LOOSE.fullmatch(text.lower())):
        raise ValueError(f"{quoted(text)} is not an amount.")
    base, power = 1000 if parts[3] == "b" else 1024, " kmgtp".index(parts[2] or " ")
    return float(parts[1]) * float(base**power) / (1000 if parts[4] else 1)


def plain(amounts: Mapping[str, int] | Way) -> dict[str, float]:
    """Amounts as they are published. Whole ones are integers."""
    return {
        name: amount / ONE if amount % ONE else amount // ONE
        for name, amount in dict(amounts).items()
    }


def written(name: str, amount: int) -> str:
    """An amount for people to read."""
    if amount == AUTO:
        return "auto"
    if name in (MEMORY, GPU_MEMORY):
        for unit in ("TiB", "GiB", "MiB", "KiB"):
            if amount >= _UNITS[unit] * ONE:
                return f"{amount / ONE / _UNITS[unit]:.4g}{unit}"
    return f"{amount / ONE:g}"


def _read(field: str, amounts: Mapping[str, float | str]) -> Way:
    if len(amounts) > limits.RESOURCES:
        raise InputError(
            f'"{field}" names {len(amounts):,} resources, and the limit is {limits.RESOURCES}.'
        )
    found = []
    for name, given in sorted(amounts.items()):
        if not _NAME.fullmatch(name):
            raise InputError(
                f'"{field}" has the name {quoted(name)}. Give 1 to 64 characters, with no space, '
                'comma or "=".'
            )
        if (field, name, given) == ("needs", MEMORY, "auto"):
            found.append((name, AUTO))
        elif amount := _amount(field, name, given):
            found.append((name, amount))
    return tuple(found)


def _amount(field: str, name: str, given: float | str) -> int:
    number = given
    if isinstance(given, str):
        parts = _WRITTEN.fullmatch(given)
        number = float(parts[1]) * _UNITS[parts[2]] if parts and parts[2] in _UNITS else math.nan
    if not isinstance(number, int | float) or not 0 <= number <= limits.MAX_AMOUNT:
        raise InputError(
            f'"{field}" gives {quoted(given)} for {quoted(name)}. Give a number from 0 to 1e15, '
            'or bytes with a unit, such as "512MB" or "32GiB".'
        )
    whole = int(number)
    # However little a job needs, it needs a machine that has some.
    return max(whole * ONE + round((number - whole) * ONE), 1) if number else 0

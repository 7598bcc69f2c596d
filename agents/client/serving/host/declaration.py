"""The event with which a machine declares itself."""

import math
from collections.abc import Collection, Mapping
from typing import Annotated, Any

from msgspec import UNSET, Meta, ValidationError, convert

from glbstream import limits
from glbstream.amounts import GPU, GPU_MEMORY, MEMORY, ONE, read_has
from glbstream.errors import InputError
from glbstream.events import Machine, Name

from .cards import VISIBLE, find_cards, own_names
from .cgroup import Cgroups

Has = Mapping[str, float | str]
_Kinds = Annotated[list[Name], Meta(min_length=1, max_length=limits.KINDS)]
_SLOTS = 256  # at least, where the resources are what limits
_MEMORY_BITS = 5


def find_has() -> dict[str, float | str]:
    """The memory is rounded down, so that machines of one model are alike to the pool."""
    cgroups = Cgroups()
    dropped = max(cgroups.memory.bit_length() - _MEMORY_BITS, 0)
    has: dict[str, float | str] = {
        "cpu": cgroups.cores,
        MEMORY: cgroups.memory >> dropped << dropped,
    }
    if cards := find_cards():
        has |= {GPU: len(cards), GPU_MEMORY: min(card.memory for card in cards)}
    return {name: amount for name, amount in has.items() if amount}


def declaration(
    name: str,
    *,
    pool: str,
    group: str | None = None,
    slots: int | None = None,
    has: Has | None = None,
    kinds: Collection[str] | None = None,
    zone: str | None = None,
    found: Has | None = None,
    keeps_processes: bool = False,
) -> Machine:
    """`has` overrides what was `found` on this host. Raises `InputError`.

    What a process has and runs is its own to say, so an earlier process's word does not stand.
    If it `keeps_processes`, one for each slot, `has` brings only a slot for each core or card.
    """
    _check("has", has, dict[str, float | str], 'a mapping, such as {"gpu": 2, "memory": "32GiB"}')
    _check("kinds", kinds, _Kinds, 'a list of at least one name, such as ["train"]')
    _check("zone", zone, Name, "a name")
    own = {**(found or {}), **(has or {})}
    amounts = read_has(own)
    names, cards = own_names(), amounts.get(GPU, 0) // ONE
    if found and names is not None and cards > len(names):
        raise InputError(
            f"The machine is to have gpu={cards}, but its {VISIBLE} lists {len(names)}. "
            "Give fewer, or change that variable."
        )
    if slots is None:
        cores = math.ceil(float((found or {}).get("cpu", 1)))
        slots = max(cores, cards if keeps_processes else _SLOTS) if has else 1
    return Machine(
        name,
        UNSET if group is None else group,
        pool=pool,
        slots=slots,
        has=own or None,
        kinds=None if kinds is None else list(kinds),
        zone=UNSET if zone is None else zone,
    )


def _check(argument: str, value: object, form: Any, wanted: str) -> None:
    try:
        convert(value, form | None)
    except ValidationError as error:
        raise InputError(f"Give {argument} as {wanted}. {error}.") from None


def memory_of(machine: Machine) -> int | None:
    """The bytes that a machine has declared."""
    return read_has(machine.has or {}).get(MEMORY, 0) // ONE or None

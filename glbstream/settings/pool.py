"""One pool's settings, and their validation."""

import math
import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self

import msgspec
from msgspec import Meta, Struct

from .. import amounts, limits
from ..errors import InputError
from ..events import Amounts, Name, Seconds, Slots, Speed
from ..text import quoted, suggestion
from . import policy_names
from .conversion import check_keys, convert
from .topic_names import TOPIC_RULE, delivery_topic, is_safe

Positive = Annotated[float, Meta(gt=0, le=limits.MAX_COST)]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Load = Literal["total", "open", "queue"]
TEMPLATE = "*"
_EXPECTED = {
    "p": "a number from 2 up, or inf for makespan",
    "epsilon": "a number above 0 and at most 1",
    "horizon": "a whole number of jobs, 0 or more",
    "max_job_load": "a number above 0 and at most 1e18",
    "load": '"total", "open" or "queue"',
    "max_attempts": "a whole number from 1 to 1,000",
    "retry_delay": "a number of seconds, 0 or more",
    "machine_timeout": "a number of seconds, or 0 for no heartbeats",
    "lead": "a number of seconds, 0 or more",
    "learn": "true or false",
    "max_waiting": "a whole number of jobs from 1 to 100,000,000",
    "max_waiting_bytes": "a whole number of bytes above 0",
    "shares": "a table of owners and their shares",
    "shares[...]": "each owner a number from 1e-6 to 1e6",
    "limits": "a table such as limits.payments = { at_once = 3 }",
    "at_once": "a whole number of jobs, 0 or more",
    "per_second": "a number from 1e-6 to 1e6",
    "slots": "a whole number from 1 to 10,000",
    "job_timeout": "a number of seconds above 0",
    "dedupe": "a whole number of ids from 0 to 100,000,000",
    "shadows": "a list of policies",
    "speed": "a number from 1e-9 to 1e18",
}


class MachineSettings(Struct, frozen=True):
    name: Name
    group: Name | None = None
    speed: Speed = 1.0
    state: Literal["active", "draining"] = "active"
    topic: str | None = None
    slots: Slots = 1
    has: Amounts | None = None
    kinds: Annotated[list[Name], Meta(max_length=limits.KINDS)] | None = None
    zone: Name | None = None


class LimitSettings(Struct, frozen=True):
    at_once: Annotated[int, Meta(ge=0, le=10**9)] | None = None
    per_second: Annotated[float, Meta(ge=1e-6, le=1e6)] | None = None


class PoolSettings(Struct, frozen=True):
    """One pool's settings. docs/reference/settings.md describes each."""

    policy: str = "auto"
    p: Annotated[float, Meta(ge=2)] = 2.0
    epsilon: Annotated[float, Meta(gt=0, le=1)] = 0.1
    horizon: Count | None = None
    max_job_load: Positive | None = None
    load: Load = "total"
    job_timeout: Positive | None = None
    dedupe: Annotated[int, Meta(ge=0, le=100_000_000)] = 100_000
    deliver: str | None = None
    shadows: tuple[str, ...] = ("round-robin", "earliest-finish")
    seed: Count = 0
    machines: Annotated[tuple[MachineSettings, ...], Meta(max_length=limits.MACHINES)] = ()
    max_attempts: Annotated[int, Meta(ge=1, le=limits.ATTEMPTS)] = 3
    retry_delay: Seconds = 1.0
    machine_timeout: Seconds = 30.0
    lead: Seconds = 0.25
    learn: bool = True
    max_waiting: Annotated[int, Meta(ge=1, le=100_000_000)] = limits.OPEN_JOBS
    max_waiting_bytes: Annotated[int, Meta(ge=1, le=2**62)] = 1_000_000_000
    shares: dict[Name, Annotated[float, Meta(ge=1e-6, le=1e6)]] = {}
    limits: dict[Name, LimitSettings] = {}

    @classmethod
    def parse(
        cls, table: Mapping[str, Any], where: str = "", hints: Mapping[str, str] | None = None
    ) -> Self:
        """Settings from plain values. `machines` may be a count, or hold bare names."""
        table = dict(table)
        if "machines" in table:
            table["machines"] = _machine_tables(table["machines"], where)
        for limit in table["limits"].values() if isinstance(table.get("limits"), Mapping) else ():
            if isinstance(limit, Mapping):
                check_keys(limit, LimitSettings, f"{where}limits: ")
        settings = convert(table, cls, where, _EXPECTED, hints)
        if problem := settings._problem():
            raise InputError(where + problem)
        return settings

    def replace(self, **changes: Any) -> Self:
        """These settings with some changed, and checked again."""
        return self.parse(msgspec.to_builtins(self) | changes)

    def limit_for(self, name: str) -> LimitSettings | None:
        """The limit with this name, or else the longest that matches, where "*" is any text."""
        if name in self.limits:
            return self.limits[name]
        found = [own for own in self.limits if "*" in own and _matches(name, own)]
        return self.limits[max(sorted(found), key=len)] if found else None

    def _problem(self) -> str | None:
        for name, limit in self.limits.items():
            if limit == LimitSettings():
                return f"limits: give {quoted(name)} an at_once, a per_second or both."
        for key, name in [("policy", self.policy), *(("shadows", name) for name in self.shadows)]:
            if not policy_names.exists(name):
                hint = suggestion(name, policy_names.names())
                return f"{key}: there is no policy {quoted(name)}. {hint}"
            if self.load != "total" and name in policy_names.RESETTING:
                return (
                    f"{key}: {quoted(name)} resets its loads, which means nothing with "
                    f'load = "{self.load}". Use "auto", "greedy" or one of the usual rules.'
                )
        if math.isfinite(self.p) and self.p > limits.MAX_P:
            return f"p: the largest finite p is {limits.MAX_P:,.0f}. Use inf for makespan."
        if self.epsilon < limits.MIN_EPSILON:
            return f"epsilon: the least epsilon is {limits.MIN_EPSILON}."
        sample = delivery_topic(self.deliver, "p", "m", None)
        if sample is not None and not is_safe(sample):
            return (
                f"deliver: {quoted(self.deliver)} cannot make a topic. Apart from {{machine}} and "
                f"{{pool}}, use {TOPIC_RULE}."
            )
        names: set[str] = set()
        for machine in self.machines:
            if machine.name in names:
                return f"machines: {quoted(machine.name)} is listed twice. Give each its own name."
            names.add(machine.name)
            try:
                amounts.read_has(machine.has or {})
            except InputError as error:
                return f"machines: {quoted(machine.name)}: {error}"
        return None


def _matches(name: str, pattern: str) -> bool:
    return fnmatchcase(name, pattern.replace("[", "[[]").replace("?", "[?]"))


def settings_of(pools: Mapping[str, PoolSettings], name: str) -> PoolSettings | None:
    """A pool's own settings, or else the template's."""
    return pools.get(name) or pools.get(TEMPLATE)


def _machine_tables(machines: Any, where: str) -> list[Any]:
    if isinstance(machines, str):
        return [own for item in machines.split(",") for own in _flag_tables(item, machines, where)]
    if isinstance(machines, int):
        if not 1 <= machines <= limits.MACHINES:
            raise InputError(f"{where}machines: give a count from 1 to {limits.MACHINES:,}.")
        machines = [f"m{i}" for i in range(machines)]
    if not isinstance(machines, Iterable) or isinstance(machines, Mapping):
        raise InputError(f"{where}machines: give a count, or a list of names or tables.")
    tables = [{"name": str(item)} if isinstance(item, str) else item for item in machines]
    for table in tables:
        if isinstance(table, Mapping):
            check_keys(table, MachineSettings, f"{where}machines: ")
    return tables


def _flag_tables(item: str, whole: str, where: str) -> list[dict[str, Any]]:
    """A name or, if it is alone, a count. Sizes may follow, as in 4:cpu=32:memory=64GiB."""
    name, *pairs = re.split(r":(?=[^:=]+=)", item.strip())
    has = dict(pair.split("=", 1) for pair in pairs)
    fields: dict[str, Any] = {
        key: has.pop(key) for key in ("slots", "speed", "group") if key in has
    }
    if has:  # Unless slots are given, the resources are what limits.
        fields = {"has": has, "slots": limits.SLOTS} | fields
    is_count = item == whole and re.fullmatch(r"[-+]?[0-9]{1,18}", name)
    return [own | fields for own in _machine_tables(int(name) if is_count else [name], where)]


def pool_tables(pools: Any, where: str) -> dict[str, dict[str, Any]]:
    """The `pools` entry as a table of tables."""
    if not isinstance(pools, Mapping) or len(pools) > limits.POOLS:
        raise InputError(f"{where}pools: give up to {limits.POOLS:,} tables, as [pools.default].")
    tables = {}
    for name, pool in pools.items():
        if not isinstance(name, str) or not 0 < len(name) <= limits.NAME_CHARS:
            raise InputError(f"{where}pools: a name has 1 to {limits.NAME_CHARS} characters.")
        if not isinstance(pool, Mapping | PoolSettings):
            raise InputError(f"{where}pools: {quoted(name)} is not a table. Write [pools.default].")
        tables[name] = dict(pool) if isinstance(pool, Mapping) else msgspec.to_builtins(pool)
    return tables

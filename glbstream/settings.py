"""The settings of a deployment and of its pools, and their validation."""

import dataclasses
import math
import os
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

import msgspec
from msgspec import Meta, Struct

from . import limits, policies
from .codec import plain
from .errors import InputError
from .events import Name, Speed
from .text import quoted, suggestion
from .topic_names import TOPIC_RULE, Topics, delivery_topic, is_safe

Positive = Annotated[float, Meta(gt=0, le=limits.MAX_COST)]
Count = Annotated[int, Meta(ge=0, le=2**62)]
TEMPLATE = "*"


class MachineSettings(Struct, frozen=True):
    name: Name
    group: Name | None = None
    speed: Speed = 1.0
    state: Literal["active", "draining"] = "active"
    topic: str | None = None


class PoolSettings(Struct, frozen=True):
    """One pool's settings. docs/settings.md describes each."""

    policy: str = "auto"
    p: Annotated[float, Meta(ge=2)] = 2.0
    epsilon: Annotated[float, Meta(gt=0, le=1)] = 0.1
    horizon: Count | None = None
    max_job_load: Positive | None = None
    load: Literal["total", "open"] = "total"
    job_timeout: Positive | None = None
    dedupe: Annotated[int, Meta(ge=0, le=100_000_000)] = 100_000
    deliver: str | None = None
    shadows: tuple[str, ...] = ("round-robin", "earliest-finish")
    seed: Count = 0
    machines: Annotated[tuple[MachineSettings, ...], Meta(max_length=limits.MACHINES)] = ()

    @classmethod
    def parse(cls, table: Mapping[str, Any], where: str = "") -> Self:
        """Settings from plain values. `machines` may be a count, or hold bare names."""
        table = dict(table)
        if "machines" in table:
            table["machines"] = _machine_tables(table["machines"], where)
        settings = _convert(table, cls, where)
        if problem := settings._problem():
            raise InputError(where + problem)
        return settings

    def replace(self, **changes: Any) -> Self:
        """These settings with some changed, and checked again."""
        return self.parse(msgspec.to_builtins(self) | changes)

    def _problem(self) -> str | None:
        for key, name in [("policy", self.policy), *(("shadows", name) for name in self.shadows)]:
            if not policies.exists(name):
                hint = suggestion(name, policies.names())
                return f"{key}: there is no policy {quoted(name)}. {hint}"
            if self.load == "open" and name in policies.RESETTING:
                return (
                    f"{key}: {quoted(name)} resets its loads, which means nothing with "
                    'load = "open". Use "auto", "greedy" or one of the usual rules.'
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
        return None


def settings_of(pools: Mapping[str, PoolSettings], name: str) -> PoolSettings | None:
    """A pool's own settings, or else the template's."""
    return pools.get(name) or pools.get(TEMPLATE)


@dataclasses.dataclass(frozen=True)
class Settings:
    """A deployment's settings. docs/settings.md describes each. Make them with `Settings.load`."""

    broker: Annotated[str, Meta(min_length=1)] = "localhost:9092"
    name: Annotated[str, Meta(min_length=1, max_length=100)] = "glb"
    partitions: Annotated[int, Meta(ge=1, le=10_000)] | None = None
    replication: Annotated[int, Meta(ge=1, le=100)] | None = None
    listen: str = "127.0.0.1:6066"
    group_timeout: Annotated[float, Meta(ge=1, le=600)] = 10.0
    accept_loss: bool = False
    tls: bool = False
    tls_ca_file: str | None = None
    tls_cert_file: str | None = None
    tls_key_file: str | None = None
    tls_key_password: str | None = dataclasses.field(default=None, repr=False)
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    sasl_username: str | None = None
    sasl_password: str | None = dataclasses.field(default=None, repr=False)
    pools: dict[Name, PoolSettings] = dataclasses.field(
        default_factory=lambda: {"default": PoolSettings()}
    )

    @classmethod
    def load(cls, path: str | os.PathLike[str] | None = None, **overrides: Any) -> "Settings":
        """Read `path` (or ./glbstream.toml), then GLB_* variables, then the keywords."""
        from .config import load

        return load(path, overrides)

    @classmethod
    def parse(cls, table: Mapping[str, Any], where: str = "") -> Self:
        """Settings from plain values, laid out as in the file."""
        table = dict(table)
        pools = table.pop("pools", None) or {"default": {}}
        settings = _convert(table, cls, where)
        if problem := settings._problem():
            raise InputError(where + problem)
        parsed = {
            name: PoolSettings.parse(
                pool, where + f"pools.{quoted(name)}: " * bool(where or len(pools) > 1)
            )
            for name, pool in pool_tables(pools, where).items()
        }
        for name, pool in parsed.items():
            for machine in pool.machines:
                topic = delivery_topic(
                    pool.deliver, "p" if name == TEMPLATE else name, machine.name, machine.topic
                )
                if refusal := Topics(settings.name).refusal(topic):
                    raise InputError(f"{where}machine {quoted(machine.name)}: {refusal}")
        return dataclasses.replace(settings, pools=parsed)

    def _problem(self) -> str | None:
        if not is_safe(Topics(self.name).jobs):
            return f"name: {quoted(self.name)} cannot prefix a topic. Use {TOPIC_RULE}."
        if self.listen and not _is_address(self.listen):
            return f'listen: {quoted(self.listen)} is not HOST:PORT. Use "" to turn it off.'
        if not all(_is_address(address.strip()) for address in self.broker.split(",")):
            return "broker: give HOST:PORT, or several with commas."
        if self.sasl_mechanism and not (self.sasl_username and self.sasl_password):
            return (
                "sasl_mechanism needs sasl_username and a password. "
                "Set GLB_SASL_PASSWORD, or name a sasl_password_file."
            )
        if self.sasl_username and not self.sasl_mechanism:
            return "sasl_username needs sasl_mechanism: PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512."
        if self.tls_key_file and not self.tls_cert_file:
            return "tls_key_file needs tls_cert_file."
        return None


SettingsLike = Settings | Mapping[str, Any] | str | os.PathLike[str] | None


def as_settings(settings: SettingsLike, **overrides: Any) -> Settings:
    """What the library's entry points accept: settings, a mapping like the file, or its path."""
    if isinstance(settings, Settings):
        settings = vars(settings)
    if isinstance(settings, Mapping):
        return Settings.parse({**settings, **overrides})
    return Settings.load(settings, **overrides)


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


def _is_address(text: str) -> bool:
    found = re.fullmatch(r"(?:[\w.-]+|\[[\w:.%]+\]):([0-9]{1,5})", text)
    return found is not None and int(found[1]) < 65536


def _machine_tables(machines: Any, where: str) -> list[Any]:
    if isinstance(machines, str):
        counted = re.fullmatch(r"\s*[-+]?[0-9]{1,18}\s*", machines)
        machines = int(machines) if counted else [name.strip() for name in machines.split(",")]
    if isinstance(machines, int):
        if not 1 <= machines <= limits.MACHINES:
            raise InputError(f"{where}machines: give a count from 1 to {limits.MACHINES:,}.")
        machines = [f"m{i}" for i in range(machines)]
    if not isinstance(machines, Iterable) or isinstance(machines, Mapping):
        raise InputError(f"{where}machines: give a count, or a list of names or tables.")
    tables = [{"name": str(item)} if isinstance(item, str) else item for item in machines]
    for table in tables:
        if isinstance(table, Mapping):
            _check_keys(table, MachineSettings, f"{where}machines: ")
    return tables


def _check_keys(table: Mapping[str, Any], kind: type, where: str) -> None:
    for key in table:
        if key in kind.__annotations__:
            continue
        if kind is Settings and key in PoolSettings.__annotations__:
            hint = "It is a pool's setting: put it under [pools.default]."
        elif kind is PoolSettings and key in Settings.__annotations__:
            hint = "It is not a pool's setting: put it above the first [pools] table."
        else:
            hint = suggestion(str(key), kind.__annotations__)
        raise InputError(f"{where}unknown key {quoted(key)}. {hint}")


_EXPECTED = {
    "p": "a number from 2 up, or inf for makespan",
    "epsilon": "a number above 0 and at most 1",
    "horizon": "a whole number of jobs, 0 or more",
    "max_job_load": "a number above 0 and at most 1e18",
    "load": '"total" or "open"',
    "job_timeout": "a number of seconds above 0",
    "dedupe": "a whole number of ids from 0 to 100,000,000",
    "shadows": "a list of policies",
    "speed": "a number from 1e-9 to 1e18",
    "sasl_mechanism": '"PLAIN", "SCRAM-SHA-256" or "SCRAM-SHA-512"',
}
T = TypeVar("T")


def _convert(table: Mapping[str, Any], kind: type[T], where: str) -> T:
    _check_keys(table, kind, where)
    try:
        # Not strict, because flags and variables are all strings.
        return msgspec.convert(msgspec.to_builtins(table, enc_hook=plain), kind, strict=False)
    except TypeError as error:
        raise InputError(f"{where}{error}.") from None
    except msgspec.ValidationError as error:
        problem, _, path = str(error).partition(" - at `$.")
        path = path.rstrip("`")
        expected = _EXPECTED.get(path.rpartition(".")[2])
        detail = f"give {expected}" if expected else problem.replace("`", "")
        raise InputError(f"{where}{path}: {detail}.") from None

"""A deployment's settings, and their validation."""

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from msgspec import Meta

from ..errors import InputError
from ..events import Name
from ..text import quoted
from . import sources
from .conversion import convert
from .pool import TEMPLATE, PoolSettings, pool_tables
from .topic_config import topic_tables
from .topic_names import TOPIC_RULE, Topics, delivery_topic, is_safe

_Mechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"]
_EXPECTED = {
    "sasl_mechanism": '"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512" or "OAUTHBEARER"',
    "request_timeout": "seconds, from 1 to 600",
    "max_request_bytes": "from 1000000, which the largest record needs, up to 100000000",
}
_TOKEN_SOURCES = ("oauth_token_url", "oauth_token_file", "msk_region")
_OF_TOKEN_URL = ("oauth_client_id", "oauth_client_secret", "oauth_scope", "oauth_audience")
_EXTENSION = r"\s*(?!auth=)[A-Za-z]+=[!-+\--~]+\s*"  # as RFC 7628 has them, less "," and spaces


@dataclasses.dataclass(frozen=True)
class Settings:
    """As docs/reference/settings.md lists them. Make them with `Settings.load`."""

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
    sasl_mechanism: _Mechanism | None = None
    sasl_username: str | None = None
    sasl_password: str | None = dataclasses.field(default=None, repr=False)
    pools: dict[Name, PoolSettings] = dataclasses.field(
        default_factory=lambda: {"default": PoolSettings()}
    )
    request_timeout: Annotated[float, Meta(ge=1, le=600)] = 15.0
    max_request_bytes: Annotated[int, Meta(ge=1_000_000, le=100_000_000)] = 8_000_000
    topic_config: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)
    oauth_token_url: str | None = None
    oauth_client_id: str | None = None
    oauth_client_secret: str | None = dataclasses.field(default=None, repr=False)
    oauth_scope: str | None = None
    oauth_extensions: str | None = None
    oauth_token_file: str | None = None
    msk_region: str | None = None
    oauth_audience: str | None = None

    @classmethod
    def load(cls, path: str | os.PathLike[str] | None = None, **overrides: Any) -> "Settings":
        """Read `path` (or ./glbstream.toml), then GLB_* variables, then the keywords."""
        return cls.parse(*sources.merged(path, overrides, cls.__annotations__))

    @classmethod
    def parse(cls, table: Mapping[str, Any], where: str = "") -> Self:
        """Settings from plain values, laid out as in the file."""
        table = dict(table)
        pools = table.pop("pools", None) or {"default": {}}
        table["topic_config"] = topic_tables(table.get("topic_config", {}), where)
        hint = "It is a pool's setting: put it under [pools.default]."
        settings = convert(
            table, cls, where, _EXPECTED, dict.fromkeys(PoolSettings.__annotations__, hint)
        )
        if problem := settings._problem():
            raise InputError(where + problem)
        hint = "It is not a pool's setting: put it above the first [pools] table."
        misplaced = dict.fromkeys(cls.__annotations__, hint)
        parsed = {
            name: PoolSettings.parse(
                pool, where + f"pools.{quoted(name)}: " * bool(where or len(pools) > 1), misplaced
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

    @property
    def has_queue(self) -> bool:
        return any(pool.load == "queue" for pool in self.pools.values())

    def _problem(self) -> str | None:
        if not is_safe(Topics(self.name).jobs):
            return f"name: {quoted(self.name)} cannot prefix a topic. Use {TOPIC_RULE}."
        if self.listen and not _is_address(self.listen):
            return f'listen: {quoted(self.listen)} is not HOST:PORT. Use "" to turn it off.'
        if not all(_is_address(address.strip()) for address in self.broker.split(",")):
            return "broker: give HOST:PORT, or several with commas."
        if self.tls_key_file and not self.tls_cert_file:
            return "tls_key_file needs tls_cert_file."
        return (
            self._token_problem() if self.sasl_mechanism == "OAUTHBEARER" else self._login_problem()
        )

    def _login_problem(self) -> str | None:
        if keys := self._given(*_TOKEN_SOURCES, *_OF_TOKEN_URL, "oauth_extensions"):
            return f'{keys[0]} needs sasl_mechanism = "OAUTHBEARER".'
        if self.sasl_mechanism and not (self.sasl_username and self.sasl_password):
            return (
                "sasl_mechanism needs sasl_username and a password. "
                "Set GLB_SASL_PASSWORD, or name a sasl_password_file."
            )
        if self.sasl_username and not self.sasl_mechanism:
            return "sasl_username needs sasl_mechanism: PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512."
        return None

    def _token_problem(self) -> str | None:
        if keys := self._given("sasl_username", "sasl_password"):
            return f"OAUTHBEARER takes no {keys[0]}. Use oauth_client_id and oauth_client_secret."
        if len(self._given(*_TOKEN_SOURCES)) != 1:
            return f"OAUTHBEARER needs exactly one of {', '.join(_TOKEN_SOURCES)}."
        if not self.oauth_token_url:
            if keys := self._given(*_OF_TOKEN_URL):
                return f"{keys[0]} needs oauth_token_url."
        elif not re.fullmatch(r"(?=[!-~]+$)https?://[\w.:\[\]-]+([/?].*)?", self.oauth_token_url):
            return "oauth_token_url: give an https:// address, with no user or password in it."
        elif not (self.oauth_client_id and self.oauth_client_secret):
            return (
                "oauth_token_url needs oauth_client_id and a secret. "
                "Set GLB_OAUTH_CLIENT_SECRET, or name an oauth_client_secret_file."
            )
        if self.oauth_extensions and not re.fullmatch(
            f"{_EXTENSION}(,{_EXTENSION})*", self.oauth_extensions
        ):
            return 'oauth_extensions: give pairs such as "logicalCluster=a,identityPoolId=b".'
        if self.msk_region and not re.fullmatch(r"[a-z0-9-]+", self.msk_region):
            return 'msk_region: give an AWS region, such as "eu-west-1".'
        return None

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key)]


SettingsLike = Settings | Mapping[str, Any] | str | os.PathLike[str] | None


def as_settings(settings: SettingsLike, **overrides: Any) -> Settings:
    """What the library's entry points accept: settings, a mapping like the file, or its path."""
    if isinstance(settings, Settings):
        settings = vars(settings)
    if isinstance(settings, Mapping):
        return Settings.parse({**settings, **overrides})
    return Settings.load(settings, **overrides)


def _is_address(text: str) -> bool:
    found = re.fullmatch(r"(?:[\w.-]+|\[[\w:.%]+\]):([0-9]{1,5})", text)
    return found is not None and int(found[1]) < 65536

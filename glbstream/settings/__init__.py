"""The settings of a deployment and of its pools. docs/reference/settings.md describes each."""

from .deployment import Settings, SettingsLike, as_settings
from .pool import TEMPLATE, MachineSettings, PoolSettings, settings_of

__all__ = [
    "TEMPLATE",
    "MachineSettings",
    "PoolSettings",
    "Settings",
    "SettingsLike",
    "as_settings",
    "settings_of",
]

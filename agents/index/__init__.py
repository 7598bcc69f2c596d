"""Looking queued jobs up: SQLite files that follow the status topic, and can be made again."""

from .index import Index, NoStatusError, cache_folder
from .selector import GROUPS, Selector

__all__ = ["GROUPS", "Index", "NoStatusError", "Selector", "cache_folder"]

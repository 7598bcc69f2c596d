"""Which `affinity` keys each machine has run lately.

Nobody says how many keys a machine's cache holds. So a key's warmth is how many others have run
there since, in bands that double, and the model learns what each band saves.
"""

import zlib
from bisect import bisect_left, insort
from collections.abc import Mapping, Sequence

from ...codec.paged import Pages
from ...codec.stored import Changes, Stored

# The keys remembered for each machine. A large fleet shares a budget, which bounds the memory.
FEWEST_KEYS, KEYS, _POOL_KEYS = 64, 1024, 2**17
BANDS = (KEYS - 1).bit_length() + 1


class _Cache:
    """One machine's keys. Each has a stamp, which is higher for a later one."""

    def __init__(self, keys: Sequence[int] = (), running: Mapping[int, int] | None = None) -> None:
        self.stamps = {key: stamp for stamp, key in enumerate(reversed(keys))}  # the oldest first
        self.order = list(self.stamps.values())
        self.running = dict(running or {})  # by seq, the band of each attempt that began warm

    def add(self, key: int) -> None:
        self.stamps[key] = stamp = self.order[-1] + 1 if self.order else 0
        self.order.append(stamp)

    def remove(self, key: int) -> None:
        del self.order[bisect_left(self.order, self.stamps.pop(key))]

    def stored(self) -> dict[str, object]:
        return {"keys": list(reversed(self.stamps)), "running": self.running}


def hashed(key: str) -> int:
    return zlib.crc32(key.encode(errors="replace"))


class Warmth:
    """Machines are known by index."""

    def __init__(self) -> None:
        self.holders: dict[int, list[int]] = {}  # each key's machines, in order
        self._caches: dict[int, _Cache] = {}
        self._pages = Pages("queue-keys")

    def band(self, key: int, index: int) -> int | None:
        cache = self._caches.get(index)
        if cache is None or (stamp := cache.stamps.get(key)) is None:
            return None
        return (len(cache.order) - 1 - bisect_left(cache.order, stamp)).bit_length()

    def start(self, key: int, index: int, seq: int) -> None:
        if (cache := self._caches.get(index)) is None:
            cache = self._caches[index] = _Cache()
        if (band := self.band(key, index)) is None:
            insort(self.holders.setdefault(key, []), index)
        else:
            cache.running[seq] = band
            cache.remove(key)
        cache.add(key)
        most = max(FEWEST_KEYS, min(KEYS, _POOL_KEYS // len(self._caches)))
        while len(cache.stamps) > most:
            cache.remove(oldest := next(iter(cache.stamps)))
            self._drop(oldest, index)
        self._pages.changed.add(index)

    def end(self, index: int, seq: int) -> int | None:
        """The band that an attempt began in."""
        if (cache := self._caches.get(index)) is None:
            return None
        self._pages.changed.add(index)
        return cache.running.pop(seq, None)

    def forget(self, index: int) -> None:
        if cache := self._caches.pop(index, None):
            for key in cache.stamps:
                self._drop(key, index)
            self._pages.changed.add(index)

    def _drop(self, key: int, index: int) -> None:
        holders = self.holders[key]
        del holders[bisect_left(holders, index)]
        if not holders:
            del self.holders[key]

    def save(self, changes: Changes) -> None:
        self._pages.save(changes, lambda rows: (own := self._caches.get(rows[0])) and own.stored())

    def restore(self, stored: Stored) -> None:
        for index, fields in self._pages.restore(stored):
            cache = self._caches[index] = _Cache(fields["keys"], fields["running"])
            for key in cache.stamps:
                self.holders.setdefault(key, []).append(index)

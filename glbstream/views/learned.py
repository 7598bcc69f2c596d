"""How a queue pool's learned times are shown."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from . import health
from .wording import counted

if TYPE_CHECKING:
    from ..engine.learning.estimates import Estimate, SlowMachine
    from ..engine.pool import PoolCore

_KINDS, _PLACES, _SLOW = 12, 10, 5
_ESTIMATES = 30_000


def slow_machines(slow: "Sequence[SlowMachine]", most: int) -> str | None:
    if not slow:
        return None
    named = [f"{one.name} ({one.times:.1f} times as long as {one.group})" for one in slow[:most]]
    if len(slow) > most:
        named.append(f"and {len(slow) - most:,} more")
    return f"Slow machines, left out of their groups' times: {', '.join(named)}."


def heat_map(pool: "PoolCore") -> dict[str, Any] | None:
    """The kinds and places with the most samples. Each cell is set against its row's best."""
    if pool.queue is None or not pool.settings.learn:
        return None
    # The commonest kinds come first, each with a row for every group or lone machine.
    found = pool.queue.view.estimates(min((_KINDS + 1) * len(pool.fleet), _ESTIMATES))
    if not found.rows:
        return None
    by_kind, by_place = Counter[str](), Counter[str]()
    for row in found.rows:
        by_kind[row.label] += row.samples
        by_place[row.on] += row.samples
    kinds = sorted(kind for kind, _ in by_kind.most_common(_KINDS))
    places = sorted(place for place, _ in by_place.most_common(_PLACES))
    cells, rows = {(row.label, row.on): row for row in found.rows}, []
    for kind in kinds:
        own = [cells.get((kind, place)) for place in places]
        best = min((cell.seconds for cell in own if cell), default=0.0)
        rows.append([kind, [cell and _cell(cell, best) for cell in own]])
    return {
        "places": places,
        "rows": rows,
        "is_cut": len(kinds) < len(by_kind) or len(places) < len(by_place),
        "slow": slow_machines(found.slow, _SLOW),
    }


def _cell(cell: "Estimate", best: float) -> dict[str, Any]:
    return {
        "text": health.duration(cell.seconds),
        "slower": cell.seconds / best if best else 1.0,
        "is_guess": not cell.samples,
        "note": f"{counted(cell.samples, 'sample')}, usually off by {health.share(cell.error)}",
    }

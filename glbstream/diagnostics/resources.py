"""How much of each resource is in use, in a pool of any kind whose machines declare `has`."""

import heapq
from collections import Counter

from ..amounts import GPU_MEMORY, ONE
from ..engine.pool import PoolCore
from .figures import Resources, Use

MACHINES, RESOURCES = 32, 16


def resource_use(pool: PoolCore) -> Resources | None:
    """A machine that takes no jobs counts only for what it still holds."""
    if not any(member.has for member in pool.fleet.members):
        return None
    totals: dict[str, Use] = {}
    machines = _on_machines(pool)
    common = Counter(name for own in machines.values() for name in own)
    for name in sorted(name for name, _ in common.most_common(RESOURCES)):
        used, has = zip(*(own[name] for own in machines.values() if name in own), strict=True)
        totals[name] = Use(round(sum(used), 3), round(sum(has), 3))

    def fullness(machine: str) -> float:
        return max(used / has for used, has in machines[machine].values())

    fullest = {
        machine: {name: Use(*use) for name, use in machines[machine].items() if name in totals}
        for machine in heapq.nlargest(MACHINES, machines, key=fullness)
    }
    return Resources(totals, fullest, len(machines) - len(fullest))


def _on_machines(pool: PoolCore) -> dict[str, dict[str, tuple[float, float]]]:
    found: dict[str, dict[str, tuple[float, float]]] = {}

    def add(machine: str, name: str, used: float, has: float, takes_jobs: bool) -> None:
        # `gpu_memory` is the size of each card, and its use counts as a share of "gpu".
        if name != GPU_MEMORY and (has := has if takes_jobs and has else used):
            found.setdefault(machine, {})[name] = used, has

    if pool.queue:
        for own in pool.queue.view.machines():
            for name, has in own.has.items():
                add(own.name, name, own.used.get(name, 0), has, own.state in ("ready", "on trial"))
        return found
    fleet, used = pool.fleet, pool.room.used()
    for member in fleet.members:
        parts = fleet.parts.get(member.name, {})
        for name, whole in (member.has or {}).items():
            in_use = used.get(parts.get(name, -1), 0)
            add(member.name, name, in_use / ONE, whole / ONE, member.state == "active")
    return found

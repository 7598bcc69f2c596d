"""What a simulation assumes when a log asks for things that its pool's settings do not have."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

from msgspec.structs import replace

from ...events import Amounts, Job, Machine, Pause
from ...settings import PoolSettings, settings_of
from ...text import quoted
from ...traces import Entry


def within_settings(
    entries: Sequence[Entry], settings: Mapping[str, PoolSettings], warn: Callable[[str], None]
) -> list[Entry]:
    """The log without the needs and limits that nothing declares, which would stop every job.

    A log whose own machines say what they have is taken at its word.
    """
    sized = {e.pool for e, _, _ in entries if isinstance(e, Machine) and e.has}
    has = {
        name: {resource for machine in own.machines for resource in machine.has or ()}
        for name, own in settings.items()
    }
    ignored: defaultdict[str, set[str]] = defaultdict(set)
    kept = []
    for entry in entries:
        job = entry.event
        asks = isinstance(job, Job) and (job.needs or job.uses or job.replicas)
        if asks and isinstance(job, Job) and (own := settings_of(settings, job.pool)):
            if own.load != "queue":
                ignored["open"].update(f for f in ("needs", "replicas") if getattr(job, f))
                job = replace(job, needs=None, replicas=None)
            else:
                if job.needs and job.pool not in sized:
                    known = has.get(job.pool, has.get("*", set()))
                    job = replace(job, needs=_known(job.needs, known, ignored["needs"]))
                if unknown := {name for name in job.uses or () if not own.limit_for(name)}:
                    ignored["uses"] |= unknown
                    job = replace(job, uses=[n for n in job.uses or () if n not in unknown] or None)
            entry = entry._replace(event=job)
        kept.append(entry)
    for what, names in ignored.items():
        if names:
            listed = ", ".join(map(quoted, sorted(names)[:5])) + (", …" if len(names) > 5 else "")
            warn(_WARNINGS[what].format(listed))
    return kept


_WARNINGS = {
    "needs": "Jobs need {}, and no machine says how much it has, so those needs are ignored. Give "
    'sizes as "has" in the settings, or as in --machines 4:cpu=32:memory=128GiB:gpu=4.',
    "uses": "Jobs use {}, and the settings have no such limit, so none is applied.",
    "open": "An open pool is simulated without its jobs' {}. For needs, give --load queue.",
}


def _known(
    needs: Amounts | list[Amounts], known: Collection[str], ignored: set[str]
) -> Amounts | list[Amounts] | None:
    """A way that needs nothing unknown is left as it is, and the others cannot run."""
    ways = needs if isinstance(needs, list) else [needs]
    if any(all(name in known for name in way) for way in ways):
        return needs
    ignored.update(name for way in ways for name in way if name not in known)
    ways = [{name: way[name] for name in way if name in known} for way in ways]
    return None if not any(ways) else ways if isinstance(needs, list) else ways[0]


def beyond_shared_queue(
    entries: Sequence[Entry], settings: Mapping[str, PoolSettings]
) -> list[str]:
    """What the log has that binds a queue pool, and that one shared queue would take no heed of."""
    found = {"kinds" for own in settings.values() for m in own.machines if m.kinds is not None}
    for event, _, _ in entries:
        if isinstance(event, Job):
            if event.needs or event.after or event.uses:
                found.update(name for name in ("needs", "after", "uses") if getattr(event, name))
        elif isinstance(event, Pause):
            found.add("pause")
        elif isinstance(event, Machine) and isinstance(event.kinds, list):
            found.add("kinds")
    return sorted(found)

"""What someone could act on, each with the commands that would, for the terminal and the pages."""

import re
from collections.abc import Iterable, Iterator, Mapping

from msgspec import Struct, to_builtins

from ..diagnostics.figures import Diagnostics, FailedJobs, Flow
from ..text import quoted
from .commands import Commands
from .health import TROUBLES, duration, is_or_are
from .wording import counted

_NAMED = 3
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;:?]*[A-Za-z]")


class Item(Struct, frozen=True):
    text: str
    commands: list[str] = []
    error: str | None = None
    job: str | None = None  # the id of an example
    selector: dict[str, str] | None = None  # that lists the jobs


def concerns(figures: Diagnostics, command: Commands) -> Iterator[Item]:
    """Each thing that is wrong now."""
    if figures.differences:
        outputs = counted(figures.differences, "published output")
        yield Item(f"The monitor's replay does not give {outputs}.", [command("verify", pool=None)])
    if flow := figures.flow:
        yield from _pauses(flow, command)
        yield from _stuck(flow)
        yield from map(Item, flow.warnings)
        yield from map(Item, _machines(flow))


def _pauses(flow: Flow, command: Commands) -> Iterator[Item]:
    for pause in flow.pauses:
        fields = to_builtins(pause)
        which = " and ".join(f"the {field} {quoted(name)}" for field, name in fields.items())
        text = f"Jobs of {which} are paused." if which else "The pool is paused."
        yield Item(text, [command("resume", **fields)], selector={"state": "blocked"} | fields)


def _stuck(flow: Flow) -> Iterator[Item]:
    for stuck in flow.stuck:
        kind = {"kind": stuck.kind} if stuck.kind else {}
        example = "" if stuck.id is None else f", such as {quoted(stuck.id)}"
        if stuck.jobs == 1 and example:
            text = f"Job {quoted(stuck.id)}{_of_kinds(kind.values())} cannot run."
        else:
            text = f"{counted(stuck.jobs, 'job')}{_of_kinds(kind.values())} cannot run{example}."
        job = None if stuck.id is None else str(stuck.id)
        yield Item(f"{text} {stuck.why}", job=job, selector={"state": "waiting"} | kind)


def _machines(flow: Flow) -> Iterator[str]:
    for state, said in TROUBLES.items():
        if count := flow.states.get(state):
            names = [name for name, use in flow.machines.items() if use.state == state]
            yield f"{counted(count, 'machine')} {is_or_are(count)} {said}: {_some(names, count)}."
    if quiet := {name: use.unheard for name, use in flow.machines.items() if use.unheard}:
        name = max(quiet, key=quiet.__getitem__)
        more = f" Heartbeats are late from {len(quiet) - 1:,} more." if len(quiet) > 1 else ""
        yield f"{name} has sent no heartbeat for {duration(quiet[name])}.{more}"
    if held := {name: use for name, use in flow.machines.items() if use.stopping}:
        name = max(held, key=lambda name: held[name].stopping)
        use = held[name]
        ids = f": {_some(list(map(quoted, use.stopping_ids)), use.stopping)}"
        more = f" So do slots of {counted(len(held) - 1, 'other machine')}."
        yield (
            f"{use.stopping:,} of {counted(use.slots, 'slot')} of {name} "
            f"{'holds a job that was' if use.stopping == 1 else 'hold jobs that were'} told to "
            f"stop{ids if use.stopping_ids else ''}. If that lasts, restart the machine."
            f"{more if len(held) > 1 else ''}"
        )


def failed(jobs: FailedJobs, command: Commands, now: float | None) -> Item:
    """`now` is None for a log that is not live."""
    count = counted(jobs.jobs, "job") if jobs.is_whole else f"At least {counted(jobs.jobs, 'job')}"
    kinds = list(jobs.kinds) if _covers(jobs.kinds, jobs.jobs) and "" not in jobs.kinds else []
    where = f" on {', '.join(jobs.machines)}" if _covers(jobs.machines, jobs.jobs) else ""
    when = f"{duration(max(now - jobs.date, 1))} ago" if now and jobs.date else ""
    if jobs.jobs == 1 and jobs.is_whole:
        text = f"Job {quoted(jobs.id)}{_of_kinds(kinds)} failed{where} {when}".rstrip() + "."
    else:
        latest = ", ".join(filter(None, [quoted(jobs.id), when]))
        text = f"{count}{_of_kinds(kinds)} failed{where}. The latest is {latest}."
    selector = {"kind": kinds[0]} if len(kinds) == 1 else {}
    if jobs.cause:
        selector["error"] = jobs.cause
    selector = {"state": "failed"} | selector
    is_precise = jobs.jobs > 1 and "error" in selector
    retry = command("retry", **selector) if is_precise else command("retry", jobs.id)
    commands = [command("logs" if jobs.machines else "job", jobs.id), retry]
    return Item(text, commands, uncoloured(jobs.error), str(jobs.id), selector)


def uncoloured(error: str) -> str:
    return _COLOUR_CODE.sub("", error).replace("\r\n", "\n").strip()


def gist(error: str) -> str:
    return uncoloured(error).rpartition("\n")[2].strip()


def _covers(counts: Mapping[str, int], jobs: int) -> bool:
    return sum(counts.values()) == jobs


def _of_kinds(kinds: Iterable[str]) -> str:
    names = list(map(quoted, kinds))
    return f" of the kind{'s' if len(names) > 1 else ''} {', '.join(names)}" if names else ""


def _some(names: list[str], count: int) -> str:
    shown = names[:_NAMED]
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")

"""The checks on the machines' side, from what truly runs where and when."""

import math
from collections import Counter, defaultdict

from .books import is_in_circle
from .machines import LARGEST_MEMORY

_ROUNDING = 1e-6


class Judge:
    def __init__(self, world):
        self._world = world
        self._starts = defaultdict(list)  # the runs that have used each limit

    def order_came(self, run):
        """Without `lead`, a machine has a free slot for each job that it is given."""
        process = run.process
        if not (self._world.had_lead or process.troubles or process.instance.is_leaving):
            assert run.start is not None, f"There was no slot for {run}"

    def started(self, run, assignment):
        """`assignment` is as the machine read it."""
        job, host = run.job, run.process.host
        self._world.say(f"{run.process} starts seq {assignment.seq}")
        assert may_run(job, host), f"{run} may not run there"
        inputs = [parent.result.result for parent in job.parents] or None
        assert assignment.inputs == inputs, f"{run} has the inputs {assignment.inputs}"
        assert assignment.payload == job.event.get("payload")
        if ways := ways_of(job):
            wanted = ways[assignment.option or 0]
            assert all(x == "auto" or assignment.needs[name] == x for name, x in wanted.items())
        if self._is_trusted(run):
            beside = [own for own in host.runs() if self._is_trusted(own)]
            assert has_room(host, beside), f"{host.name} is past what it has, with {beside}"
            for name in job.event.get("uses", ()):
                self._check_limit(name, run)

    def _is_trusted(self, run):
        """The pool cannot answer for what runs on a machine that it has had to give up on."""
        return not run.process.had_trouble(run.caused_at, self._world.time.now)

    def _check_limit(self, name, run):
        earlier = [own for own in self._starts[name] if self._is_trusted(own)]
        self._starts[name].append(run)
        running = [own for own in (*earlier, run) if own.end is None]
        most = max(limit_of(own.limits, name).get("at_once", math.inf) for own in running)
        assert len(running) <= most, f"The limit {name} is passed by {running}"
        if rate := limit_of(run.limits, name).get("per_second"):
            # An order that is slow on its way can only be counted from when it was decided.
            starts = math.ceil(rate)
            since = run.start - starts / rate + self._world.worker_skew + 0.01
            lately = [own for own in earlier if since < own.decided_at <= run.decided_at]
            assert len(lately) < starts, f"The rate of {name} is passed by {run} after {lately}"

    def stopped(self, run, reason, decided_at):
        if reason == "timed out":
            timeout = run.job.event.get("timeout") or self._world.job_timeout
            earliest = run.decided_at + timeout - self._world.worker_skew - 0.01
            assert decided_at >= earliest, f"{run} timed out early"
            assert not run.is_healthy, f"A healthy job timed out: {run}"

    def lost(self, process):
        world = self._world
        since = world.read_to - 2 * max(world.machine_timeouts) - 30
        has_cause = not process.is_alive or process.had_trouble(since, world.time.now)
        assert has_cause, f"A healthy machine was lost: {process}"

    def doubted(self, name):
        """The pool cannot tell a slow network from a machine that reports too little."""
        processes = [own for own in self._world.processes.values() if own.host.name == name]
        has_cause = self._world.late > 0.01 or any(own.lie or own.troubles for own in processes)
        assert has_cause, f"The true times of {name} are doubted."

    def count_runs(self):
        for job in self._world.books.jobs.values():
            whole = [
                run
                for run in job.runs
                if run.start is not None and run.is_healthy and not run.was_interrupted
            ]
            assert len(whole) <= 1, f"A healthy job ran twice: {whole}"

    def could_go_on(self, job):
        """Whether a job should end, once all is calm and only the jobs that hang hold anything."""
        if job.runs and (last := job.runs[-1]).fate == "hangs" and last.end is None:
            return "timeout" in job.event and not last.attempt.stopped and not last.had_trouble
        if "expires" in job.event or is_in_circle(job):
            return True
        ends = [parent and parent.result for parent in job.parents]
        if not job.event.get("always") and any(e and e.status != "finished" for e in ends):
            return True
        hosts, limits = self._world.hosts, self._world.settings["limits"]
        hanging = {host: [run for run in host.runs() if run.fate == "hangs"] for host in hosts}
        used = Counter(
            n for runs in hanging.values() for r in runs for n in r.job.event.get("uses", ())
        )
        uses = job.event.get("uses", ())
        return (
            all(ends)
            and all(used[name] < limit_of(limits, name).get("at_once", math.inf) for name in uses)
            and any(may_run(job, host) and _would_fit(job, host, hanging[host]) for host in hosts)
        )


def limit_of(limits, name):
    return limits.get(name) or limits["key:*"]


def ways_of(job):
    needs = job.event.get("needs", [])
    return needs if isinstance(needs, list) else [needs]


def may_run(job, host):
    is_named = "costs" not in job.event or job.event["costs"].keys() & {host.name, host.group}
    return is_named and (host.kinds is None or job.event["kind"] in host.kinds)


def usage(host, runs):
    """What some runs take of each resource, and of each card by its index."""
    used = Counter()
    for run in runs:
        needs = dict(run.assignment.needs or {})
        share, memory = needs.pop("gpu", 0), needs.pop("gpu_memory", 0)
        cards = (run.assignment.devices or {}).get("gpu", [])
        assert len(set(cards)) == math.ceil(share or memory > 0), f"{run} has the cards {cards}"
        if memory:
            on_card = (host.has or {}).get("gpu_memory", 0)
            assert memory <= on_card, f"{run} has too small a card"
            share = share or memory / on_card
        used.update(needs | dict.fromkeys(cards, min(share, 1)))
    return used


def has_room(host, runs):
    has = host.has or {}
    has = has | dict.fromkeys(range(has.get("gpu", 0)), 1)
    return all(x <= has.get(name, 0) + _ROUNDING for name, x in usage(host, runs).items())


def _would_fit(job, host, hanging):
    """It errs towards no, where the answer rests on what the pool has learned or suspects."""
    has, used = host.has or {}, usage(host, hanging)
    may_be_suspects = job.runs and any(len(run.job.runs) > 1 for run in hanging)
    if len(hanging) >= host.slots or may_be_suspects:
        return False

    def fits(way):
        way = dict(way)
        if way.get("memory") == "auto":
            way["memory"] = LARGEST_MEMORY if job.runs else has.get("memory", 1)
        if (memory := way.pop("gpu_memory", 0)) > has.get("gpu_memory", 0):
            return False
        gpu = way.pop("gpu", memory and memory / has["gpu_memory"])
        free = [card for card in range(has.get("gpu", 0)) if used[card] + min(gpu, 1) <= 1]
        return len(free) >= gpu and all(used[n] + x <= has.get(n, 0) for n, x in way.items())

    return any(map(fits, ways_of(job) or [{}]))

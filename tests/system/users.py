"""Those who send jobs, cancel them, pause them and send them again."""

from dataclasses import dataclass, replace

from .timeline import Connection

_NEEDS = [
    {"gpu": 1},
    {"gpu": 0.25},
    {"gpu": 0.6, "cpu": 1},
    {"gpu": 2, "memory": 3000},
    {"gpu": 4},
    {"gpu_memory": 500},
    {"gpu": 1, "gpu_memory": 1000},
    {"cpu": 3},
    {"memory": "auto"},
    [{"gpu": 0.5}, {"cpu": 4}],
]
_FATES = ["fails", "fails", "fails for good", "hangs", "hangs", "kills its machine"]
_OWNERS, _LIMITS = ["ann", "bob", "cy"], ["api", "mail", "key:1", "key:2"]


@dataclass(frozen=True)
class Task:
    """What a job does when it runs, which the pool is not told."""

    seconds: float
    fate: str = "succeeds"  # of its first run
    is_chronic: bool = False  # whether every run goes that way
    stops_in: float | None = 0.0  # once it is told to; None if it cannot be interrupted
    peak: int = 0  # of memory, if it needs "auto"


class Users:
    KINDS = {"quick": 0.003, "short": 0.2, "medium": 1.5, "long": 6.0}  # noqa: RUF012

    def __init__(self, world):
        self._world, self._rng, self._features = world, world.rng, world.features
        self._producers = [(Connection(world), world.skew()) for _ in range(3)]
        self._kinds = self._rng.sample(sorted(self.KINDS), self._rng.randint(1, 4))
        self.ids = 0

    def act(self):
        acts = {"job": 12, "burst": 1, "cancel": 2, "pause": 1, "graph": 3, "retry": 1}
        able = [name for name in acts if name in self._features or name in ("job", "burst")]
        getattr(self, self._rng.choices(able, [acts[name] for name in able])[0])()

    def send(self, event, task=None):
        connection, skew = self._rng.choice(self._producers)
        self._world.send(connection, event, skew, task, is_packed=self._rng.random() < 0.2)

    def job(self):
        event, task = self._new_job()
        if self._sometimes("same ids", 0.15):
            event["id"] = self._rng.randrange(self.ids)
        self.send(event, task)

    def burst(self):
        """Like jobs, which a machine may hold ahead of their turn."""
        kind, shared = self._rng.choice(["quick", "quick", "short"]), self._shared_fields()
        if self._sometimes("graph", 0.5):
            shared["batch"] = f"bag {self.ids}"
        size = self._rng.choice([5, 15, 80 if kind == "quick" else 20])
        hanging = self._rng.randrange(size) if self._sometimes("bad jobs", 0.5) else None
        for place in range(size):
            event, task = self._new_job(kind, shared)
            self.send(
                event, replace(task, fate="hangs", is_chronic=False) if place == hanging else task
            )

    def graph(self):
        """Its jobs come in any order. A few name an older job, one that never comes, or a child."""
        rng = self._rng
        batch = rng.choice([{}, {"batch": f"graph {self.ids}"}])
        jobs = [self._new_job() for _ in range(rng.randint(2, 6))]
        ids = [event["id"] for event, _ in jobs]
        for place, (event, _) in enumerate(jobs):
            after = rng.sample(ids[:place], rng.randint(min(place, 1), min(place, 3)))
            if rng.random() < 0.1:
                after.append(rng.choice([rng.randrange(self.ids), rng.choice(ids), "never"]))
            event |= batch | ({"after": after} if after else {})
            if after and rng.random() < 0.2:
                event["always"] = True
        for job in rng.sample(jobs, len(jobs)) if rng.random() < 0.5 else jobs:
            self.send(*job)

    def cancel(self):
        if jobs := list(self._world.books.jobs.values())[-30:]:
            job = self._rng.choice(jobs)
            exact = {"job_offset": job.offset} if self._rng.random() < 0.5 else {}
            self.send({"type": "cancel", "id": job.event["id"]} | exact)

    def pause(self):
        rng, batches = self._rng, [job.event.get("batch") for job in self._world.books.unended]
        fields = {"kind": rng.choice(self._kinds), "owner": rng.choice(_OWNERS)}
        if batches := list(filter(None, batches)):
            fields["batch"] = rng.choice(batches)
        fields = dict(rng.sample(sorted(fields.items()), rng.choice([0, 1, 1, 1, 2])))
        world, resume = self._world, {"type": "resume"} | fields
        world.send(world.operator, {"type": "pause"} | fields)
        world.time.after(rng.uniform(0, 12), world.send, world.operator, resume)

    def retry(self):
        """As `retry` does, and at times twice over."""
        jobs = self._world.books.jobs.values()
        unfinished = [job for job in jobs if job.result and job.result.status != "finished"]
        for job in unfinished[-4:] * self._rng.choice([1, 2]):
            self.send(
                job.event | {"retry_of": job.offset}, Task(job.task.seconds, peak=job.task.peak)
            )

    def _sometimes(self, feature, odds):
        return feature in self._features and self._rng.random() < odds

    def _shared_fields(self):
        rng, fields = self._rng, {}
        if self._sometimes("needs", 0.6):
            fields["needs"] = rng.choice(_NEEDS)
        if self._sometimes("owners", 0.8):
            fields["owner"] = rng.choice(_OWNERS)
        if self._sometimes("limits", 0.4):
            fields["uses"] = rng.sample(_LIMITS, rng.choice([1, 1, 2]))
        if self._sometimes("names", 0.4):
            names = ["a", "b", *(host.name for host in self._world.hosts)]
            fields["costs"] = {name: rng.choice([1, 1, 5]) for name in rng.sample(names, 2)}
        return fields

    def _new_job(self, kind=None, shared=None):
        rng, world, kind = self._rng, self._world, kind or self._rng.choice(self._kinds)
        event = {"id": self.ids, "kind": kind} | (shared or self._shared_fields())
        self.ids += 1
        seconds = self.KINDS[kind] * rng.uniform(0.5, 1)
        if self._sometimes("timeouts", 0.6):  # Only just enough.
            event["timeout"] = seconds * world.slowest + world.slack
        if shared is None:
            fields = {"delay": rng.uniform(0, 8), "expires": rng.uniform(0, 30), "priority": 1}
            fields |= {"max_attempts": rng.randint(1, 4), "affinity": "k", "payload": "x" * 600}
            event |= {name: x for name, x in fields.items() if self._sometimes("options", 0.15)}
        fate = "succeeds"
        if self._sometimes("bad jobs", 0.15 if shared is None else 0.03):
            fate = rng.choice(_FATES)
        is_chronic = fate != "hangs" and rng.random() < 0.4
        peak = rng.choice([100, 300, 2000]) if event.get("needs") == {"memory": "auto"} else 0
        return event, Task(seconds, fate, is_chronic, rng.choice([0.01, 0.01, 1.5, None]), peak)

"""Unruly producers and machines, which check the pool's promises from its outputs alone."""

import random
from collections import defaultdict

from glbstream.events import Assignment, Order, Rejection, Result

GROUPS = ("fast", "slow")


def random_settings(rng):
    return {
        "policy": rng.choice(["auto", "auto", "auto", "round-robin", "earliest-finish"]),
        "machine_timeout": rng.choice([0, 3, 8, 8]),
        "job_timeout": rng.choice([None, 6]),
        "max_attempts": rng.choice([1, 3]),
        "retry_delay": rng.choice([0, 1]),
        "lead": rng.choice([0, 0, 4]),
        "dedupe": rng.choice([5, 1000]),
        "max_waiting": rng.choice([20, 1000]),
        "shares": {"ann": 2},
        "limits": {"api": {"at_once": 2}, "key:*": {"at_once": 1, "per_second": 0.5}},
    }


class World:
    def __init__(self, seed, machines=4):
        self.rng = random.Random(seed)
        self.settings = random_settings(self.rng)
        self.names = [f"m{i}" for i in range(machines)]
        self.slots = {name: self.rng.choice([1, 1, 3]) for name in self.names}
        self.groups = {}
        self.instances = dict.fromkeys(self.names, 0)
        self.jobs = {}  # by offset, those that were not refused
        self.assignments, self.results = [], {}
        self.hands = defaultdict(set)  # what each process was given, and has not let go of
        self.said = defaultdict(set)  # what it last said that it had, and has not reported on
        self.retired = set()

    def next_event(self):
        makers = [self.job, self.done, self.beat, self.machine, self.cancel, self.leave, self.tick]
        return self.rng.choices([*makers, self.pause], [28, 28, 28, 5, 3, 1, 7, 1])[0]()

    def pause(self):
        fields = self.rng.choice([{}, {"kind": "x"}, {"owner": "ann"}])
        return {"type": self.rng.choice(["pause", "resume", "resume"])} | fields

    def job(self):
        rng = self.rng
        named = rng.sample([*self.names[:6], *GROUPS], rng.randint(1, 3))
        fields = {
            "costs": {name: rng.choice([0, 1, 2]) for name in named},
            "kind": rng.choice("xy"),
            "affinity": rng.choice("pq"),
            "payload": "x" * rng.choice([1, 900]),
            "priority": rng.randint(-1, 1),
            "delay": rng.choice([0.5, 4]),
            "expires": rng.choice([0, 3, 20]),
            "timeout": rng.choice([1, 30]),
            "needs": rng.choice([{"gpu": 0.5}, {"memory": "auto"}, [{"gpu": 2}, {"cpu": 3}]]),
            "after": [rng.randrange(5 + 2 * len(self.jobs)) for _ in range(rng.randint(1, 3))],
            "always": True,
            "batch": rng.choice(["one", "two"]),
            "owner": rng.choice(["ann", "bob"]),
            "uses": rng.sample(["api", "key:1", "key:2"], rng.randint(1, 2)),
        }
        odds = dict.fromkeys(fields, 0.15) | {"costs": 0.5, "kind": 0.5, "batch": 0.4}
        chosen = {key: value for key, value in fields.items() if rng.random() < odds[key]}
        return {"id": rng.randrange(5 + 2 * len(self.jobs))} | chosen

    def done(self):
        rng = self.rng
        if not self.assignments:
            return {"type": "done", "id": 0}
        in_hand = sorted(set().union(*self.hands.values()))
        seq = rng.choice(
            in_hand if in_hand and rng.random() < 0.8 else range(len(self.assignments))
        )
        assignment = self.assignments[seq]
        done = {"type": "done", "id": assignment.id, "seq": seq if rng.random() < 0.9 else None}
        if rng.random() < (0.9 if assignment.machine == "m0" else 0.15):
            how = rng.choice([{}, {}, {}, {"exceeded": "memory"}, {"interrupted": True}])
            return done | {"error": "no", "retry": rng.random() < 0.9} | how
        return done | {"seconds": rng.choice([None, 0, 0.5, 2]), "result": seq, "memory": 100}

    def _process(self):
        name = self.rng.choice(self.names)
        self.instances[name] += self.rng.random() < 0.04
        return name, str(self.instances[name] - (self.rng.random() < 0.05))

    def beat(self):
        rng, (name, instance) = self.rng, self._process()
        holding = [seq for seq in sorted(self.hands[name, instance]) if rng.random() < 0.8]
        holding += [rng.randrange(len(self.assignments) + 2)] * (rng.random() < 0.1)
        holding = None if name in ("m1", "m5") else holding
        return self._heartbeat(name, instance, holding)

    def _heartbeat(self, name, instance, holding):
        beat = {"type": "heartbeat", "name": name, "instance": instance, "holding": holding}
        return beat | {"protocol": 2}

    def machine(self, name=None):
        state = "active" if name else self.rng.choice(["active"] * 6 + ["draining", "removed"])
        name = name or self.rng.choice(self.names)
        fields = {"group": self.rng.choice([None, *GROUPS]), "speed": self.rng.choice([1, 2])}
        fields["has"] = {"gpu": 2, "cpu": 4, "memory": 1000}
        return {"type": "machine", "name": name, "slots": self.slots[name], "state": state} | fields

    def cancel(self):
        return {"type": "cancel", "id": self.rng.randrange(5 + 2 * len(self.jobs))}

    def leave(self):
        name, instance = self._process()
        unstarted = [seq for seq in sorted(self.hands[name, instance]) if self.rng.random() < 0.5]
        return {"type": "leave", "name": name, "instance": instance, "unstarted": unstarted}

    def tick(self):
        return {"type": "tick"}

    def sent(self, event, offset):
        kind, process = event.get("type"), (event.get("name"), event.get("instance"))
        if kind is None:
            self.jobs[offset] = event
        elif kind == "machine":
            self.groups[event["name"]] = event["group"]
        elif kind == "done":
            self._let_go(event["id"], event.get("seq"), self.hands, self.said)
        elif kind == "leave":
            self.hands[process] -= set(event["unstarted"])
            self.said[process] -= set(event["unstarted"])
        elif kind == "heartbeat" and event["holding"] is not None:
            self.hands[process] &= set(event["holding"])
            self.said[process] = {seq for seq in event["holding"] if seq < len(self.assignments)}

    def _let_go(self, job_id, seq, *books):
        for seqs in (seqs for book in books for seqs in book.values()):
            seqs -= {s for s in seqs if self.assignments[s].id == job_id and seq in (None, s)}

    def saw(self, body, offset=None):
        """Check one output. `offset` is that of the record that a rejection is about."""
        if isinstance(body, Assignment):
            self._assigned(body)
        elif isinstance(body, Result):
            assert body.offset in self.jobs
            assert body.offset not in self.results
            assert body.attempts <= self.most_attempts
            assert body.waited >= 0
            self.results[body.offset] = body
            self._let_go(body.id, None, self.hands)
        elif isinstance(body, Order):
            self._ordered(body, (body.machine, body.instance))
        elif isinstance(body, Rejection) and body.reason != "failed":
            assert body.reason in ("duplicate", "pool_full"), body
            del self.jobs[offset]

    def _assigned(self, assignment):
        job = self.jobs[assignment.offset]
        assert assignment.seq == len(self.assignments)
        assert assignment.offset not in self.results
        assert 1 <= assignment.attempt <= self.most_attempts
        assert self.may_run(job, assignment.machine)
        self._let_go(assignment.id, None, self.hands)
        self.assignments.append(assignment)

    def may_run(self, job, name):
        return "costs" not in job or bool(job["costs"].keys() & {name, self.groups[name]})

    def _ordered(self, order, process):
        if order.type == "run":
            assert process not in self.retired
            self.hands[process].add(order.assignment.seq)
            # Jobs that were handed out before the first heartbeat are sent again at it.
            if not self.settings["lead"] and self.settings["machine_timeout"]:
                assert len(self.hands[process] | self.said[process]) <= self.slots[order.machine]
        elif order.type == "retire":
            self.retired.add(process)
        elif order.type == "stop":
            self.hands[process].discard(order.seq)
        elif order.type == "welcome":
            self.hands[process].clear()

    def repairs(self):
        """Events that give every job somewhere to run."""
        yield {"type": "resume"}
        for number, name in enumerate(self.names):
            self.instances[name] += 1
            yield self.machine(name) | {"group": GROUPS[number % 2]}
        yield from self.honest_beats()
        known = {job["id"] for job in self.jobs.values()}
        for offset in sorted(self.unended):
            if set(self.jobs[offset].get("after", ())) - known:
                yield {"type": "cancel", "id": self.jobs[offset]["id"]}

    @property
    def most_attempts(self):
        """One that was lost together with others is excused."""
        return self.settings["max_attempts"] + (self.settings["max_attempts"] > 1)

    def honest_beats(self):
        for name, instance in self.instances.items():
            holding = sorted(self.hands[name, str(instance)])
            yield self._heartbeat(name, str(instance), holding)

    def honest_work(self):
        for name, instance in self.instances.items():
            for seq in sorted(self.hands[name, str(instance)]):
                yield {"type": "done", "id": self.assignments[seq].id, "seq": seq}
        yield from self.honest_beats()

    @property
    def unended(self):
        return self.jobs.keys() - self.results.keys()

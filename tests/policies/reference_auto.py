"""`auto` as docs/reference/auto.md states it: slow, plain, and sharing no code with the engine.

Its prices are sums of floats, whose last bits depend on their order. So these do not choose. They
score each choice, and a test checks that the pool took one with the least, to within rounding.
"""

import math
from collections import Counter

from .reference import Reference


class _Follower(Reference):
    """Knows a job's choices, and follows the pool's decisions."""

    def __init__(self, **settings):
        super().__init__("greedy", **settings)

    def rise(self, loads, b=0.0, w=None):
        S, p = self.S, self.p
        return sum(
            (w[i] if w else 1) * ((S[i] + b + a) ** p - (S[i] + b) ** p) for i, a in loads.items()
        )

    def through_groups(self, job, choices):
        named = job.costs or {}
        listed = {self.fleet[name].get("group") for name in named if name in self.active}
        return (
            0
            if job.options
            else sum(
                name not in named and self.fleet[name].get("group") not in listed - {None}
                for choice in choices
                for name in choice.loads
            )
        )


class TotalAuto(_Follower):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.y, self.w = dict.fromkeys(self.fleet, 1.0), dict.fromkeys(self.fleet, 1.0)
        self.demand = Counter()
        self.recent = self.load = self.squares = self.A = self.J = 0.0
        self.sales = self.next_sale = self.next_review = self.trips = 0
        self.tripped = False

    def scores(self, job):
        """Each choice's loads, with its score."""
        choices, m, p, n = (
            [choice.loads for choice in self.choices(job)],
            len(self.active),
            self.p,
            self.seq,
        )
        L = self.load / self.recent * n / m if n else 0.0
        b = 0.0
        if L:
            u = min(self.squares / self.load, L / 2)
            R = L * (self.horizon - n - 1) / n if n < (self.horizon or 0) else u + L / 32
            b = 2 * (p - 1) * math.sqrt(u * R)
        if self.sales > self.next_review:
            self.review(b / (L + b) if b else 0.0)
        self.A += min(sum(loads.values()) for loads in choices)
        self.J = max(self.J, min(max(loads.values()) for loads in choices))
        cap = 3 * p * max(self.A / m, self.J / m ** (1 / p))
        if not self.tripped:
            scored = [(loads, self.rise(loads, b, self.w)) for loads in choices]
            best = min(scored, key=lambda pair: pair[1])[0]
            if all(self.S[i] + a <= cap for i, a in best.items() if a):
                return scored
            self.tripped, self.trips = True, self.trips + 1
        return [(loads, self.rise(loads)) for loads in choices]

    def follow(self, job, loads):
        self.S.update(loads)
        self.load += sum(loads.values())
        self.squares += sum(a * a for a in loads.values())
        choices = self.choices(job)
        if min(sum(choice.loads.values()) for choice in choices) and self.seq >= self.next_sale:
            appeals = [sum(self.y[i] * a for i, a in c.loads.items()) ** -8 for c in choices]
            for choice, appeal in zip(choices, appeals, strict=True):
                self.demand.update({i: a * appeal / sum(appeals) for i, a in choice.loads.items()})
            self.sales += 1
            self.next_sale = self.seq + self.through_groups(job, choices) / 16
        self.seq += 1
        self.recent += 1

    def review(self, trust):
        y, wanted = self.y, +self.demand
        shape = {i: y[i] ** (1 / (self.asked_p - 1)) for i in wanted}
        worth = sum(y[i] * wanted[i] for i in wanted) / sum(y[i] * shape[i] for i in wanted)
        moved = {i: y[i] * (3 / 4 + wanted[i] / (worth * shape[i]) / 4) ** (1 / 8) for i in wanted}
        scale = sum(y[i] for i in wanted) / sum(moved.values())
        y |= {i: max(price * scale, 0.01) for i, price in moved.items()}
        self.w = {i: price ** (1 if self.asked_p == math.inf else trust) for i, price in y.items()}
        self.demand.clear()
        self.next_review = self.sales + min(1 + self.sales / 8, 8 * len(self.fleet))
        self.tripped = False
        self.recent, self.load, self.squares = self.recent / 2, self.load / 2, self.squares / 2


class OpenAuto(_Follower):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.s, self.samples = Counter(), Counter()
        self.next_lesson = self.next_review = 0

    def speed(self, name):
        return self.fleet[name].get("speed", 1)

    def scores(self, job):
        if self.seq >= self.next_review:
            self.y = {i: self.speed(i) / 2 ** self.s[i] for i in self.fleet}
            self.next_review = self.seq + min(1 + self.seq / 8, 8 * len(self.fleet))
        choices = [choice.loads for choice in self.choices(job)]
        if any(len(loads) > 1 for loads in choices):
            return [(loads, self.rise(loads)) for loads in choices]
        return [
            (loads, (self.y[i] * c) ** 1.5 * (max(self.S[i], 0) + 0.8 * c))
            for loads in choices
            for i, c in loads.items()
        ]

    def follow(self, job, loads):
        self.S.update(loads)
        self.open[job.id] = loads
        choices = self.choices(job)
        if self.seq >= self.next_lesson and all(len(choice.loads) == 1 for choice in choices):
            self.learn(job, choices)
        self.seq += 1

    def learn(self, job, choices):
        costs = [(i, c * self.speed(i)) for choice in choices for i, c in choice.loads.items() if c]
        if len(job.options or job.costs or ()) < 2:
            return
        self.next_lesson = self.seq + self.through_groups(job, choices) / 16
        if len(costs) > 1:
            mean = sum(math.log2(cost) - self.s[i] for i, cost in costs) / len(costs)
            for i, cost in costs:
                self.samples[i] += 1
                self.s[i] += (math.log2(cost) - self.s[i] - mean) / min(self.samples[i] + 1, 256)

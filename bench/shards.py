"""Three replicas of each of Alibaba's pods, on 200 of its nodes in 20 zones, until one is refused.

    GLB_TRACES=... python -m bench.shards

Every placement is checked here, against the nodes' own figures and apart from the pool.
"""

import argparse
import random
import time
from collections.abc import Callable, Iterator
from statistics import fmean
from typing import NamedTuple

from glbstream import Job, Pool, RejectedError
from glbstream.codec import encode

from .public_traces import alibaba_pods

NODES, ZONES, REPLICAS = 200, 20, 3
RESOURCES = ("cpu", "memory", "gpu")
Amounts = dict[str, int]  # in thousandths of a core or of a card, and in MiB
Places = list[tuple["Node", list[int]]]  # each with the cards that the pod takes there


class Node:
    def __init__(self, name: str, zone: str, has: Amounts) -> None:
        self.name, self.zone, self.has = name, zone, has
        self.used = dict.fromkeys(RESOURCES, 0)
        self.cards = [0] * (has["gpu"] // 1000)

    def cards_for(self, pod: Amounts) -> list[int] | None:
        """The fullest cards that can take the pod, or None if the node has no room."""
        share, count = min(pod["gpu"], 1000), -(-pod["gpu"] // 1000)
        able = [card for card, used in enumerate(self.cards) if used + share <= 1000]
        if len(able) < count or any(self.used[r] + pod[r] > self.has[r] for r in RESOURCES):
            return None
        return sorted(able, key=lambda card: -self.cards[card])[:count]

    def take(self, pod: Amounts, cards: list[int]) -> None:
        assert len(cards) * min(pod["gpu"], 1000) == pod["gpu"]
        for card in cards:
            self.cards[card] += min(pod["gpu"], 1000)
        for resource in RESOURCES:
            self.used[resource] += pod[resource]
        assert all(self.used[r] <= self.has[r] for r in RESOURCES), f"{self.name} is overfilled"
        assert max(self.cards, default=0) <= 1000, f"a card of {self.name} is overfilled"


Rule = Callable[[str, Amounts], Places | None]


def least_allocated(nodes: list[Node], scored: tuple[str, ...]) -> Rule:
    """Kubernetes' NodeResourcesFit with LeastAllocated, and anti-affinity between zones.

    A node's score is the mean share of the `scored` resources that it would have left. One that
    the node lacks is left out, and so is a card that the pod does not ask for.
    """

    def score(node: Node, pod: Amounts) -> float:
        counted = [r for r in scored if node.has[r] and (r != "gpu" or pod[r])]
        return fmean(1 - (node.used[r] + pod[r]) / node.has[r] for r in counted)

    def place(_: str, pod: Amounts) -> Places | None:
        best: dict[str, tuple[Node, list[int]]] = {}
        for node in sorted(nodes, key=lambda node: -score(node, pod)):
            if node.zone not in best and (cards := node.cards_for(pod)) is not None:
                best[node.zone] = node, cards
                if len(best) == REPLICAS:
                    return list(best.values())
        return None

    return place


def written(amounts: Amounts) -> dict[str, float | str]:
    return {
        name: f"{amount}MiB" if name == "memory" else amount / 1000
        for name, amount in amounts.items()
        if amount
    }


def job_of(name: str, pod: Amounts) -> Job:
    return Job(name, needs=written(pod), replicas=REPLICAS)


def by_pool(nodes: list[Node], **settings: object) -> Rule:
    machines = [{"name": n.name, "zone": n.zone, "has": written(n.has)} for n in nodes]
    pool, named = Pool("shards", machines=machines, **settings), {n.name: n for n in nodes}

    def place(name: str, pod: Amounts) -> Places | None:
        try:
            made = pool.assign(job_of(name, pod))
        except RejectedError as error:
            assert error.reason == "no_room", error
            assert len({n.zone for n in nodes if n.cards_for(pod) is not None}) < REPLICAS
            return None
        devices = made.devices or {}
        return [(named[own], devices.get(f"{own}/gpu", [])) for own in made.machines or ()]

    return place


RULES: dict[str, Callable[[list[Node]], Rule]] = {
    "`auto`": by_pool,
    "`auto`, p = inf": lambda nodes: by_pool(nodes, p="inf"),
    "`greedy`": lambda nodes: by_pool(nodes, policy="greedy"),
    "`simultaneous`": lambda nodes: by_pool(nodes, policy="simultaneous"),
    "`cheapest`": lambda nodes: by_pool(nodes, policy="cheapest"),
    "Least allocated": lambda nodes: least_allocated(nodes, ("cpu", "memory")),
    "Least allocated, scoring cards too": lambda nodes: least_allocated(nodes, RESOURCES),
}


class Outcome(NamedTuple):
    first: float  # the fill of the scarcest resource when the first pod was refused
    narrow: float  # when the first was that needs at most one card
    last: float  # and when every pod had been offered
    seconds: float  # for each pod that was placed


def run(name: str, nodes: list[Node], pods: list[tuple[str, Amounts]]) -> Outcome:
    def fill() -> float:
        return max(sum(n.used[r] for n in nodes) / sum(n.has[r] for n in nodes) for r in RESOURCES)

    rule, first, narrow, spent = RULES[name](nodes), None, None, []
    for pod_name, pod in pods:
        began = time.process_time()
        if (places := rule(pod_name, pod)) is None:
            first = first or fill()
            narrow = narrow or (fill() if pod["gpu"] <= 1000 else None)
            continue
        spent.append(time.process_time() - began)
        assert len({node.zone for node, _ in places}) == REPLICAS, f"{pod_name} shares a zone"
        for node, cards in places:
            node.take(pod, cards)
    assert first and narrow, "every pod was placed"
    return Outcome(first, narrow, fill(), fmean(spent))


def cases(count: int) -> Iterator[tuple[list[tuple[str, str, Amounts]], list[tuple[str, Amounts]]]]:
    """Each has its own sample of the nodes, and 1,500 pods in a row, which is more than fit."""
    nodes, pods = alibaba_pods()
    for seed in range(count):
        rng = random.Random(seed)
        sample, start = rng.sample(nodes, NODES), rng.randrange(len(pods) - 1500)
        zoned = [(name, f"zone-{at % ZONES}", has) for at, (name, has) in enumerate(sample)]
        yield zoned, pods[start : start + 1500]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10)
    found = list(cases(parser.parse_args().cases))
    print("| Rule | First refusal | Its range | First of up to one card | The end | ms for a pod |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in RULES:
        runs = [run(name, [Node(*node) for node in nodes], pods) for nodes, pods in found]
        first, narrow, last, seconds = zip(*runs, strict=True)
        print(
            f"| {name} | {fmean(first):.2f} | {min(first):.2f} to {max(first):.2f} "
            f"| {fmean(narrow):.2f} | {fmean(last):.2f} | {min(seconds) * 1e3:.2f} |"
        )
    largest = max(len(encode(job_of(*pod))) for pod in alibaba_pods()[1])
    print(f"\nNo node was overfilled and no zone shared. The largest event has {largest} bytes.")


if __name__ == "__main__":
    main()

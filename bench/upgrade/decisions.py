"""Total and open pools must decide exactly as the last release did, on public and on random logs.

    python -m bench.upgrade.decisions

That release runs each log. This one runs it from the start, and also takes over that release's
topics halfway. Both times each assignment must have the same fields and each dead letter the same
reason. After the upgrade, `verify` and the monitor must replay it all. The public logs need
GLB_TRACES.
"""

import asyncio
import json
import os
import pickle
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path

import msgpack

from glbstream import Done, codec
from glbstream.agents.audit.verify import verify
from glbstream.settings import policy_names
from tests.formats.snapshots import harness_of
from tests.kafka.releases import checked_out

from .. import public_traces
from ..quality import TRACES
from ..report import Options, table
from .deciding import Log, answers, decide, send

RELEASE = "0a04042"
_JOBS, _WAYS = 1500, 4  # of each public log, and how many policies and loads it is run under
# What that release ignored. A total or open pool must go on ignoring these.
_UNKNOWN = {
    "needs": [{"gpu": 1}, [{"cpu": 2}], {"cpu": -1}, "much"],
    "replicas": [3, 0, "two"],
    "after": [[1], [], 7],
    "batch": ["b", 32, ""],
    "owner": ["o", {"name": "x"}],
    "uses": [["payments"], 1],
    "max_attempts": [2, -1],
    "retry_of": [0, "x"],
    "always": [True],
    "kind": ["k", 5],
}


def _pool(draw: random.Random, policy: str, load: str, machines: object) -> dict:
    settings = {"policy": policy, "load": load, "machines": machines, "shadows": []}
    settings |= {"p": draw.choice([2, 3, 7.5, float("inf")]), "epsilon": draw.choice([0.1, 1])}
    settings |= {"horizon": draw.choice([50, 400, 3000]), "dedupe": draw.choice([20, 100_000])}
    return settings | {"job_timeout": draw.choice([None, 30])} if load == "open" else settings


def _ways() -> list[tuple[str, str]]:
    placing = [name for name in policy_names.BUILT_IN if name not in policy_names.RESETTING]
    return [(name, "total") for name in policy_names.BUILT_IN] + [(own, "open") for own in placing]


def public_logs() -> Iterator[Log]:
    draw, ways = random.Random(0), cycle(_ways())
    traces = {name: read() for name, read in TRACES.items()} | {
        "Braun": public_traces.braun()[0][0]
    }
    for name, trace in traces.items():
        for policy, load in islice(ways, _WAYS):
            arrivals, records = trace.arrivals[:_JOBS], []
            for number, (time, job) in enumerate(arrivals):
                records.append((time, codec.encode(job)))
                if load == "open" and number >= 40:
                    records.append((time, codec.encode(Done(arrivals[number - 40][1].id))))
            pools, half = {"default": _pool(draw, policy, load, trace.machines)}, len(records) // 2
            yield Log(name, pools, [records[:half], records[half:]])


def _event(draw: random.Random, number: int, has_resources: bool) -> dict:
    def costs() -> dict:
        names = draw.sample(["a", "b", "c", "d", "g", "h", "stranger"], draw.randint(1, 3))
        return {name: draw.choice([0, 1, 2, draw.uniform(0, 50)]) for name in names}

    shape = draw.random()
    if shape < 0.65:
        forms = [{"cost": draw.randint(1, 9)}, {"costs": costs()}, {"options": [costs(), costs()]}]
        job = {"id": number if shape > 0.02 else draw.randint(0, number)}
        job |= draw.choice([*forms * 10, {}, {"cost": -1}, {"cost": 1, "payload": [number]}])
        unknown = draw.sample(sorted(_UNKNOWN), draw.choice([0, 0, 0, 1, 2]))
        return job | {name: draw.choice(_UNKNOWN[name]) for name in unknown}
    if shape < 0.93:
        extra = draw.choice([{}, {}, {"seconds": -1}, {"machine": 3}, {"memory": "x"}])
        return {"type": "done", "id": number - draw.randint(1, 30)} | extra
    if shape < 0.98:
        changes = [{"speed": draw.uniform(0.5, 4)}, {"group": draw.choice("gh")}, {"slots": 0}]
        changes += [{"state": state} for state in ("active", "active", "draining", "removed")]
        changes += [{"zone": "z"}, {"kinds": ["k"]}, {"has": "plenty"}]
        changes += [{"has": {"cpu": 4}}, {"has": {"cpu": -4}}] if has_resources else []
        return {"type": "machine", "name": draw.choice("abcde")} | draw.choice(changes)
    kind = draw.choice(["cancel", "heartbeat", "tick", "pause", "resume", "unheard-of"])
    return {"type": kind, "id": number, "name": "a", "instance": "1"}


def random_log(seed: int) -> Log:
    """In every fourth, machines say what they have before the upgrade, when that meant nothing."""
    draw, records, time = random.Random(seed), [], 1000.0
    fleets = [[], [{"name": "a", "group": "g"}, {"name": "b", "group": "g", "speed": 2}, "c"]]
    pools = {
        name: _pool(draw, *draw.choice(_ways()), draw.choice(fleets))
        for name in ["default", "second", *["*"] * (seed % 2)]
    }
    for number in range(1000):
        event = _event(draw, number, has_resources=seed % 4 == 0 and number < 500)
        event |= draw.choice([{}, {}, {}, {"pool": "second"}, {"pool": f"other{number % 3}"}])
        if event.get("type") in ("pause", "resume") and not (seed % 4 == 0 and number < 500):
            event["pool"] = "second"  # For a pool that is unknown, the reason is now that.
        value = msgpack.packb(event) if draw.random() < 0.2 else json.dumps(event).encode()
        time += draw.choice([0, 0.1, 1, 5, -2])
        records.append((time, value[: len(value) // 2] if draw.random() < 0.005 else value))
    name = "Random, with `has`" if seed % 4 == 0 else "Random"
    return Log(name, pools, [records[:500], records[500:]])


def decided_by_the_release(logs: list[Log]) -> list[tuple[dict, list]]:
    with tempfile.TemporaryDirectory() as directory:
        given, made = Path(directory) / "logs", Path(directory) / "answers"
        given.write_bytes(pickle.dumps(list(map(tuple, logs))))
        command = [sys.executable, "-m", "bench.upgrade.deciding", given, made]
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
        subprocess.run(command, cwd=checked_out(RELEASE), env=environment, check=True)
        return pickle.loads(made.read_bytes())


async def differences(log: Log, halfway: dict, expected: list) -> list[str]:
    found = {} if "has" in log.name else {"from the start": (await decide(log))[1]}
    async with harness_of(halfway | {"pools": log.pools}) as harness:
        await send(harness, log.halves[1])
        found["after an upgrade"] = await answers(harness)
        findings = await verify(harness._log)
        await harness.diagnostics()
        differing = [own for own in harness._counters.diagnostics.values() if own.differences]
    problems = findings.examples[:1] + findings.limits
    problems += [f"the monitor differs on {own.pool}" for own in differing]
    for when, own in found.items():
        for new, old in zip(own, expected, strict=True):
            pairs = zip([*new, None], [*old, None], strict=False)
            problems += [f"{when}: {a!r}, not {b!r}" for a, b in pairs if a != b][:1]
    return problems


def main() -> None:
    parser = Options("bench.upgrade.decisions", __doc__)
    parser.number("--seeds", 32, "how many random logs")
    parser.add_argument("--no-public", action="store_true", help="Leave out the public logs.")
    options = parser.parse_args()
    logs = [*(() if options.no_public else public_logs()), *map(random_log, range(options.seeds))]
    sums: dict[str, list[int]] = {}
    for log, (halfway, expected) in zip(logs, decided_by_the_release(logs), strict=True):
        problems = asyncio.run(differences(log, halfway, expected))
        for problem in problems:
            print(f"{log.name}: {problem}")
        own = [1, *map(len, expected), bool(problems)]
        sums[log.name] = [a + b for a, b in zip(sums.get(log.name, [0] * 4), own, strict=True)]
    table(
        ["Logs", "Runs", "Assignments", "Dead letters", "Runs that differ"],
        ([name, *(f"{count:,}" for count in own)] for name, own in sums.items()),
    )
    sys.exit(any(own[-1] for own in sums.values()))


if __name__ == "__main__":
    main()

"""How much of the time machines work, with a backlog of short jobs.

It is the jobs' own seconds over the slots' seconds, from the first hand-out to the last result. So
it counts the start, when the pool has measured nothing, and the end, when slots run dry. With
--shortest, a function's jobs are halved in length until the machines are less than half busy.
"""

import sys
import time

from glbstream.agents import SyncClient
from glbstream.agents.telemetry import logger
from tests.kafka.deployment import loads

from . import rig

SECONDS, MACHINES, LEAST = 0.1, 4, 0.95


def busy_share(broker: str | None, handler: str, jobs: int, seconds: float = SECONDS) -> float:
    with rig.queue_pool(broker) as deployment:
        processes, config = [], deployment.config
        for name in (f"m{n}" for n in range(MACHINES)):
            function = ["bench.machines.busy", "--serve", name, config, seconds]
            command = ["glbstream", "serve", "--config", config, "--machine", name, "--", "sleep"]
            program = function if handler == "function" else [*command, seconds]
            processes.append(rig.start(deployment, name, "-m", *program))
        for process in processes:
            rig.await_welcome(process)
        deployment.send({"id": n} for n in range(jobs))
        time.sleep(jobs * seconds / MACHINES)
        results = deployment.await_records("results", jobs)
        began = min(r.timestamp()[1] for r in deployment.await_records("assignments", jobs))
        wall = (max(record.timestamp()[1] for record in results) - began) / 1000
        return sum(loads(record.value())["seconds"] for record in results) / (MACHINES * wall)


def main() -> None:
    flags = rig.parser(__doc__)
    flags.add_argument("--jobs", type=int, default=1200)
    flags.add_argument("--serve", nargs=3, metavar=("NAME", "CONFIG", "SECONDS"))
    flags.add_argument("--shortest", action="store_true")
    arguments = flags.parse_args()
    if arguments.serve:
        logger.configure()
        with SyncClient(arguments.serve[1]) as client:
            return client.serve(arguments.serve[0], lambda _: time.sleep(float(arguments.serve[2])))
    if arguments.shortest:
        for seconds in (0.002 / 2**n for n in range(8)):
            share = busy_share(arguments.broker, "function", 12_000, seconds)
            print(f"Jobs of {1000 * seconds:g} ms: busy {share:.0%} of the time", flush=True)
            if share < 0.5:
                return None
    print(f"{arguments.jobs:,} jobs of {SECONDS} s on {MACHINES} machines with one slot each:")
    shares = []
    for handler in ("function", "command"):
        shares.append(busy_share(arguments.broker, handler, arguments.jobs))
        print(f"  a {handler}: busy {shares[-1]:.1%} of the time", flush=True)
    sys.exit(min(shares) < LEAST and f"That is less than {LEAST:.0%}.")


if __name__ == "__main__":
    main()

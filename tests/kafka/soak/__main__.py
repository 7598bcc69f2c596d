"""Seeded random faults under load. Run it with `make soak`."""

import argparse
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from ...broker import Cluster
from ..deployment import Deployment
from ..gateway import Gateway
from ..traffic import pools
from . import placing_pools, queue_pool
from .workers import GROUP_TIMEOUT

KINDS = {
    "placing": (placing_pools.PlacingSoak, placing_pools.FAULTS, pools),
    "queue": (queue_pool.QueueSoak, queue_pool.FAULTS, lambda _: {"default": queue_pool.POOL}),
}


def run(kind, count, seed, only):
    make, faults, pools_of = KINDS[kind]
    directory, waits = Path(tempfile.mkdtemp(prefix="glbstream-soak-")), defaultdict(list)
    print(f"Logs are in {directory}", file=sys.stderr)
    started = time.monotonic()
    with (
        Cluster(directory / "kafka", own_controller=True) as cluster,
        Gateway(cluster.address, is_named=False) as gateway,
        Deployment(gateway.address, directory) as deployment,
    ):
        deployment.configure(pools_of(deployment.name), group_timeout=GROUP_TIMEOUT)
        with make(cluster, deployment, seed) as soak:
            soak.gateway = gateway
            faults = {
                fault: weight for fault, weight in faults.items() if fault in (only or faults)
            }
            drawn = soak.draw.choices(list(faults), faults.values(), k=count)
            for number, fault in enumerate(drawn, 1):
                getattr(soak, fault)()
                began = time.monotonic()
                soak.recover()
                waits[fault].append(time.monotonic() - began)
                print(f"{number} {fault}: over after {waits[fault][-1]:.1f} s", file=sys.stderr)
                soak.mend()
        summary = soak.check()
        verdict = deployment.run("verify")
        assert verdict.returncode == 0, verdict.stdout
    print(f"{kind}: {count} faults in {time.monotonic() - started:.0f} s, and {summary}")
    print("\n| Fault | Times | Median s | Longest s |\n| --- | ---: | ---: | ---: |")
    for fault, seconds in sorted(waits.items()):
        median = statistics.median(seconds)
        print(f"| {fault} | {len(seconds)} | {median:.1f} | {max(seconds):.1f} |")
    print(f"\nSeconds until all jobs so far are answered. Group timeout: {GROUP_TIMEOUT} s.")
    if kind == "queue":
        print(f"Machine timeout: {queue_pool.MACHINE_TIMEOUT} s.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--pools", choices=KINDS, help="Default: each kind in turn.")
    parser.add_argument("--only", nargs="+", metavar="FAULT", help="Draw only these faults.")
    arguments = parser.parse_args()
    for kind in [arguments.pools] if arguments.pools else KINDS:
        run(kind, arguments.faults, arguments.seed, arguments.only)


if __name__ == "__main__":
    main()

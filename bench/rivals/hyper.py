"""HyperQueue with two one-core workers. It runs /bin/true so many times, and prints the seconds.

It listens on every interface, so it refuses to start where there is any but loopback.
"""

import fcntl
import json
import socket
import struct
import sys
import time

from hyperqueue import Job, LocalCluster
from hyperqueue.cluster import WorkerConfig

_SET_FLAGS, _UP = 0x8914, 1


def main(jobs: int) -> None:
    if {name for _, name in socket.if_nameindex()} != {"lo"}:
        sys.exit("Run this in a network namespace of its own, as `unshare -rn` makes.")
    with socket.socket() as own:
        fcntl.ioctl(own, _SET_FLAGS, struct.pack("16sH14x", b"lo", _UP))
    socket.sethostname("localhost")
    with LocalCluster() as cluster:
        for _ in range(2):
            cluster.start_worker(WorkerConfig(cores=1))
        client = cluster.client()
        for count in (100, jobs):
            began, job = time.perf_counter(), Job()
            for _ in range(count):
                job.program(["/bin/true"], stdout=None, stderr=None)
            client.wait_for_jobs([client.submit(job)])
        print(json.dumps({"seconds": time.perf_counter() - began}))


if __name__ == "__main__":
    main(int(sys.argv[1]))

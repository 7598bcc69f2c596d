"""An empty task, and a caller that prints its own figures as JSON.

Arguments: how to send, and how many. GLB_BROKER and GLB_NAME say where.
"""

import json
import sys
import time
import uuid

from glbstream.agents import Tasks

app = Tasks()


@app.task
def echo(n: int) -> int:
    return n


def by_map(count: int) -> dict[str, float]:
    import psutil

    own, memory, total = psutil.Process(), [], 0
    for done, result in enumerate(echo.map(range(count)), 1):
        total += result == done - 1
        if done % max(count // 100, 1) == 0:
            memory.append(own.memory_info().rss / 2**20)
            if len(memory) % 10 == 0:
                print(f"{done:,} results, and {memory[-1]:.0f} MiB", file=sys.stderr)
    if total != count:
        sys.exit(f"{total:,} of {count:,} results were right.")
    return {"early": max(memory[:20]), "peak": max(memory)}


def in_bulk(count: int) -> dict[str, float]:
    """The same jobs through `Client.submit`. It waits only for the last one."""
    from glbstream import Job
    from glbstream.agents import SyncClient

    tag = uuid.uuid4().hex[:16]
    with SyncClient() as client:
        client.submit(Job(f"{tag}{n:08}", kind="echo", payload={"n": n}) for n in range(count))
        if client.result(f"{tag}{count - 1:08}").result != count - 1:
            sys.exit("The last result was wrong.")
    return {}


if __name__ == "__main__":
    echo.submit(0).result()  # Neither way is charged for the imports.
    send = {"map": by_map, "bulk": in_bulk}[sys.argv[1]]
    if send is in_bulk:
        app.close()
    began, used = time.perf_counter(), time.process_time()
    figures = send(int(sys.argv[2]))
    times = {"seconds": time.perf_counter() - began, "caller": time.process_time() - used}
    print(json.dumps(figures | times))

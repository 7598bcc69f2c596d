"""A Faust app of your own, with glbstream's agents inside it.

    python examples/host_app.py worker --without-web

It counts each machine's assignments in a table of its own, and prints the pool's state.
"""

import contextlib

import faust

from glbstream import GlbstreamError, Settings
from glbstream.agents import attach

settings = Settings.load()  # ./glbstream.toml and GLB_* variables

app = faust.App(
    f"{settings.name}-host",
    broker=f"kafka://{settings.broker}",
    table_standby_replicas=0,  # attach insists on this
    broker_session_timeout=10,  # how long a failover takes; Faust's default is 60 s
    topic_partitions=settings.partitions or 4,
)
dispatcher = attach(app, settings)

counts = app.Table("counts", default=int)
next_seqs = app.Table("next-seqs", default=int)


@app.agent(app.topic(f"{settings.name}.assignments"))
async def count(assignments):
    async for assignment in assignments:
        # Faust delivers at least once, so after a crash or a rebalance an assignment can come
        # again. Each pool's seqs rise by one, which makes a repeat easy to see.
        if assignment["seq"] < next_seqs[assignment["pool"]]:
            continue
        next_seqs[assignment["pool"]] = assignment["seq"] + 1
        for machine in assignment["loads"]:
            counts[machine] += 1
            print(f"{machine} has had {counts[machine]} jobs")


@app.timer(5)
async def report():
    with contextlib.suppress(GlbstreamError):  # There is no pool until its first event.
        state = await dispatcher.state("default")
        print(f"The pool has assigned {state.jobs} jobs, and its loads are {state.loads}")


if __name__ == "__main__":
    app.main()

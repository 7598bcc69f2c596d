"""A Faust app of your own, with glbstream's agents inside it.

    python examples/host_app.py worker --without-web

It counts each machine's assignments in a table of its own.
"""

import faust

from glbstream import Settings
from glbstream.agents import attach

settings = Settings.load()  # ./glbstream.toml and GLB_* variables

app = faust.App(
    f"{settings.name}-host",
    broker=f"kafka://{settings.broker}",
    table_standby_replicas=0,  # attach insists on this
    broker_session_timeout=10,  # how long a failover takes; Faust's default is 60 s
    topic_partitions=settings.partitions or 4,
)
attach(app, settings)

counts = app.Table("counts", default=int)


@app.agent(app.topic(f"{settings.name}.assignments"))
async def count(assignments):
    async for assignment in assignments:
        for machine in assignment["loads"]:
            counts[machine] += 1
            print(f"{machine} has had {counts[machine]} jobs")


if __name__ == "__main__":
    app.main()

"""The greedy dispatcher for p = 2 as Faust's guide would have it: one agent and one table.

Arguments: broker, group, jobs topic, assignments topic, and the number of partitions.
"""

import sys

import faust

broker, group, source, sink, partitions = sys.argv[1:]
app = faust.App(
    group,
    broker=f"kafka://{broker}",
    store="memory://",
    topic_partitions=int(partitions),
    topic_disable_leader=True,
    web_enabled=False,
)
jobs = app.topic(source, key_serializer="raw")
assignments = app.topic(sink, key_serializer="raw")
pools = app.Table("pools", default=lambda: {"seq": 0, "machines": {}})


@app.agent(jobs)
async def dispatch(stream):
    async for event in stream.events():
        job = event.value
        name = job.get("pool", "default")
        pool = pools[name]
        machine = assign(pool["machines"], job["costs"])
        assignment = {
            "id": job["id"],
            "pool": name,
            "seq": pool["seq"],
            "offset": event.message.offset,
            "loads": {machine: job["costs"][machine]},
            "epoch": 0,
            "machine": machine,
        }
        pool["seq"] += 1
        pools[name] = pool
        await assignments.send(key=job["id"], value=assignment, partition=event.message.partition)


def assign(machines, costs):
    def rise(machine):
        load, count = machines.get(machine, (0, 0))
        return costs[machine] * (2 * load + costs[machine]), count

    best = min(costs, key=rise)
    load, count = machines.get(best, (0, 0))
    machines[best] = load + costs[best], count + 1
    return best


if __name__ == "__main__":
    # Not `app.main()`: the `faust worker` command turns the web server back on.
    faust.Worker(app, loglevel="warning").execute_from_commandline()

"""A machine for a queue pool that uses only confluent-kafka. See docs/reference/protocol.md.

    python examples/plain_machine.py localhost:9092 glb my-machine

It has one slot, takes jobs that came as JSON, and answers each with its payload in upper case.
"""

import json
import queue
import secrets
import signal
import sys
import threading
import time

from confluent_kafka import Consumer, Producer, TopicPartition

POOL = "default"


def handle(job: dict) -> str:
    return job["payload"].upper()


def murmur2(data: bytes) -> int:
    """The hash of Kafka's default partitioner, without its sign."""
    m, mask, whole = 0x5BD1E995, 0xFFFFFFFF, len(data) // 4 * 4
    h = 0x9747B28C ^ len(data)
    for at in range(0, whole, 4):
        k = int.from_bytes(data[at : at + 4], "little") * m & mask
        h = (h * m ^ (k ^ k >> 24) * m) & mask
    if data[whole:]:
        h = (h ^ int.from_bytes(data[whole:], "little")) * m & mask
    h = (h ^ h >> 13) * m & mask
    return (h ^ h >> 15) & 0x7FFFFFFF


def main(broker: str, deployment: str, name: str) -> None:
    me = {"name": name, "instance": secrets.token_hex(6)}
    producer = Producer(
        {"bootstrap.servers": broker, "partitioner": "murmur2_random"}
        | {"enable.idempotence": True, "message.timeout.ms": 0}
    )

    def send(type: str, **fields: object) -> None:
        event = {"type": type, "pool": POOL, **fields}
        producer.produce(f"{deployment}.jobs", json.dumps(event), key=POOL)

    # Listen from the end before speaking. The library wants a group's name, which is never used.
    consumer = Consumer(
        {"bootstrap.servers": broker, "isolation.level": "read_committed"}
        | {"group.id": "unused", "enable.auto.commit": False}
    )
    work = f"{deployment}.work"
    partitions = len(consumer.list_topics(timeout=30).topics[work].partitions)
    place = TopicPartition(work, murmur2(name.encode()) % partitions)
    place.offset = consumer.get_watermark_offsets(place, timeout=30)[1]
    consumer.assign([place])

    waiting: dict[int, dict] = {}  # by seq, in the order in which they came
    running: dict | None = None
    reports: queue.SimpleQueue[dict] = queue.SimpleQueue()
    stopping, has_left, is_declared = threading.Event(), False, False
    beat_every, beat_at = 5.0, 0.0
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())

    def run(job: dict) -> None:
        began = time.monotonic()
        try:
            outcome = {"result": handle(job)}
        except Exception as error:
            outcome = {"error": repr(error)}
        reports.put(outcome | {"seconds": time.monotonic() - began})

    def beat() -> None:
        send("heartbeat", **me, holding=[*waiting, *([running["seq"]] if running else [])])

    while running or not has_left:
        if time.monotonic() >= beat_at:
            beat()
            beat_at = time.monotonic() + beat_every

        producer.poll(0)
        record = consumer.poll(0.02)
        is_mine = record is not None and not record.error() and record.key() == name.encode()
        order = json.loads(record.value()) if is_mine else {}
        kind = order["type"] if order.get("instance") == me["instance"] else None
        if kind == "declare" or (kind == "welcome" and not is_declared):
            send("machine", name=name, slots=1)
            is_declared, beat_at = True, 0.0
        if kind == "welcome":
            beat_every, beat_at = (order["machine_timeout"] or 40) / 4, 0.0
        elif kind == "run":
            waiting[order["assignment"]["seq"]] = order["assignment"]
        elif kind == "stop":  # A thread cannot be interrupted, so one that runs keeps its slot.
            waiting.pop(order["seq"], None)
            beat_at = 0.0
        elif kind == "retire":
            stopping.set()

        if running and not reports.empty():
            send("done", id=running["id"], seq=running["seq"], **reports.get())
            running = None
        if stopping.is_set() and (waiting or not has_left):
            send("leave", **me, unstarted=list(waiting))
            waiting, has_left = {}, True
            beat()
        if waiting and not running:
            running = waiting.pop(next(iter(waiting)))
            threading.Thread(target=run, args=[running]).start()
    producer.flush()
    consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])

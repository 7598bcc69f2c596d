"""aiokafka copying records in transactions: what the client costs when nothing is decided.

Arguments: broker, group, source topic and sink topic.
"""

import asyncio
import sys

import uvloop
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer


async def copy(broker: str, group: str, source: str, sink: str) -> None:
    consumer = AIOKafkaConsumer(
        source,
        bootstrap_servers=broker,
        group_id=group,
        auto_offset_reset="earliest",
        enable_auto_commit=False,
        isolation_level="read_committed",
        max_partition_fetch_bytes=4 << 20,
    )
    producer = AIOKafkaProducer(
        bootstrap_servers=broker,
        transactional_id=group,
        max_batch_size=256 << 10,
        retry_backoff_ms=2,
    )
    async with producer, consumer:
        while True:
            for place, records in (await consumer.getmany(timeout_ms=1000)).items():
                async with producer.transaction():
                    deliveries = [
                        await producer.send_batch(batch, sink, partition=place.partition)
                        for batch in batches(producer, records)
                    ]
                    await asyncio.gather(*deliveries)
                    position = {place: records[-1].offset + 1}
                    await producer.send_offsets_to_transaction(position, group)


def batches(producer, records):
    batch = producer.create_batch()
    for record in records:
        while batch.append(key=record.key, value=record.value, timestamp=None) is None:
            yield batch
            batch = producer.create_batch()
    yield batch


if __name__ == "__main__":
    uvloop.run(copy(*sys.argv[1:]))

"""Records in columns, against aiokafka's own reading of the same batches."""

import random
import struct

import pytest
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.legacy_records import LegacyRecordBatchBuilder
from aiokafka.record.util import calc_crc32c

from glbstream.agents.kafka.batches import header
from glbstream.agents.kafka.internals import fetching
from glbstream.agents.log.columns import HEADERS, TIMESTAMP, Columns
from glbstream.agents.log.protocol import Fetched
from glbstream.agents.partition.inbox import Inbox


def sealed(batch, base_offset):
    struct.pack_into(">q", batch, 0, base_offset)
    struct.pack_into(">I", batch, 17, calc_crc32c(bytes(batch[21:])))
    return bytes(batch)


def batch(draw, base_offset, compression=0, append_time=False):
    """Twenty records within 50 offsets, as compaction leaves them."""
    builder = DefaultRecordBatchBuilder(2, compression, 0, -1, -1, 0, 1 << 20)
    for delta in sorted(draw.sample(range(50), 20)):
        key, value = (draw.choice([None, b"", b"x" * draw.randrange(20_000)]) for _ in range(2))
        headers = [("h", draw.choice([None, b"v"]))] * draw.choice([0, 0, 1, 200])
        builder.append(delta, draw.randrange(2**45), key, value, headers)
    data = bytearray(builder.build())
    data[22] |= header.APPEND_TIME * append_time
    return sealed(data, base_offset)


def facts(record):
    return record.offset, record.timestamp, record.key, record.value, list(record.headers)


def assert_same(columns, records):
    assert columns.offsets.tolist() == [record.offset for record in records]
    assert columns.values() == [record.value or b"" for record in records]
    assert columns.table[:, TIMESTAMP].tolist() == [record.timestamp for record in records]
    assert columns.table[:, HEADERS].tolist() == [len(record.headers) for record in records]
    assert list(map(facts, columns.records())) == list(map(facts, records))


@pytest.mark.parametrize("start", [0, 2**40 + 25, 2**41])
def test_each_kind_of_batch(start):
    draw = random.Random(0)
    batches = [batch(draw, 2**40 + 50 * n, n % 5, append_time=n >= 5) for n in range(10)]
    records = fetching.parse(batches, start)
    assert_same(fetching.columns(batches, start), records)
    assert_same(Columns.of(records), records)


def test_a_batch_in_the_format_before_headers():
    builder = LegacyRecordBatchBuilder(1, 0, 1 << 20)
    builder.append(7, 1000, b"k", b"v")
    columns = fetching.columns([bytes(builder.build()), batch(random.Random(0), 8)], 0)
    assert (len(columns), columns.offsets[0], columns.values()[0]) == (21, 7, b"v")


def test_damaged_batches_are_refused():
    data = bytearray(batch(random.Random(0), 0))
    with pytest.raises(CorruptRecordException, match="checksum"):
        fetching.columns([bytes(data[:-1]) + b"?"], 0)
    for count in (21, -3, 2**31 - 1):
        struct.pack_into(">i", data, header.BODY - 4, count)
        with pytest.raises(CorruptRecordException, match="malformed"):
            fetching.columns([sealed(data, 0)], 0)


async def test_fetches_that_overlap_give_each_record_once():
    draw = random.Random(1)
    batches, inbox = [batch(draw, 50 * n) for n in range(6)], Inbox(30, lambda held: None)
    for start, stop in [(10, 100), (70, 150), (150, 150), (200, 250), (120, 300)]:
        own = batches[start // 50 : stop // 50]
        read = lambda own=own, start=start: fetching.columns(own, start)  # noqa: E731
        inbox.put(Fetched(0, start, stop, 0, 300, None, read))
    columns, records = inbox.take().columns(), fetching.parse(batches, 30)
    assert_same(columns, records)
    assert_same(columns[5::7], records[5::7])

"""An inbox stops the fetching when it is full."""

import pytest

from glbstream.agents.log.protocol import Fetched
from glbstream.agents.partition.inbox import Inbox


@pytest.mark.parametrize(
    ("pools", "record_bytes", "records"),
    [
        (0, 10, 60_000),
        (100, 10, 60_000),
        (180, 10, 90_000),
        (10_000, 10, 120_000),
        (1, 1000, 16_000),
        (10_000, 1000, 32_000),
    ],
)
async def test_many_pools_get_more_room_up_to_twice_as_much(pools, record_bytes, records):
    holds = []
    inbox = Inbox(0, holds.append)
    inbox.make_room(pools, has_queue=False)
    for start in range(0, 200_000, 1000):
        inbox.put(Fetched(0, start, start + 1000, 1000 * record_bytes, 10**6, None, None))
        if holds:
            break
    assert (len(inbox), holds) == (records, [True])
    inbox.take()
    assert (len(inbox), holds) == (0, [True, False])

"""What a group's coordinator knows. aiokafka takes an error for a group with no offsets."""

from typing import Any

from aiokafka import errors
from aiokafka.protocol.admin import DescribeGroupsRequest
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.coordination import FindCoordinatorRequest

from .brokers import Brokers


async def group_offsets(brokers: Brokers, group: str) -> dict[tuple[str, int], int]:
    """By topic and partition. Raises while the broker is loading them."""
    response = await _ask_coordinator(brokers, group, OffsetFetchRequest(group, None))
    found = [(topic, *own) for topic, partitions in response.topics for own in partitions]
    _raise_for(group, response.error_code, *(own[-1] for own in found))
    return {(topic, at): offset for topic, at, offset, *_ in found if offset >= 0}


async def has_members(brokers: Brokers, group: str) -> bool:
    response = await _ask_coordinator(brokers, group, DescribeGroupsRequest([group]))
    ((code, _, _, _, _, members, *_),) = response.groups
    _raise_for(group, code)
    return bool(members)


async def _ask_coordinator(brokers: Brokers, group: str, request: Any) -> Any:
    found = await brokers.ask_any(FindCoordinatorRequest(group, 0))
    _raise_for(group, found.error_code)
    return await brokers.ask(found.coordinator_id, request)


def _raise_for(group: str, *codes: int) -> None:
    for code in filter(None, codes):
        raise errors.for_code(code)(f"Cannot read the group {group}")

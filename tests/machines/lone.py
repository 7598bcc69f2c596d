"""A machine with no pool: the test gives the orders, and reads what the machine would send."""

import asyncio
import json
from types import SimpleNamespace

import msgspec

from glbstream import Assignment, Machine
from glbstream.agents.client.serving.slots import Slots
from glbstream.events import Order


async def until(condition, seconds=90):
    async with asyncio.timeout(seconds):
        while not (found := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.005)
    return found


class Lone:
    def __init__(self, handler):
        self.instance = Slots(Machine("m", slots=1), handler, lambda: None).instance
        self.sent = []

    def order(self, type, headers=(), encoding=msgspec.json, **fields):
        value = encoding.encode(Order(type, "default", "m", self.instance.id, **fields))
        self.instance.obey(SimpleNamespace(key=b"m", value=value, headers=headers))

    def start(self, payload=None, id="j", **options):
        job = Assignment(id, "default", 0, 0, {"m": 1}, 0, payload=payload, attempt=1)
        self.order("run", assignment=job, **options)
        return self

    async def report(self):
        def find():
            self.sent += [json.loads(row[1]) for row in self.instance.outgoing()]
            return next((event for event in self.sent if event["type"] == "done"), None)

        return await until(find)

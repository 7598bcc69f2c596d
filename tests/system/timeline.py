"""Virtual time, and the connections on which messages are late."""

import heapq
import inspect
import itertools

EPOCH = 1.8e9


class Timeline:
    def __init__(self):
        self.now = 0.0
        self._due, self._order = [], itertools.count()

    def at(self, time, act, *arguments):
        heapq.heappush(self._due, (max(time, self.now), next(self._order), act, arguments))

    def after(self, seconds, act, *arguments):
        self.at(self.now + seconds, act, *arguments)

    async def run(self, seconds):
        end = self.now + seconds
        while self._due and self._due[0][0] <= end:
            self.now, _, act, arguments = heapq.heappop(self._due)
            if inspect.iscoroutine(result := act(*arguments)):
                await result
        self.now = end


class Connection:
    """As on Kafka, one connection keeps its order, and messages on different ones overtake."""

    def __init__(self, world):
        self._world, self._waiting = world, []
        self.cut_until = 0.0

    def send(self, deliver, *arguments):
        world = self._world
        late = world.late * world.rng.choice([0.05, 0.05, 0.2, 1]) * world.rng.random()
        self._waiting.append((world.time.now + late, deliver, arguments))
        if len(self._waiting) == 1:
            world.time.after(late, self._deliver)

    def _deliver(self):
        time = self._world.time
        while self._waiting:
            due = max(self._waiting[0][0], self.cut_until, self._world.broker_back)
            if due > time.now:
                time.at(due, self._deliver)
                return
            _, deliver, arguments = self._waiting[0]
            deliver(*arguments)
            del self._waiting[0]

"""Compile the inner loops before joining the group, so that no job waits for the compiler."""

import time

from numba.core import event

from glbstream import policies
from glbstream.codec import encode
from glbstream.diagnostics.scorecard import Scorecards
from glbstream.engine.pools import Pools
from glbstream.events import Assignment, Done, Job
from glbstream.rules import RULES
from glbstream.settings import PoolSettings, Settings, policy_names
from glbstream.settings.topic_names import Topics

from ..dispatcher.rows import answer_spans
from ..kafka.batches import writing
from ..kafka.internals import fetching, producing
from ..partition.driver import Applied, bodies
from ..partition.intake import take_in
from ..telemetry.logger import logger

_TELL_EVERY = 5.0


class _Progress(event.Listener):  # type: ignore[misc]
    """Logs that the compiler is at work. numba sends no event for code that it has in its cache."""

    def __init__(self) -> None:
        self._told_at = -_TELL_EVERY

    def on_start(self, compiling: event.Event) -> None:
        if (now := time.monotonic()) - self._told_at >= _TELL_EVERY:
            self._told_at = now
            module = compiling.data["dispatcher"].py_func.__module__
            logger.info("compiling", module=module, note="Later starts will not need to.")

    def on_end(self, compiling: event.Event) -> None:
        pass


_PROGRESS = _Progress()  # One for all, since a worker's two agents warm up side by side.


def warm_up(settings: Settings, with_scorecard: bool) -> None:
    """Run made-up jobs through each kind of pool in the settings, so that only their code compiles.

    This also finds a user's policy that fails to load, before it is needed.
    """
    with event.install_listener("numba:compile", _PROGRESS):
        _run_samples(settings, with_scorecard)


def _run_samples(settings: Settings, with_scorecard: bool) -> None:
    values = [encode(Job(i, costs={"m0": 1, "m1": 2})) for i in range(200)]
    # A queue pool has room for a job only once another is done.
    values += [encode(Job("any", cost=1)), *(encode(Done(i)) for i in range(200))]
    records = fetching.columns([producing.batch_of(values)], 0)
    inputs = take_in(records, RULES, {s.load for s in settings.pools.values()} == {"queue"})
    for policy, load, shadows in {(s.policy, s.load, s.shadows) for s in settings.pools.values()}:
        sample = PoolSettings.parse(
            {"policy": policy, "load": load, "shadows": shadows, "machines": 2}
            | {"machine_timeout": 0}
        )
        for name in (policy, *shadows):
            policies.create(name, sample)
        # A user's policy is not shown jobs that do not exist.
        sample = sample.replace(
            policy=policy if policy in policy_names.BUILT_IN else "round-robin",
            shadows=[name for name in shadows if name in policy_names.BUILT_IN],
        )
        cards = Scorecards()
        pools = Pools(
            {"default": sample}, Topics(settings.name), cards.add if with_scorecard else None
        )
        applied = Applied(records, inputs, cards.read(pools.apply(inputs)).outputs)
        assigned = applied.of(Assignment)
        for card in cards.values():
            card.published(bodies(assigned))
            card.report()
        if spans := answer_spans(applied, assigned):
            writing.are_plain(spans.parts[-1])
            next(writing.bodies(spans, producing.BATCH_BYTES))

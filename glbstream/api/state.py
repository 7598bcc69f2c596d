"""Where a pool stands, in plain values."""

import dataclasses
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from ..engine.pool import PoolCore


@dataclasses.dataclass(frozen=True)
class PoolState:
    """A pool's loads, and where its policy stands in the paper's algorithm."""

    jobs: int  # assignments so far, and so the next seq
    machines: dict[str, str]  # each one's state
    loads: dict[str, float]
    open_loads: dict[str, float]
    open_jobs: int  # those that have not ended, whether they wait or run
    epoch: int
    phase: str | None
    threshold: float | None  # the norm past which `simultaneous` switches
    switch_at: int | None  # the seq of the first job after this epoch's switch
    restart_at: int | None  # the same for its restart, which may still lie ahead

    @classmethod
    def of(cls, core: "PoolCore") -> Self:
        policy = core.balancer.policy
        return cls(
            jobs=core.counts.jobs,
            machines={member.name: member.state for member in core.fleet.members},
            loads=core.loads,
            open_loads=core.open_loads,
            open_jobs=core.mode.unended,
            epoch=policy.epoch,
            phase=policy.phase,
            threshold=core.threshold,
            switch_at=policy.switch_at,
            restart_at=policy.restart_at,
        )

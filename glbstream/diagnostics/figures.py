"""What is reported about a pool. Every number is finite, so all of it can be written as JSON."""

from typing import Literal

from msgspec import Struct

from ..events import JobId
from ..status import Forecast, State

LISTED = 10  # kinds, owners and batches in a report


class Guarantee(Struct, frozen=True):
    """The policy's proven bounds on the norm, with the lower bound in place of OPT."""

    worst_case: float | None  # None where no bound with a stated constant is proven
    random_order: float | None  # on the mean over all orders of the jobs
    holds: bool  # whether a bound is given and its assumptions are met
    caveats: list[str]  # each assumption that is not met


class Olo(Struct, frozen=True):
    """SmoothBaseline, run on the assigned loads."""

    reward: float
    best_fixed: float
    regret: float
    floor: float  # the reward that the theorem promises


class Times(Struct, frozen=True):
    """Seconds, over the jobs that finished within the window."""

    mean: float
    p99: float


class MachineUse(Struct, frozen=True, omit_defaults=True, gc=False):
    """What one machine is doing."""

    state: str
    group: str | None = None
    slots: int = 1
    running: int = 0
    waiting: int = 0
    busy: float = 0.0  # the share of its slots' time that was in use lately
    unheard: float = 0.0  # seconds since its last heartbeat, once that is half of its timeout
    stopping: int = 0  # slots that are held by jobs which were told to stop...
    stopping_ids: list[str] = []  # ...and the first few of those


class GroupUse(Struct, frozen=True):
    """The machines of one group or, with no name, those that are in none."""

    name: str | None
    machines: int  # that take jobs
    slots: int  # of those
    running: int
    backlog: float  # seconds of waiting work
    stopping: int = 0


class StuckJobs(Struct, frozen=True):
    """Waiting jobs that no machine can run now."""

    jobs: int
    why: str
    id: JobId | None = None  # of one of them
    kind: str | None = None


class Failure(Struct, frozen=True):
    """An attempt that failed, timed out or lost its machine."""

    id: str
    kind: str | None
    machine: str
    attempt: int
    outcome: str
    error: str
    at: float  # on the pool's clock
    seq: int | None = None
    state: State = "unknown"  # of its job, now
    moved_to: str | None = None  # the machine of the job's latest attempt, if it had another


class FailedJobs(Struct, frozen=True):
    """Jobs that failed for good with like errors, and have not been sent again."""

    jobs: int
    is_whole: bool  # If not, there may be more, as only the latest failures are counted.
    cause: str
    kinds: dict[str, int]  # the commonest few, with "" for no kind
    machines: dict[str, int]
    # The latest of them:
    id: JobId
    error: str
    date: float | None


class Paused(Struct, frozen=True, omit_defaults=True):
    """The jobs that are paused. With no field, all are."""

    kind: str | None = None
    owner: str | None = None
    batch: str | None = None


class Jobs(Struct, frozen=True, gc=False):
    """The unended jobs of one kind, owner or batch. The name "" stands for those that give none."""

    name: str
    blocked: int
    waiting: int
    running: int


class KindJobs(Jobs, frozen=True, gc=False):
    failed: int  # of the pool's latest failed jobs


class OwnerJobs(Jobs, frozen=True, gc=False):
    share: float


class BatchJobs(Jobs, frozen=True, gc=False):
    owner: str | None
    finished: int
    failed: int
    cancelled: int
    forecast: Forecast | None


class Flow(Struct, frozen=True):
    """Time and health, in a pool whose jobs finish. Times are seconds on the pool's clock."""

    now: float
    waiting: int
    delayed: int
    running: int
    oldest_wait: float
    window: float  # the seconds that the next three cover
    jobs_per_second: float
    wait: Times | None
    response: Times | None
    finished: int
    failed: int
    cancelled: int
    retries: int
    lost_machines: int
    stuck: list[StuckJobs]
    failures: list[Failure]  # the latest first
    states: dict[str, int]  # how many machines are in each
    groups: list[GroupUse]
    machines: dict[str, MachineUse]
    blocked: dict[str, int] = {}  # jobs at the gate, by reason. The delayed ones are among them.
    warnings: list[str] = []
    pauses: list[Paused] = []
    failed_jobs: list[FailedJobs] = []
    # The few with the most unended jobs:
    kinds: list[KindJobs] = []
    owners: list[OwnerJobs] = []
    batches: list[BatchJobs] = []
    forecast: Forecast | None = None  # for all that the pool holds


class Use(Struct, frozen=True, gc=False):
    used: float
    has: float


class Resources(Struct, frozen=True):
    """Amounts by the resource's name. Memory is in bytes."""

    total: dict[str, Use]
    machines: dict[str, dict[str, Use]]  # the fullest first
    machines_left_out: int


class Estimation(Struct, frozen=True):
    """A queue pool's loads and lower bound are made of its estimates. This is how good they are."""

    learned: bool  # If not, they are the jobs' own costs.
    samples: int
    error: float | None  # by which a job's time usually differs from its estimate; 0.25 is 25%


class Diagnostics(Struct, frozen=True):
    pool: str
    policy: str
    p: float | Literal["inf"]
    load: Literal["total", "open", "queue"]
    since: int  # the seq of the first job that is counted
    jobs: int
    rejected: int
    epoch: int
    phase: str | None
    threshold: float | None
    switch_at: int | None
    restart_at: int | None
    loads: dict[str, float]
    open_loads: dict[str, float]  # empty unless jobs finish
    open_jobs: dict[str, int]  # only the machines that have some
    open_job_count: int
    states: dict[str, Literal["draining", "drained", "removed"]]  # of those that are not active
    norm: float
    makespan: float
    lower_bound: float
    regret: float
    ratio: float | None  # None if the norm is above 0 and the lower bound is not
    guarantee: Guarantee
    olo: Olo
    shadows: dict[str, float]
    shadows_since: dict[str, int]  # for shadows that were added later, the seq where they took over
    ignored_done: int
    timed_out: int
    unknown_names: int
    oversize: int
    unusable_loads: int  # published for an unknown machine, or not a possible load
    machines_left_out: int = 0  # of the maps above, the least loaded, so as to fit in a record
    differences: int = 0  # published assignments and results that the replay does not give
    flow: Flow | None = None  # None unless jobs finish
    estimates: Estimation | None = None  # None unless the pool is a queue
    resources: Resources | None = None  # None unless a machine declares `has`

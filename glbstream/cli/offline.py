"""What `replay` and `compare` do alike: open a log, count it, and account for its rejected rows."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..offline.counting_pass import Count, Rereadable, counting_pass
from ..offline.replay import Run
from ..policies.plugin import POLICY_FAILED
from ..settings import PoolSettings
from ..settings.topic_names import Topics
from ..text import quoted
from ..traces import Needs
from ..views.wording import counted
from .input_log import Source
from .options import offline_settings
from .reading_flags import read_options
from .terminal import ProgressBar, warn

_POOLS_SHOWN = 5
_MANY_REJECTED = 0.2


class OfflineLog:
    def __init__(self, command: str, params: Mapping[str, Any], progress: ProgressBar) -> None:
        settings, self._live = offline_settings(params)
        self.settings: dict[str, PoolSettings] = settings.pools
        self.topics = Topics(settings.name)
        self.options = read_options(params, settings)
        loads: set[str] = {own.load for own in self.settings.values()}
        is_timed = loads != {"total"}
        needs = Needs(
            cost="queue" not in loads,
            arrival=is_timed,
            command=command,
            seconds=is_timed and command == "compare",
        )
        flags = ["--load", params["load"]] if params["load"] else []
        self.source = Source(
            params["source"], self.options, params["config"], progress.reach, needs, flags
        )
        self.read: Rereadable = self.source.read
        self._is_held = False
        self._strict, self._progress = params["strict"], progress

    def stand_in(self, read: Rereadable, settings: dict[str, PoolSettings]) -> None:
        """Use other entries, which are in memory, in place of the source's own."""
        self.read, self.settings, self._is_held = read, settings, True

    def count(self) -> None:
        """Fill in the horizons and the machines that are not set, and say so."""
        if all(
            name in self._live or (own.horizon is not None and own.machines)
            for name, own in self.settings.items()
        ):
            return
        if not self._is_held:
            self.read = self.source.rereadable()
        self._progress.step("Counting (a first run also compiles)")
        self.settings, counts = counting_pass(self.read, self.settings, self.topics, self._live)
        if counts and not (self.source.is_file or self._is_held):
            warn(f"Kept {self.source.name} in a temporary file, to count it before the run.")
        for name in list(counts)[:_POOLS_SHOWN]:
            pool = f" for pool {quoted(name)}" * (name != "default")
            warn(f"Counted in {self.source.name}{pool}: {_described(counts[name])}.")
        if len(counts) > _POOLS_SHOWN:
            warn(f"Counted likewise for {counted(len(counts) - _POOLS_SHOWN, 'more pool')}.")

    def account_for(self, run: Run) -> None:
        """Tell of what a run could not use, and refuse a log that is of no use."""
        name, cards = self.source.name, run.cards()
        if run.homeless and not any(len(pool.fleet) for pool in run.pools.values()):
            raise InputError(
                f"{name} gives each job one cost, and names no machines. Say how many there are "
                "with --machines 8, or name them with --machines a,b,c."
            )
        for line, rejection in run.first_rejections:
            warn(f"{self.source.place(line)}: {rejection.reason}: {rejection.message}")
        if run.rejected:
            shown = len(run.first_rejections)
            more = f" The first {shown} are above." * (run.rejected > shown)
            warn(f"Rejected {counted(run.rejected, 'row')} of {name}.{more}")
        if run.homeless:
            warn("Give machines to the jobs that name none with --machines.")
        if unknown := sum(pool.counts.unknown_names for pool in run.pools.values()):
            some = ", ".join(map(quoted, run.first_notices["unknown machine"]["names"]))
            warn(
                f"Skipped {counted(unknown, 'mention')} of machines that the pool does not have, "
                f"such as {some}. To use the log's own machines, leave out --machines."
            )
        if failure := run.first_notices.get(POLICY_FAILED):
            warn(
                f"Where {failure['policy']} failed, greedy chose. It began with {failure['error']}."
            )
        if oversize := sum(pool.counts.oversize for pool in run.pools.values()):
            warn(
                f"{counted(oversize, 'job')} offered a load above max_job_load, "
                "so the bounds that use it do not apply."
            )
        if not cards:
            raise InputError(f"{name} has no usable job.")
        if self._strict and run.rejected:
            raise InputError(f"{name} has rejected rows, and --strict is set.")
        if self._has_no_choice(run) and not self.options.machine_column:
            warn(
                f"No job in {name} has a choice, as each names one machine, so all policies tie. "
                "If that is where it ran, read the log as a history: give compare "
                "--machine-column machine and, if jobs come in kinds, --kind-column."
            )

    def doubt(self, run: Run) -> str | None:
        """Why a comparison should give no verdict. A log that was mostly rejected is refused."""
        rows = self.source.contents.entries if self.source.contents else 0
        share = f"{run.rejected:,} of the {rows:,} rows of {self.source.name} were rejected"
        if 2 * run.rejected > rows:
            raise InputError(f"{share}, so nothing is compared. Mend the faults named above.")
        if run.rejected > _MANY_REJECTED * rows:
            return f"No verdict: {share}, and the rest may not be typical."
        if self._has_no_choice(run):
            return "No verdict: no job has a choice of machine."
        return None

    def _has_no_choice(self, run: Run) -> bool:
        if self._is_held:
            return False
        names = self.source.contents and self.source.contents.pinned_to
        machines = {name for pool in run.pools.values() for name in pool.fleet.names}
        return bool(names) and machines.issuperset(names or ())


def _described(count: Count) -> str:
    parts = [f"a horizon of {counted(count.horizon, 'job')}"] if count.horizon else []
    return " and ".join(parts + ([counted(count.machines, "machine")] if count.machines else []))

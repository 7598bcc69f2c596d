"""What `replay` and `compare` do alike: open a log, count it, and account for its rejected rows."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from msgspec.structs import replace

from .. import limits
from ..errors import InputError
from ..events import Machine
from ..offline.counting_pass import Count, Rereadable, counting_pass
from ..offline.replay import REJECTIONS_SHOWN, Batch, Run, batches
from ..policies.plugin import POLICY_FAILED
from ..settings import TEMPLATE, PoolSettings, settings_of
from ..settings.topic_names import Topics
from ..text import quoted, suggestion
from ..traces import Entry, Needs
from ..traces.reading import DumpedEntry
from ..views.wording import counted
from .input_log import Source
from .options import offline_settings, pool_flags
from .reading_flags import read_options
from .terminal import ProgressBar, warn

_POOLS_SHOWN = 5
_SAMPLED = 16  # entries of a batch, of which a dump has at least one with its envelope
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
        self.read: Rereadable = self._entries
        self._read_source: Rereadable = self.source.read
        self._is_held = self._is_kept = False
        self._params, self._progress = params, progress
        self._pool: str | None = None
        self._rows = 0  # of that pool
        self._left_out: set[str] = set()  # machines

    @property
    def given_machines(self) -> frozenset[str]:
        """Those that --machines names, which are then the only ones."""
        return frozenset(self.options.machines if self._params["machines"] else ())

    def take_settings_in_force(self) -> None:
        """Use a live deployment's own settings for its pools, under the flags."""
        if self.source.live and (pools := self.source.live.settings()):
            flags = pool_flags(self._params)
            self.settings = {name: own.replace(**flags) for name, own in pools.items()}
            self._live = set(pools)

    def keep_only(self, pool: str) -> None:
        if (own := settings_of(self.settings, pool)) is None:
            hint = suggestion(pool, self.settings)
            raise InputError(f"--pool: the settings have no pool {quoted(pool)}. {hint}")
        if (pool if pool in self.settings else TEMPLATE) in self._live:
            self._live = {pool}
        self.settings, self._pool = {pool: own}, pool

    def keep(self) -> None:
        """Make sure that the log can be read again."""
        if not self._is_kept:
            self._read_source, self._is_kept = self.source.rereadable(), True

    def stand_in(self, read: Rereadable, settings: dict[str, PoolSettings]) -> None:
        """Use other entries, which are in memory, in place of the source's own."""
        self.read, self.settings, self._is_held = read, settings, True

    def batches(self) -> Iterator[Batch]:
        """The log with its offsets. A topic's entries have those for lines."""
        count = 0
        for entries in batches(self.read()):
            if self.source.is_topic:
                yield Batch(entries, [entry.line for entry in entries], is_ticked=True)
            elif any(isinstance(entry, DumpedEntry) for entry in entries[:_SAMPLED]):
                dumped = (getattr(entry, "offset", None) for entry in entries)
                offsets = [n if own is None else own for n, own in enumerate(dumped, count)]
                yield Batch(entries, offsets, is_ticked=True)
            else:
                yield Batch(entries, range(count, count + len(entries)), is_ticked=False)
            count += len(entries)

    def on_given_machines(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        """The sizes that --machines gives also take the place of the log's own."""
        given = {m.name: m for own in self.settings.values() for m in own.machines}
        given = given if self.given_machines else {}
        for entry in entries:
            if not given or not isinstance(event := entry[0], Machine):
                yield entry
            elif own := given.get(event.name):
                sizes = {"has": own.has, "slots": own.slots, "speed": own.speed}
                sizes = {name: size for name, size in sizes.items() if size not in (None, 1)}
                yield entry._replace(event=replace(event, **sizes)) if sizes else entry
            else:
                self._left_out.add(event.name)

    def _entries(self) -> Iterable[Entry]:
        entries = self._read_source()
        entries = entries if self._pool is None else self._of_one_pool(entries)
        return self.on_given_machines(entries) if self.given_machines else entries

    def _of_one_pool(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        self._rows, others = 0, set[str]()
        for entry in entries:
            if entry.event.pool == self._pool:
                self._rows += 1
                yield entry
            elif len(others) < limits.POOLS:
                others.add(entry.event.pool)
        if others and not self._rows:
            hint = suggestion(self._pool or "", sorted(others))
            raise InputError(f"--pool: {self.source.name} has no pool {quoted(self._pool)}. {hint}")

    def count(self) -> None:
        """Fill in the horizons and the machines that are not set, and say so."""
        if all(
            name in self._live or (own.horizon is not None and own.machines)
            for name, own in self.settings.items()
        ):
            return
        self.keep()
        self._progress.step("Counting (a first run also compiles)")
        self.settings, counts = counting_pass(self.read, self.settings, self.topics, self._live)
        if counts and not (self.source.is_file or self._is_held):
            warn(f"Kept {self.source.name} in a temporary file, to count it before the run.")
        for name in list(counts)[:_POOLS_SHOWN]:
            pool = f" for pool {quoted(name)}" * (name != "default")
            warn(f"Counted in {self.source.name}{pool}: {_described(counts[name])}.")
        if len(counts) > _POOLS_SHOWN:
            warn(f"Counted likewise for {counted(len(counts) - _POOLS_SHOWN, 'more pool')}.")

    def account_for(self, *runs: Run) -> None:
        """Tell of what could not be used, and refuse a log that is of no use.

        The runs have a share of the log each.
        """
        name, pools = self.source.name, [pool for run in runs for pool in run.pools.values()]
        rejected, homeless = sum(r.rejected for r in runs), sum(r.homeless for r in runs)
        first = [each for run in runs for each in run.first_rejections][:REJECTIONS_SHOWN]
        notices = {kind: own for run in runs for kind, own in run.first_notices.items()}
        if homeless and not any(len(pool.fleet) for pool in pools):
            raise InputError(
                f"{name} gives each job one cost, and names no machines. Say how many there are "
                "with --machines 8, or name them with --machines a,b,c."
            )
        for line, rejection in first:
            warn(f"{self.source.place(line)}: {rejection.reason}: {rejection.message}")
        if rejected:
            more = f" The first {len(first)} are above." if rejected > len(first) else ""
            warn(f"Rejected {counted(rejected, 'row')} of {name}.{more}")
        if homeless:
            warn("Give machines to the jobs that name none with --machines.")
        if self._left_out:
            warn(
                f"Left out {counted(len(self._left_out), 'machine')} that {name} declares and "
                f"--machines does not name, such as {quoted(min(self._left_out))}."
            )
        if unknown := sum(pool.counts.unknown_names for pool in pools):
            some = ", ".join(map(quoted, notices["unknown machine"]["names"]))
            warn(
                f"Skipped {counted(unknown, 'mention')} of machines that the pool does not have, "
                f"such as {some}. To use the log's own machines, leave out --machines."
            )
        if failure := notices.get(POLICY_FAILED):
            warn(
                f"Where {failure['policy']} failed, greedy chose. It began with {failure['error']}."
            )
        if oversize := sum(pool.counts.oversize for pool in pools):
            warn(
                f"{counted(oversize, 'job')} offered a load above max_job_load, "
                "so the bounds that use it do not apply."
            )
        has_reports = self.source.contents and self.source.contents.reports
        if has_reports and all(own.load == "total" for own in self.settings.values()):
            warn(f"The done events in {name} play no part. To use them, add --load queue or open.")
        if not any(run.cards() for run in runs):
            raise InputError(f"{name} has no usable job.")
        if self._params["strict"] and rejected:
            raise InputError(f"{name} has rejected rows, and --strict is set.")
        if self._has_no_choice(runs) and not self.options.machine_column:
            warn(
                f"No job in {name} has a choice, as each names one machine, so all policies tie. "
                "If that is where it ran, read the log as a history: give compare "
                "--machine-column machine and, if jobs come in kinds, --kind-column."
            )

    def doubt(self, *runs: Run) -> str | None:
        """Why a comparison should give no verdict. A log that was mostly rejected is refused."""
        has_queue = any(own.load == "queue" for own in self.settings.values())
        if (
            self.source.contents
            and self.source.contents.heartbeats
            and not (has_queue or self._pool)
        ):
            return f"No verdict: {self.source.name} is a queue pool's log. Add --load queue."
        rejected = sum(run.rejected for run in runs)
        rows = self._rows or (self.source.contents.entries if self.source.contents else 0)
        share = f"{rejected:,} of the {rows:,} rows of {self.source.name} were rejected"
        if 2 * rejected > rows:
            raise InputError(f"{share}, so nothing is compared. Mend the faults named above.")
        if rejected > _MANY_REJECTED * rows:
            return f"No verdict: {share}, and the rest may not be typical."
        if self._has_no_choice(runs):
            return "No verdict: no job has a choice of machine."
        return None

    def _has_no_choice(self, runs: Iterable[Run]) -> bool:
        if self._is_held or self._params.get("add_machine"):
            return False
        names = self.source.contents and self.source.contents.pinned_to
        pools = (pool for run in runs for pool in run.pools.values())
        return bool(names) and {n for pool in pools for n in pool.fleet.names} >= (names or set())


def _described(count: Count) -> str:
    parts = [f"a horizon of {counted(count.horizon, 'job')}"] if count.horizon else []
    return " and ".join(parts + ([counted(count.machines, "machine")] if count.machines else []))

"""Slurm's accounting output. A job's cost is its CPU seconds or its time. Steps are skipped."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from ... import amounts
from ...text import quoted
from ..cells.numbers import Numbers, clock_seconds, number_cell
from ..cells.times import Times
from ..raw.rows import NumberedCells
from ..reading import BadRow, Entry, Reading
from ..tables.jobs import read_table
from ..tables.records import field_at
from ..tables.table import Table, Unreadable, key

_CPUS = ("ncpus", "alloccpus", "reqcpus")
_TRES = ("alloctres", "reqtres")
_FREE_TEXT = (
    *("jobname", "comment", "submitline", "workdir", "constraints"),
    *("admincomment", "systemcomment", "extra"),
)
_SLURM_ONLY = frozenset([*_CPUS, *_TRES, "jobidraw", "cputimeraw", "elapsedraw"])
FIELD_NAMES = _SLURM_ONLY | {
    *("jobid", "jobname", "elapsed", "cputime", "submit", "start", "end", "state", "exitcode"),
    *("partition", "account", "user", "timelimit", "nodelist", "reqmem", "totalcpu"),
    *("maxrss", "nnodes"),
}

# The fields that Open XDMoD asks sacct for, with no header.
_XDMOD = (
    *("JobID", "JobIDRaw", "Cluster", "Partition", "QOS", "Account", "Group", "GID", "User", "UID"),
    *("Submit", "Eligible", "Start", "End", "Elapsed", "ExitCode", "State", "NNodes", "NCPUS"),
    *("ReqCPUS", "ReqMem", "ReqTRES", "AllocTRES", "Timelimit", "NodeList", "JobName"),
)
_STEP = re.compile(r"\d[\d_+]*\..+")
_NAMED_STEP = re.compile(r"\d[\d_+]*\.(?:batch|extern)")
_TRES_CPUS = re.compile(r"(?:^|,)cpu=([^,]*)")
_TIME_FORMAT = "Run sacct with SLURM_TIME_FORMAT=standard, or add Elapsed to its fields."

# What is said at the end, with the number of rows.
_STEPS = "Rows that are steps of a job, not jobs, are skipped"
_PENDING = "Jobs that are pending count with no cost"
_RUNNING = "Jobs that are still running count with their time so far"
_UNENDED = "Jobs that have not started or not ended are skipped"
_NO_CPUS = "Jobs with no count of CPUs are assumed to have one"


def is_sacct(table: Table) -> bool:
    if not table.header:
        return _step_column(table) is not None or _is_xdmod(table)
    keys = {key(name) for name in table.header}
    if "cost" in keys:
        return False
    if table.delimiter == "|" and "id" not in keys and keys & {"elapsed", "cputime"}:
        return True
    if keys & _SLURM_ONLY:
        return len(keys & FIELD_NAMES) > 1 or len(keys) == 1
    # Other tables have such columns too, but do not spell them as Slurm does.
    spelled = bool({"JobID", "MaxRSS", "NNodes"} & {*table.header}) or keys <= FIELD_NAMES
    return spelled and bool(keys & {"elapsed", "cputime"} or len(keys & FIELD_NAMES) > 2)


def _step_column(table: Table) -> int | None:
    """The column in which the sample has ids such as 123.batch."""
    cells = (cell for row in table.sample for cell in enumerate(row[: table.width]))
    return next((index for index, cell in cells if _NAMED_STEP.fullmatch(cell)), None)


def _is_xdmod(table: Table) -> bool:
    elapsed, exit_code = _XDMOD.index("Elapsed"), _XDMOD.index("ExitCode")
    return table.width == len(_XDMOD) and any(
        clock_seconds(row[elapsed]) is not None and re.fullmatch(r"\d+:\d+", row[exit_code])
        for row in table.sample
        if len(row) == len(_XDMOD)
    )


def is_sacct_record(record: dict[str, Any]) -> bool:
    return "job_id" in record and field_at(record, "time.elapsed") is not None


def sacct_fields(job: dict[str, Any]) -> dict[str, Any]:
    """A job of `sacct --json`, with the fields that sacct prints in a table put first."""

    def value(path: str) -> Any:
        found = field_at(job, path)  # Newer versions wrap numbers, and list states.
        if isinstance(found, dict):
            return found.get("number") if found.get("set", True) else None
        return found[0] if isinstance(found, list) and found else found

    allocated = field_at(job, "tres.allocated")
    listed = [own for own in allocated if type(own) is dict] if type(allocated) is list else []
    counts = {str(own.get("name") or own.get("type")): own.get("count") for own in listed}
    return {
        "JobID": value("job_id"),
        "JobName": value("name"),
        "Submit": value("time.submission"),
        "Start": value("time.start"),
        "Elapsed": value("time.elapsed"),
        "AllocCPUS": counts.get("cpu") or value("required.CPUs"),
        "AllocTRES": f"mem={counts.get('mem', 0)}M,gpu={counts.get('gpu', 0)}",
        "State": value("state.current"),
        "NodeList": value("nodes"),
    } | job


def read_sacct(table: Table, reading: Reading) -> Iterator[Entry]:
    """As any table, once its steps are taken out and a column of CPU seconds is added."""
    if not table.header and _is_xdmod(table):
        table.header = list(_XDMOD)
        reading.warn("There is no header, so the 26 fields are assumed to be Open XDMoD's.")
    fields = _Fields(table, reading)
    jobs = Table("sacct output", table.header, fields.jobs(), reading)
    jobs.width = table.width
    jobs.fixed = {
        "id": fields.find("jobid", "jobidraw"),
        "arrival": fields.find("submit"),
        "cost": table.width,
        "began": fields.find("start"),
    }
    if not reading.options.names_cost:
        jobs.cost_source = "the elapsed time" if fields.is_time else "CPU seconds"
    return read_table(jobs, reading)


class _Fields:
    """Works out a row's CPU seconds from whichever fields the table has."""

    def __init__(self, table: Table, reading: Reading) -> None:
        self._table, self._reading, options = table, reading, reading.options
        self._keys = [key(name) for name in table.header]
        self._slurm_id = self.find("jobid", "jobidraw")
        chosen = {m: table.chosen(f"--{m}-column", c) for m, c in options.columns.items()}
        self._nodes = chosen.get("machine")
        read = [*chosen.values(), self._slurm_id, self.find("submit"), table.width]
        self._read = [index for index in read if index is not None]
        self._numbers = Numbers(reading)
        times = table.column(self.find("start")) + table.column(self.find("end"))
        self._times = Times(reading, self._numbers, [t for t in times if t != "Unknown"])
        self.is_time = reading.needs.seconds or options.machine_column is not None

        self._has_cpus = self.find(*_CPUS, *_TRES) is not None
        timed = self.find("cputimeraw", "elapsed", "elapsedraw", "cputime") is not None
        if options.names_cost:
            if self._has_cpus and not self.is_time:
                reading.warn("The cost is taken as it stands, not multiplied by the CPUs.")
        elif not timed and not {"start", "end"}.issubset(self._keys):
            raise table.refusal(
                "No field gives the jobs' CPU time. Run sacct --parsable2 "
                "--format=JobID,Submit,Elapsed,NCPUS, or give --id-column and --cost-column."
            )
        elif not self.is_time and self.find(*_CPUS, *_TRES, "cputimeraw", "cputime") is None:
            reading.warn("No field gives the CPUs, so each job is assumed to have one.")
        if self._slurm_id is None:
            self._slurm_id = _step_column(table)
        if self._slurm_id is None:
            reading.warn(
                "There is no JobID, so some job steps may be counted as jobs. "
                "Add JobID to sacct's fields, or run it with --allocations."
            )

    def find(self, *names: str) -> int | None:
        return next((self._keys.index(name) for name in names if name in self._keys), None)

    def jobs(self) -> Iterator[NumberedCells]:
        for line, row in self._joined():
            self._reading.line = line
            try:
                job, note = self._mended(row)
            except BadRow as bad:
                job, note = Unreadable(bad), ""
            self._reading.tally.update(filter(None, [note]))
            if job is not None:
                yield line, job

    def _joined(self) -> Iterator[NumberedCells]:
        """The rows, with those that a line break in free text has split made whole."""
        table = self._table
        # sacct quotes nothing, but a spreadsheet that saved its output with commas does.
        rows = table.rows(quotes=table.delimiter != "|")
        if table.delimiter != "|" or self.find(*_FREE_TEXT) is None:
            yield from rows
            return
        held: NumberedCells | None = None
        for line, row in rows:
            if held is not None:
                first, start = held
                is_open = len(start) <= table.width and self._keys[len(start) - 1] in _FREE_TEXT
                if is_open and not self._starts_job(row, len(start) == table.width):
                    held = first, start + row[1:]
                    continue
                yield held
            held = line, row
        if held is not None:
            yield held

    def _starts_job(self, row: list[str], after_whole: bool) -> bool:
        has_id = self._slurm_id == 0 and len(row) > 1 and re.fullmatch(r"\d[\w.+]*", row[0])
        # --parsable ends each row with a delimiter.
        return bool(has_id) or len(row) - (not row[-1] and not after_whole) >= self._table.width

    def _mended(self, row: list[str]) -> tuple[list[str] | None, str]:
        extra = len(row) - self._table.width
        if extra <= 0 or not any(row[-extra:]):
            return self._job(row)
        # The delimiter is inside some free text. Any such field may hold it, if all agree.
        found = {}
        for at in (at for at, name in enumerate(self._keys) if name in _FREE_TEXT):
            try:
                job, note = self._job(row[: at + 1] + row[at + 1 + extra :])
            except BadRow:
                continue
            found[job and tuple(job[index] for index in self._read)] = job, note
        if len(found) != 1:
            raise BadRow(
                f"The table has {self._table.width} fields, and this row {len(row)}. "
                "Leave free text, such as JobName, out of sacct's fields."
            )
        return found.popitem()[1]

    def _job(self, row: list[str]) -> tuple[list[str] | None, str]:
        """The row with its CPU seconds, or None to skip it; and what to say of it."""
        width = self._table.width
        self._table.check(row, width)
        named = dict(zip(self._keys[::-1], row[:width][::-1], strict=False))
        if self._slurm_id is None:
            if named.get("jobname") in ("batch", "extern") or named.get("user") == "":
                return None, _STEPS
        elif _STEP.fullmatch(slurm_id := row[self._slurm_id]):
            return None, _STEPS
        elif slurm_id.endswith("+"):
            raise BadRow(f"JobID {quoted(slurm_id)} is cut short. Run sacct with --parsable2.")
        state = named.get("state", "")
        note = ""
        if state in ("PENDING", "PD") or named.get("start") == "Unknown":
            note = _PENDING
        elif state in ("RUNNING", "SUSPENDED", "R", "S") or named.get("end") == "Unknown":
            note = _RUNNING
        if self._nodes is not None:
            if note or row[self._nodes].startswith("None"):
                return None, _UNENDED
            if row[self._nodes].endswith("+"):
                raise BadRow("The node's name is cut short. Run sacct with --parsable2.")
        if self._reading.options.names_cost:
            return [*row[:width], ""], note
        seconds, assumed = (self._elapsed(named), "") if self.is_time else self._cpu_seconds(named)
        if seconds is None:
            return None, _UNENDED
        return [*row[:width], number_cell(seconds)], note or assumed

    def _cpu_seconds(self, named: dict[str, str]) -> tuple[float | None, str]:
        if named.get("cputimeraw"):
            return self._seconds("CPUTimeRAW", named["cputimeraw"]), ""
        cpus = _cpus(named)
        elapsed = named.get("elapsed") or named.get("elapsedraw")
        if named.get("cputime") and not (cpus and elapsed and "+" not in cpus):
            return self._seconds("CPUTime", named["cputime"]), ""
        try:
            factor = amounts.loosely(cpus or "1")
        except ValueError:
            fault = f"The CPU count {quoted(cpus)} is cut short or is not a number."
            raise BadRow(f"{fault} Run sacct with --parsable2.") from None
        seconds = self._elapsed(named)
        assumed = _NO_CPUS if seconds and self._has_cpus and not cpus else ""
        return seconds and seconds * factor, assumed

    def _elapsed(self, named: dict[str, str]) -> float | None:
        if elapsed := named.get("elapsed") or named.get("elapsedraw"):
            return self._seconds("Elapsed", elapsed)
        start, end = named.get("start", ""), named.get("end", "")
        if not (start and end):
            raise BadRow("The job has no Elapsed, nor a Start and an End. Give one, or remove it.")
        with contextlib.suppress(BadRow):
            return self._times.span(start, end)
        raise BadRow(f"Start {quoted(start)} and End {quoted(end)} give no time. {_TIME_FORMAT}")

    def _seconds(self, name: str, cell: str) -> float:
        seconds = clock_seconds(cell)
        if seconds is None and ((seconds := self._numbers.value(cell)) is None or seconds < 0):
            raise BadRow(f"{name} {quoted(cell)} is not a duration. Give [D-]HH:MM:SS or seconds.")
        return seconds


def _cpus(named: dict[str, str]) -> str | None:
    """What was allocated comes before what was asked for."""
    for name in ("ncpus", "alloccpus", "alloctres", "reqcpus", "reqtres"):
        cell = named.get(name, "")
        if name in _TRES and (match := _TRES_CPUS.search(cell)):
            return match[1]
        if name not in _TRES and cell:
            return cell
    return next((named[name] for name in _TRES if named.get(name, "").endswith("+")), None)

"""`compare` on a pool's own log: what it could not know, and how far to trust the simulation."""

from typing import Any

from ...offline.compare import Result
from ...offline.history.as_it_ran import as_it_ran
from ...offline.history.own_log import OwnLog
from ...views import wording
from ...views.wording import counted, number
from .past import ROUGH, Finding, apart, errors_of, held_out, off, saving

_UNKNOWN = "(not known)"
_FEWEST_JOBS = 30
_MOST_UNENDED = _MOST_DOUBT = _CLOSE = 0.2
_FAR = 1.0


class OwnPast:
    def __init__(self, log: OwnLog) -> None:
        self._log = log
        self._miss: float | None = None  # of the unchanged simulation, from what was measured

    def judge(self, finding: Finding, unchanged: Result) -> None:
        log = self._log
        notes = self._gaps()
        if log.is_timed:
            loads = (
                (log.pool, {run.machine.name if run.machine else _UNKNOWN: run.seconds})
                for run in log.runs
            )
            ran = finding.ran = as_it_ran(loads, {log.pool: unchanged})[log.pool]
            ran.response = log.response()
            self._miss = apart(unchanged.score, ran.score)
            notes.append(self._check(unchanged, ran, self._miss))
        finding.notes = [*finding.notes, *notes]
        finding.doubt, finding.verdict = self._doubt(), self._verdict(finding)

    def figures(self, result: Result, finding: Finding) -> dict[str, Any]:
        own = {"simulation_error": self._miss, "overhead": self._log.overhead}
        before = finding.current.score if finding.current else 0.0
        return {"history": {"saving": saving(result, before)} | errors_of(self._log.fit) | own}

    def _gaps(self) -> list[str]:
        log, notes = self._log, []
        if log.unplaced:
            notes.append(
                f"The log does not say which machine ran {counted(log.unplaced, 'job')}, so each "
                "of those takes the same time on every machine. Let done events name their "
                '"machine", or read the topic itself with kafka://.'
            )
        if log.machines_used > 1:
            notes.append(f"A job's time on any other machine is an estimate.{held_out(log.fit)}")
        if log.unreported:
            notes.append(
                f'No "seconds" were reported for {counted(log.unreported, "job")}. Each has the '
                "time from when its machine had room or, if that is not known, its cost as seconds."
            )
        if unended := log.jobs - len(log.runs):
            notes.append(f"Jobs that were cancelled, or never reported, are left out: {unended:,}.")
        if log.early:
            notes.append(
                "Jobs that came while no machine was up are timed from when one was: "
                f"{log.early:,}."
            )
        return notes

    def _check(self, unchanged: Result, ran: Result, miss: float) -> str:
        text = (
            f"Simulated with no change, {self._policy} has a mean response of "
            f"{number(unchanged.score)} s, against {number(ran.score)} s as it ran. "
            f"That is off by {off(miss)}."
        )
        if miss <= _CLOSE:
            return f"{text} The other rows may be further off."
        return (
            f"{text} A simulation has no outages, timeouts or wrong clocks. If the pool ran "
            "another policy, name it with --policy."
        )

    @property
    def _policy(self) -> str:
        return self._log.settings.policy

    def _doubt(self) -> str | None:
        log, ended = self._log, len(self._log.runs)
        if ended < (1 - _MOST_UNENDED) * log.jobs:
            return f"No verdict: only {ended:,} of the {log.jobs:,} jobs have a reported end."
        if ended < _FEWEST_JOBS:
            return f"No verdict: the log is too short, with {counted(ended, 'job')}."
        if self._miss is not None and self._miss > _FAR:
            return "No verdict: the simulation is too far from the log as it ran."
        if log.machines_used > 1 and log.fit.doubt > _MOST_DOUBT:
            return "No verdict: too few jobs of a kind ran on several machines to compare those."
        return None

    def _verdict(self, finding: Finding) -> str:
        best = finding.policies[0]
        current = next((each for each in finding.policies if each.policy == self._policy), best)
        doubt = self._log.fit.doubt if self._log.machines_used > 1 else 0.0
        if saving(best, current.score) < max(ROUGH, doubt):
            text = f"Keep {current.policy}: no policy gives a clearly lower mean response time."
        else:
            text = wording.verdict(finding.policies, current.policy)
        if self._miss is not None and self._miss > _CLOSE:
            text += " This is rough, as the simulation is not close to the log as it ran."
        return text

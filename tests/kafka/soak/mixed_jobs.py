"""Jobs with cards, parents, owners and limits, checked from what their commands wrote down."""

import json
from collections import Counter
from typing import NamedTuple

CARDS, AT_ONCE, PER_SECOND = 2, 2, 3
SETTINGS = {
    "shares": {"ann": 2},
    "limits": {"api": {"at_once": AT_ONCE}, "mail": {"per_second": PER_SECOND}},
}
# Each command adds a line as it starts and one as it ends, so the file has them in their order.
NOTING = """
read -r inputs < "${GLBSTREAM_INPUTS:-/dev/null}"
spans=$0/spans about="$GLBSTREAM_JOB_ID;$1;$CUDA_VISIBLE_DEVICES;$inputs"
echo "start;$about;$(date +%s.%N)" >> "$spans"
trap 'echo "end;$about;" >> "$spans"' EXIT
"""
_BUNCHING = 2  # seconds by which a busy computer may bring a start closer to a later one


class Line(NamedTuple):
    what: str
    id: str
    process: str
    cards: str
    inputs: str
    time: str  # of a start, unless a signal hit `date`


def random_fields(rng, earlier_ids):
    fields = {
        "needs": rng.choice([{"gpu": 0.5}, {"gpu": 0.5}, {"gpu": 1}, {"gpu": CARDS}]),
        "owner": rng.choice(["ann", "bob"]),
        "uses": rng.choice([["api"], ["api"], ["mail"], ["api", "mail"]]),
        "after": rng.sample(earlier_ids, min(len(earlier_ids), rng.randint(1, 2))),
        "always": True,
        "batch": "nightly",
    }
    return {name: value for name, value in fields.items() if value and rng.random() < 0.3}


def expected_status(job, statuses):
    is_orphan = any(statuses[parent] != "finished" for parent in job.get("after", ()))
    if is_orphan and not job.get("always"):
        return "cancelled"
    return "failed" if job["payload"] == "fail" else "finished"


def check(text, jobs, results, disturbed):
    """`disturbed` has each job and process that met the machine's own fault. Returns a sentence."""
    lines = [Line(*line.split(";")) for line in text.splitlines()]
    _check_parents(lines, jobs, results)
    lines = [line for line in lines if (line.id, line.process) not in disturbed]
    peak = _check_what_runs_together(lines, jobs)
    mailing = [line for line in lines if "mail" in jobs[line.id].get("uses", ())]
    starts = sorted(float(line.time) for line in mailing if line.time)
    for first, later in zip(starts, starts[5 * PER_SECOND :], strict=False):
        assert later - first >= 5 - _BUNCHING, f"The rate was passed at {later}."
    counts = Counter(name for job in jobs.values() for name in job)
    return (
        f"{counts['needs']:,} needed cards, {counts['after']:,} had parents and {counts['uses']:,} "
        f"used limits. No card was past full, and at most {peak} ran under a limit of {AT_ONCE}."
    )


def _check_parents(lines, jobs, results):
    ended = set()
    for line in lines:
        if line.what == "end":
            ended.add((line.id, line.process))
        elif parents := jobs[line.id].get("after"):
            inputs = [results[parent].get("result") for parent in parents]
            assert json.loads(line.inputs) == inputs, line
            # A command's result is the name of its process.
            assert {own for own in zip(parents, inputs, strict=True) if own[1]} <= ended, line


def _check_what_runs_together(lines, jobs):
    """A command that was killed wrote no end, and counts only at the moment of its start."""
    has_end = {(line.id, line.process) for line in lines if line.what == "end"}
    running, peak = {}, 0
    for line in lines:
        key = line.id, line.process
        if line.what == "end":
            running.pop(key, None)
            continue
        running[key], cards = line, Counter()
        for own in running.values():
            if need := jobs[own.id].get("needs", {}).get("gpu"):
                machine, given = own.process.partition(".")[0], set(map(int, own.cards.split(",")))
                assert (len(given), given <= set(range(CARDS))) == (max(need, 1), True), own
                cards.update({(machine, card): min(need, 1) for card in given})
        assert max(cards.values(), default=0) <= 1, f"A card was past full: {running}"
        peak = max(peak, sum("api" in jobs[id].get("uses", ()) for id, _ in running))
        assert peak <= AT_ONCE, f"The limit was passed: {running}"
        if key not in has_end:
            del running[key]
    return peak

"""What the pages show of time and health: a few machines' jobs, and the costs that were learned."""

from collections import Counter
from heapq import heappush, heapreplace
from typing import TYPE_CHECKING, Any

from msgspec import to_builtins

from ...diagnostics.figures import Diagnostics, Flow
from .. import attention, health, learned
from ..commands import Commands

if TYPE_CHECKING:
    from ...diagnostics.flow import FlowMeter
    from ...diagnostics.flow.attempts import Span
    from ...diagnostics.scorecard import Scorecard

_MACHINES = 24
_LANES = 6  # in one machine's row. More jobs at once than this are drawn over each other.
_SPANS_IN_ROW = 30
_ERRORS = 3


def flow_view(
    card: "Scorecard", figures: Diagnostics, command: Commands, now: float | None
) -> dict[str, Any] | None:
    if (flow := figures.flow) is None:
        return None
    return {
        "headline": health.headline(flow),
        "figures": list(health.figures_of(figures).items()),
        "fleet": health.fleet(flow),
        "schedule": _schedule(card.meter, flow),
        "failed": to_builtins(
            [attention.failed(own, command, now) for own in flow.failed_jobs[:_ERRORS]]
        ),
        "has_more_failed": len(flow.failed_jobs) > _ERRORS,
        "costs": learned.heat_map(card.pool),
        "estimates": health.about_estimates(figures),
    }


def _schedule(meter: "FlowMeter", flow: Flow) -> dict[str, Any]:
    names = sorted(health.most_telling(flow, _MACHINES), key=lambda name: (len(name), name))
    names.sort(key=lambda name: flow.machines[name].group or "")
    own: dict[str, list[Span]] = {name: [] for name in names}
    known = meter.spans()
    ended = [span for span in known if span.machine in own][-_SPANS_IN_ROW * len(own) :]
    running = [span for name in names for span in meter.running_on(name)[:_LANES]]
    # Further back than the first end that is known, a machine would wrongly look idle.
    if len(ended) == _SPANS_IN_ROW * len(own) > 0:
        since = ended[0].end
    elif meter.has_forgotten:
        since = known[0].end
    else:
        since = min((span.start for span in ended + running), default=flow.now)
    length = max(flow.now - since, 1e-3) if since < flow.now else 1.0
    for span in ended + running:
        own[span.machine].append(span)
    rows = []
    for name, spans in own.items():
        use = flow.machines[name]
        lanes = min(use.slots, _LANES)
        bars = [
            {
                "id": None if "…" in span.id else span.id,
                "lane": lane,
                "from": max(span.start - flow.now, -length),
                "to": span.end - flow.now,
                "kind": span.kind,
                "outcome": span.outcome,
                "text": f"{span.id}: {span.outcome}, {health.duration(span.end - span.start)}",
            }
            for lane, span in _in_lanes(spans, lanes)
        ]
        slots = health.slots_in_use(use.running, use.stopping, use.slots)
        note = f"{slots}, {use.busy:.0%} busy" if use.state == "ready" else use.state
        row = {"name": name, "note": note, "is_unwell": health.is_unwell(use)}
        rows.append(row | {"lanes": lanes, "bars": bars})
    kinds = Counter(span.kind for span in ended + running if span.kind)
    title = "Jobs on machines"
    if len(names) < len(flow.machines):
        title = f"Jobs on {len(names)} of the machines: those in trouble, and the busiest"
    return {
        "title": title,
        "length": length,
        "ticks": [*(f"−{health.duration(length * share)}" for share in (1, 0.5)), "0 s"],
        "rows": rows,
        "kinds": sorted(kind for kind, _ in kinds.most_common(6)),
    }


def _in_lanes(spans: "list[Span]", lanes: int) -> "list[tuple[int, Span]]":
    placed, ends = [], list[tuple[float, int]]()  # a heap of each lane's last end
    for span in sorted(spans, key=lambda span: (span.start, span.end)):
        if len(ends) < lanes and (not ends or ends[0][0] > span.start):
            heappush(ends, (span.end, lane := len(ends)))
        else:
            heapreplace(ends, (span.end, lane := ends[0][1]))
        placed.append((lane, span))
    return placed

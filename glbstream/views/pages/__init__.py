"""The report and the live dashboard. Both draw a pool's `view` with the same scripts."""

import html
from collections.abc import Mapping, Sequence
from importlib.resources import files
from string import Template
from typing import TYPE_CHECKING, Any

import msgspec

from ...diagnostics import Diagnostics
from .. import attention, health, paper, wording
from ..commands import Commands
from ..tables import tables
from .flow_view import flow_view

if TYPE_CHECKING:
    from ...diagnostics.scorecard import Scorecard
    from ...offline.compare import Result


def view(
    card: "Scorecard",
    diagnostics: Diagnostics | None = None,
    command: Commands | None = None,
    now: float | None = None,
) -> dict[str, Any]:
    """All that a page shows of one pool, as plain values. `diagnostics` spares a report."""
    figures = diagnostics or card.report()
    command = command or Commands(figures.pool)
    concerns = list(attention.concerns(figures, command))
    points = [point for point in card.timeline.points if point[0] < figures.jobs]
    return {
        "diagnostics": msgspec.to_builtins(figures),
        "concerns": [item.text for item in concerns],
        "attention": msgspec.to_builtins(concerns),
        "tables": msgspec.to_builtins(tables(figures, command)),
        "flow": flow_view(card, figures, command, now),
        "objective": wording.objective(figures),
        "gap": wording.gap(figures) if figures.jobs or not figures.flow else "",
        "timeline": [*points, (figures.jobs, figures.norm, figures.lower_bound)],
        "terms": [list(term) for term in paper.terms(figures)],
        "threshold": paper.threshold_on_chart(figures),
        "marks": list(card.timeline.marks),
    }


def dashboard() -> str:
    """A page that loads `plotly.js`, and polls the routes under `api/` beside it."""
    return _page("glbstream", '<script src="plotly.js"></script>', "jobs.js", "dashboard.js")


def report(
    source: str,
    ranked: Mapping[str, Sequence["Result"]],
    verdicts: Mapping[str, str] | None = None,
    notes: Mapping[str, Sequence[str]] | None = None,
) -> str:
    """A comparison as one page that needs nothing else. Verdicts and notes are by pool."""
    pools = [
        {
            "name": name,
            "verdict": verdicts[name] if verdicts else wording.verdict(results),
            "notes": [wording.provenance(results), *(notes or {}).get(name, ())],
            "table": _with_units(wording.table(results)),
            "views": [_final_view(result) for result in results],
            "times": [_times(result) for result in results],
        }
        for name, results in ranked.items()
    ]
    # With no "<" in it, no name can end the element that holds the data.
    data = msgspec.json.encode(pools).decode().replace("<", "\\u003c")
    scripts = (
        f'<script>{plotly_js()}</script>\n<script id="data" type="application/json">{data}</script>'
    )
    return _page(f"glbstream: {source}", scripts, "report.js")


def _with_units(table: list[list[str]]) -> list[list[str]]:
    return [[name + " (s)" * name.endswith("response") for name in table[0]], *table[1:]]


def _final_view(result: "Result") -> dict[str, Any]:
    """A log with no times has nothing to tell about them."""
    shown, flow = view(result.card, result.diagnostics), result.diagnostics.flow
    return shown if flow and flow.now else shown | {"flow": None, "tables": []}


def _times(result: "Result") -> list[tuple[str, str]] | None:
    """A simulation's figures, over the whole run."""
    if (response := result.response) is None:
        return None
    return [
        ("mean response", health.duration(response.mean)),
        ("p99 response", health.duration(response.p99)),
        ("slots in use", f"{response.utilisation:.0%}"),
        ("finished", f"{result.ran or 0:,}"),
    ]


def plotly_js() -> str:
    """The JavaScript that the plotly package ships."""
    return (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")


def _page(title: str, scripts: str, *own: str) -> str:
    return Template(_asset("page.html")).substitute(
        title=html.escape(title),
        style=_asset("page.css"),
        scripts=scripts,
        code="".join(map(_asset, ["dom.js", "charts.js", "flow.js", *own])),
    )


def _asset(name: str) -> str:
    return (files(__name__) / name).read_text("utf-8")


// Draws time and health, for a pool whose jobs finish.

const RED = "#c5221f";
const KIND_COLOURS = [BLUE, GREEN, "#8250c4", "#0b8fa3", "#b58900", "#7a5c3e"];
const FAILURES = ["failed", "timed out", "lost"];

function drawSchedule(schedule) {
  const sorts = new Map(schedule.kinds.map((kind, place) => [`kind ${kind}`, [kind, KIND_COLOURS[place]]]));
  sorts.set("other", schedule.kinds.length ? ["other jobs", GREY] : ["jobs", BLUE]);
  sorts.set("failure", ["failed or lost", RED]);
  const bars = schedule.rows.flatMap((row, place) => row.bars.map((bar) => ({
    ...bar,
    y: place - 0.4 + (0.8 * (bar.lane + 0.5)) / row.lanes,
    width: 0.8 / row.lanes,
    sort: FAILURES.includes(bar.outcome) ? "failure" : schedule.kinds.includes(bar.kind) ? `kind ${bar.kind}` : "other",
  })));
  const traces = [...sorts].map(([sort, [name, color]]) => {
    const own = bars.filter((bar) => bar.sort === sort), each = (pick) => own.map(pick);
    return {
      type: "bar", orientation: "h", name: inert(shortened(name)), hoverinfo: "text",
      base: each((bar) => bar.from), y: each((bar) => bar.y), width: each((bar) => bar.width),
      x: each((bar) => Math.max(bar.to - bar.from, schedule.length / 400)),
      hovertext: each((bar) => inert(bar.text)),
      marker: { color, opacity: each((bar) => (bar.outcome === "running" ? 0.45 : 0.9)), line: { color: "#fff", width: 0.5 } },
    };
  });
  const label = (row) => {
    const colour = ["ready", "draining", "left", "removed"].includes(row.state) ? "#5a6675" : RED;
    return `${inert(shortened(row.name))}  <span style="color:${colour}">${row.note}</span> `;
  };
  const rows = schedule.rows.length, height = 80 + rows * (rows > 10 ? 18 : 32);
  byId("schedule").style.height = `${height}px`;
  byId("schedule").hidden = !rows;
  return plot("schedule", schedule.title, traces.filter((trace) => trace.x.length), {
    height, barmode: "overlay", hovermode: "closest", showlegend: true,
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
    xaxis: { range: [-schedule.length, schedule.length / 200], ticksuffix: ` ${schedule.unit}` },
    yaxis: { range: [rows - 0.5, -0.5], tickvals: schedule.rows.map((_, place) => place), ticktext: schedule.rows.map(label), showgrid: false },
  });
}

// A cell is white where its kind is fastest, and darkest where it is 8 times slower.
function drawCosts(costs) {
  byId("costs-panel").hidden = !costs;
  const isWide = !costs || costs.places.length > 5;
  for (const id of ["costs-panel", "groups-panel"]) byId(id).classList.toggle("wide", isWide);
  if (!costs) return;
  const named = (text) => Object.assign(element("th", shortened(text)), { title: text });
  const shaded = (cell) => {
    if (!cell) return element("td");
    const node = element("td", cell.text + (cell.is_guess ? " ?" : ""));
    node.style.background = `rgb(232 140 30 / ${Math.min(Math.log2(cell.slower) / 3, 1) * 0.8})`;
    return Object.assign(node, { title: cell.note });
  };
  byId("costs").replaceChildren(
    element("tr", element("th", "kind"), ...costs.places.map(named)),
    ...costs.rows.map(([kind, cells]) => element("tr", named(kind), ...cells.map(shaded))),
  );
  byId("costs-cut").hidden = !costs.is_cut;
  Object.assign(byId("costs-slow"), { textContent: costs.slow, hidden: !costs.slow });
}

function drawFlow(flow) {
  byId("flow").hidden = !flow;
  byId("estimates").textContent = flow?.estimates ?? "";
  if (!flow) return null;
  byId("fleet").textContent = flow.fleet;
  fillTable("groups", flow.groups);
  fillTable("failures", flow.failures);
  byId("failures-panel").hidden = flow.failures.length < 2;
  drawCosts(flow.costs);
  return drawSchedule(flow.schedule);
}


// Draws the balance of a pool's total loads. Names reach plotly only through inert.

const BLUE = "#2563c9", GREEN = "#1a8a5a", GREY = "#a5aeba", AMBER = "#b86e00";
const NAMED_MACHINES = 48; // a larger fleet is drawn as a curve
const LABEL_SHIFTS = { switch: 0, restart: -16, epoch: -32 };

// Plotly reads its own dialect of HTML in every label.
function inert(text) {
  return legible(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function plot(id, title, traces, layout) {
  fill(`${id}-title`, title);
  const axis = { automargin: true, gridcolor: "#edf0f3", zeroline: false, fixedrange: true };
  return Plotly.react(id, traces, {
    margin: { l: 8, r: 8, t: 22, b: 8 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#3d4856" },
    showlegend: false,
    ...layout,
    xaxis: { ...axis, ...layout.xaxis },
    yaxis: { ...axis, ...layout.yaxis },
  }, { displayModeBar: false, responsive: true }).then((chart) => {
    // Another pool's panels may be laid out differently.
    const drawn = chart.querySelector(".main-svg").width.baseVal.value;
    if (chart.clientWidth && Math.abs(drawn - chart.clientWidth) > 1) Plotly.Plots.resize(chart);
  });
}

function drawLoads(figures, isLive) {
  const isOpen = isLive && figures.load === "open";
  const states = new Map(Object.entries(figures.states));
  const machines = Object.entries(isOpen ? figures.open_loads : figures.loads);
  const isLarge = machines.length > NAMED_MACHINES;
  machines.sort(isLarge ? (a, b) => b[1] - a[1] : (a, b) => a[0].localeCompare(b[0], "en", { numeric: true }));
  const noted = (name, text) => inert(text) + (states.has(name) ? ` (${states.get(name)})` : "");
  const trace = {
    x: machines.map((_, rank) => rank + 1),
    y: machines.map(([, load]) => load),
    hovertext: machines.map(([name, load]) => `${noted(name, name)}: ${number(load)}`),
    hoverinfo: "text",
  };
  const title = `${isOpen ? "Open load" : "Load"} per machine`, yaxis = { rangemode: "nonnegative" };
  if (isLarge) {
    const curve = { ...trace, mode: "lines", fill: "tozeroy", line: { color: BLUE, shape: "hvh" } };
    const xaxis = { title: { text: `${number(machines.length)} machines, most loaded first` } };
    return plot("loads", title, [curve], { xaxis, yaxis, hovermode: "x" });
  }
  const color = machines.map(([name]) => (states.has(name) ? GREY : BLUE));
  const short = labels(machines.map(([name]) => name));
  const ticktext = machines.map(([name]) => noted(name, short.get(name)));
  return plot("loads", title, [{ ...trace, type: "bar", marker: { color } }], {
    xaxis: { tickvals: trace.x, ticktext },
    yaxis,
    bargap: machines.length < 6 ? 0.6 : 0.25,
  });
}

function drawTimeline(view) {
  const x = view.timeline.map((point) => point[0]), end = x.at(-1);
  const line = (name, column, style) => ({
    name, x, y: view.timeline.map((point) => point[column]), line: style,
    mode: x.length > 1 ? "lines" : "markers",
  });
  // Each kind of mark has its own row of labels. From the latest back, those with room get one.
  const taken = {};
  const labelled = [...view.marks].reverse().filter(([at, turn]) => {
    const hasRoom = (taken[turn] ?? Infinity) - at > end / 10;
    if (hasRoom) taken[turn] = at;
    return hasRoom;
  });
  const threshold = {
    name: "threshold", x: [0, end], y: [view.threshold, view.threshold], mode: "lines",
    line: { color: AMBER, width: 1.5 },
  };
  return plot("timeline", `The ${view.objective} and its lower bound`, [
    line(view.objective, 1, { color: BLUE, width: 2.5 }),
    line("lower bound", 2, { color: GREEN, width: 2, dash: "dash" }),
    ...(view.threshold ? [threshold] : []),
  ], {
    showlegend: true,
    legend: { x: 0.99, xanchor: "right", y: 0.03, yanchor: "bottom" },
    hovermode: "x unified",
    xaxis: { title: { text: "jobs" }, rangemode: "tozero" },
    yaxis: { rangemode: "tozero" },
    shapes: view.marks.map(([at, turn]) => ({
      type: "line", x0: at, x1: at, yref: "paper", y0: 0, y1: 1,
      line: { color: turn === "epoch" ? GREY : AMBER, width: 1, dash: "dot" },
    })),
    annotations: labelled.map(([at, turn]) => ({
      text: turn, x: at, yref: "paper", y: 1, yanchor: "bottom", yshift: LABEL_SHIFTS[turn],
      xanchor: at > 0.85 * end ? "right" : "left", showarrow: false,
      font: { color: turn === "epoch" ? "#5a6675" : AMBER },
    })),
  });
}

function drawRivals(view, norms) {
  const figures = view.diagnostics;
  const rows = [...new Map([...norms, [figures.policy, figures.norm]])].sort((a, b) => b[1] - a[1]);
  const y = rows.map((_, place) => place), short = labels(rows.map(([name]) => name));
  return plot("rivals", `The ${view.objective} by policy, on the same jobs`, [{
    type: "bar", orientation: "h", y, x: rows.map(([, norm]) => norm),
    text: rows.map(([, norm]) => number(norm)), textposition: "auto", textangle: 0, hoverinfo: "text",
    marker: { color: rows.map(([name]) => (name === figures.policy ? BLUE : GREY)) },
  }], {
    margin: { l: 8, r: 8, t: 4, b: 8 },
    bargap: rows.length < 5 ? 0.5 : 0.15,
    xaxis: { rangemode: "nonnegative" },
    yaxis: { tickvals: y, ticktext: rows.map(([name]) => `${inert(short.get(name))} `) },
  });
}

// `norms` pairs each other policy with its norm.
function drawBalance(view, norms, hasTimes, isLive) {
  const figures = view.diagnostics;
  const shown = new Map([
    ["policy", figures.policy + (isLive && figures.phase ? ` (${figures.phase})` : "")],
    [figures.since ? `jobs since seq ${figures.since}` : "jobs", number(figures.jobs)],
    ...(isLive && figures.load === "open" ? [["open jobs", number(figures.open_job_count)]] : []),
    ["rejected", number(figures.rejected)],
    [view.objective, number(figures.norm)],
    ["lower bound", number(figures.lower_bound)],
    ["regret", number(figures.regret)],
    ["ratio", figures.ratio === null ? "-" : figures.ratio.toFixed(3)],
    ["makespan", number(figures.makespan)],
  ]);
  byId("about-balance").hidden = !hasTimes;
  fill("gap", `${view.gap} ${view.flow?.estimates ?? ""}`);
  fill("figures", figureTiles([...shown]));
  fill("terms", tableRows([["term", "value", "meaning"], ...view.terms], "<<<"));
  const hasRivals = figures.load !== "queue";
  byId("rivals-panel").hidden = !hasRivals;
  byId("timeline-panel").classList.toggle("wide", !hasRivals);
  return Promise.all([drawLoads(figures, isLive), drawTimeline(view), hasRivals && drawRivals(view, norms)]);
}

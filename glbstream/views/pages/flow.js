
// Draws what needs attention, and time and health for a pool whose jobs finish.

const RED = "#c5221f";
const KIND_COLOURS = [BLUE, GREEN, "#8250c4", "#0b8fa3", "#b58900", "#7a5c3e"];
const FAILURES = ["failed", "timed out", "lost"];

function itemOf(item) {
  const links = addressOf && [
    item.selector && link("List them", { view: "jobs", ...item.selector }),
    item.job !== null && link("See the job", { view: "job", id: item.job }),
  ];
  return element(
    "li", element("p", item.text, links && links.filter(Boolean).flatMap((own) => [" ", own])),
    item.error && element("pre", item.error), addressOf && commandLines(item.commands),
  );
}

// Each bar is a link to its job. The Tab key stops once in each row, and the arrows move along it.
function drawSchedule(schedule, hasJobs) {
  const colours = new Map(schedule.kinds.map((kind, place) => [kind, KIND_COLOURS[place]]));
  const other = schedule.kinds.length ? GREY : BLUE, percent = (share) => `${(100 * share).toFixed(2)}%`;
  const colourOf = (bar) => (FAILURES.includes(bar.outcome) ? RED : colours.get(bar.kind) ?? other);
  const barOf = (row, bar) => element("a", {
    href: hasJobs && addressOf && bar.id !== null && addressOf({ view: "job", id: bar.id }),
    class: bar.outcome === "running" ? "bar running" : "bar",
    tabindex: bar === row.bars.at(-1) ? 0 : -1, "aria-label": legible(bar.text),
    style: `right:${percent(-bar.to / schedule.length)};width:${percent((bar.to - bar.from) / schedule.length)};`
      + `top:${percent(bar.lane / row.lanes)};height:${percent(1 / row.lanes)};background:${colourOf(bar)}`,
  });
  const names = labels(schedule.rows.map((row) => row.name)), kinds = labels(schedule.kinds);
  byId("schedule").classList.toggle("dense", schedule.rows.length > 10);
  fill("schedule-title", schedule.title);
  fill("schedule", schedule.rows.flatMap((row) => [
    element(
      "div", { class: "machine", title: legible(row.name) },
      hasJobs ? link(names.get(row.name), { view: "jobs", machine: row.name }) : names.get(row.name), " ",
      element("span", { class: row.is_unwell ? "bad" : "quiet" }, row.note),
    ),
    element("div", { class: "track", style: schedule.rows.length <= 10 && `min-height:${9 * row.lanes}px` }, row.bars.map((bar) => barOf(row, bar))),
  ]), schedule.rows.length > 0 && element("div", { class: "axis" }, schedule.ticks.map((text) => element("span", text))));
  const used = new Set(schedule.rows.flatMap((row) => row.bars.map(colourOf)));
  const key = [...[...colours].map(([kind, colour]) => [kinds.get(kind), colour]), [colours.size ? "other jobs" : "jobs", other], ["failed or lost", RED]];
  fill("legend", key.filter(([, colour]) => used.has(colour)).map(
    ([name, colour]) => element("span", element("i", { style: `background:${colour}` }), name),
  ));
}

for (const type of ["focusin", "pointerover"]) {
  byId("schedule").addEventListener(type, (event) => fill("pointed", event.target.getAttribute("aria-label")));
}
byId("schedule").addEventListener("keydown", ({ key, target }) => {
  const next = { ArrowLeft: target.previousElementSibling, ArrowRight: target.nextElementSibling }[key];
  if (next?.matches(".bar")) next.focus();
});

// A cell is white where its kind is fastest, and darkest where it is 8 times slower.
function costsPanel(costs) {
  const places = labels(costs.places), kinds = labels(costs.rows.map(([kind]) => kind));
  const named = (name, short, side) => element("th", { title: legible(name), class: side }, short.get(name));
  const shaded = (cell) => element("td", cell && [
    { title: cell.note, style: `background:rgb(232 140 30 / ${Math.min(Math.log2(cell.slower) / 3, 1) * 0.8})` },
    cell.text + (cell.is_guess ? " ?" : ""),
  ]);
  return [
    element("h2", "Learned times"),
    element(
      "table", { id: "costs" },
      element("tr", element("th", { class: "left" }, "kind"), costs.places.map((place) => named(place, places))),
      costs.rows.map(([kind, cells]) => element("tr", named(kind, kinds, "left"), cells.map(shaded))),
    ),
    costs.slow && element("p", { class: "bad" }, costs.slow),
    element(
      "p", { class: "note" }, "A darker cell is slower for the same job, and ? marks a guess.",
      costs.is_cut && " These have the most samples: glbstream costs lists the rest.",
    ),
  ];
}

function tablePanel(table) {
  const viewOf = (value) => (table.field === "id" ? { view: "job", id: value } : { view: "jobs", [table.field]: value });
  const rows = table.rows.map(([first, ...rest], place) => {
    const value = table.field && table.values[place - 1];
    return [value ? link(first, viewOf(value)) : first, ...rest];
  });
  const isWordy = table.align.length > 2;
  return element(
    "section", { class: isWordy || table.rows[0].length > 5 ? "scrolls wide" : "scrolls" }, element("h2", table.title),
    element("table", { id: table.name, class: isWordy && "wordy" }, tableRows(rows, table.align)),
    table.note && element("p", { class: "note" }, table.note),
  );
}

// `times` pairs names with figures, where jobs finish.
function drawOverview(view, sentence, times) {
  const { flow, tables } = view, [named, others] = [true, false].map((own) => tables.filter((table) => (table.align.length <= 2) === own));
  fill("sentence", sentence);
  fill("concerns", view.attention.map(itemOf));
  fill("times", figureTiles(times ?? []));
  byId("failed-panel").hidden = !flow?.failed.length;
  fill("failed", flow?.failed.map(itemOf));
  fill("more-failed", flow?.has_more_failed && link("Jobs have failed with other errors too.", { view: "failures" }));
  byId("schedule-panel").hidden = !flow;
  if (flow) drawSchedule(flow.schedule, view.diagnostics.load === "queue");
  fill("fleet", flow?.fleet);
  const costs = flow?.costs && element("section", { class: flow.costs.places.length > 5 ? "scrolls wide" : "scrolls" }, costsPanel(flow.costs));
  fill("tables", named.map(tablePanel), costs, others.map(tablePanel));
}

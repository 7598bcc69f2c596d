
const pools = JSON.parse(byId("data").textContent);
const notes = Object.assign(element("ul"), { id: "notes", className: "note" });
notes.style.overflowWrap = "anywhere";
byId("sentence").after(notes);

function show() {
  const pool = pools[byId("pools").selectedIndex];
  const norms = pool.views.map((view) => [view.diagnostics.policy, view.diagnostics.norm]);
  offer(byId("policies"), norms.map(([policy]) => policy));
  fill("table", tableRows(pool.table));
  notes.replaceChildren(...pool.notes.map((text) => element("li", text)));
  const chosen = byId("policies").selectedIndex, view = pool.views[chosen];
  const times = pool.times[chosen] ?? view.flow?.figures;
  drawOverview(view, pool.verdict, times);
  drawBalance(view, norms, Boolean(times), false);
}

offer(byId("pools"), pools.map((pool) => pool.name));
for (const id of ["pool-choice", "policy-choice", "ranking", "overview", "balance"]) byId(id).hidden = false;
for (const id of ["pools", "policies"]) byId(id).addEventListener("change", () => {
  getSelection().removeAllRanges();
  show();
});
show();

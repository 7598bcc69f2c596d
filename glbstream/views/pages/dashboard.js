
// The address holds the view: ?pool=NAME, with view=jobs, failures, job or balance, and any filters.

const POLL_MS = 1000, PATIENCE_MS = 5000;
const TABS = { overview: "Overview", jobs: "Jobs", failures: "Failures", balance: "Balance" };
const LISTS = { jobs: drawJobs, failures: drawFailures, job: drawJob };
const address = () => Object.fromEntries(new URLSearchParams(location.search));
const query = (fields) => `?${new URLSearchParams(Object.entries(fields).filter(([, value]) => (value ?? "") !== ""))}`;
let drawn = null; // what is on the page: its address, its text, and when its figures were current
let asked = 0;

addressOf = (view) => query({ pool: address().pool, ...view });

class Refusal extends Error {} // The worker answered, and said why it cannot show this.

async function get(path, fields) {
  const response = await fetch(`api/${path}${query(fields)}`, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
  const text = await response.text();
  if (response.ok) return text;
  throw [400, 404, 409].includes(response.status) ? new Refusal(text) : new Error(`api/${path} answered ${response.status}`);
}

function showOnly(...ids) {
  for (const id of ["empty", "overview", "balance", "filters", "found"]) byId(id).hidden = !ids.includes(id);
}

function tell(notice, isStale) {
  const isHeld = document.querySelector(".held");
  fill("state", isStale ? "not live" : isHeld ? "live, but for what is selected" : notice ? "idle" : "live");
  Object.assign(byId("notice"), { textContent: legible(notice), hidden: !notice });
  document.body.classList.toggle("stale", isStale);
}

// What was drawn for this address stays, with its age. Nothing of another view is ever left up.
function cannotShow(cause, isStale) {
  if (drawn?.search === location.search) {
    const seconds = Math.max(Math.round((performance.now() - drawn.at) / 1000), 1);
    return tell(`These figures are ${seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`} old. ${cause}`, true);
  }
  fill("empty", cause);
  showOnly("empty", ...(["jobs", "failures"].includes(address().view) ? ["filters"] : []));
  tell("", isStale);
}

function drawChoices(state, here) {
  const names = [...new Set([...state.pools, here.pool ?? []].flat())].sort();
  offer(byId("pools"), names);
  if (byId("pools").value !== here.pool) byId("pools").value = here.pool;
  byId("pool-choice").hidden = !names.length;
  if (!state.load) return;
  byId("tabs").hidden = state.load !== "queue";
  for (const tab of byId("tabs").children) {
    tab.href = addressOf({ view: tab.id === "to-overview" ? null : tab.id.slice(3) });
    tab.ariaCurrent = tab.id === `to-${here.view === "job" ? "jobs" : here.view ?? "overview"}` ? "page" : null;
  }
}

async function drawPoolView(view, here) {
  const isQueue = view.diagnostics.load === "queue", isBalance = isQueue && here.view === "balance";
  const hasBalance = isBalance || (!isQueue && (view.flow || view.diagnostics.jobs));
  showOnly(!isBalance && "overview", hasBalance && "balance");
  if (!isBalance) drawOverview(view, view.flow?.headline ?? view.gap, view.flow?.figures);
  if (hasBalance) await drawBalance(view, Object.entries(view.diagnostics.shadows), Boolean(view.flow), true);
}

async function load(isCurrent) {
  const state = JSON.parse(await get("state", { pool: address().pool }));
  if (!isCurrent()) return;
  if (!address().pool && state.pools.length) {
    history.replaceState(null, "", query({ pool: state.pools.includes("default") ? "default" : state.pools[0], ...address() }));
    return load(isCurrent);
  }
  const here = address(), draw = Object.hasOwn(LISTS, here.view) && state.load === "queue" && LISTS[here.view];
  drawChoices(state, here);
  if (state.absence) return cannotShow(state.absence, Boolean(here.pool) || !state.is_ready);
  const fresh = state.freshness;
  if (drawn?.search === location.search) tell(fresh.text, fresh.is_stale);
  let text;
  try {
    text = await (draw ? get(here.view, here) : get("pool", { name: here.pool }));
  } catch (error) {
    if (!isCurrent()) return;
    if (fresh.is_stale && drawn?.search === location.search) return;
    if (error instanceof Refusal) return cannotShow(error.message, fresh.is_stale);
    return cannotShow(fresh.is_stale ? fresh.text : "The worker is slow to answer.", true);
  }
  if (!isCurrent()) return;
  if (text !== drawn?.text || drawn.search !== location.search || document.querySelector(".held")) {
    if (draw) showOnly(here.view !== "job" && "filters", "found");
    await (draw || drawPoolView)(JSON.parse(text), here);
  }
  if (!isCurrent()) return;
  drawn = { search: location.search, text, at: performance.now() - 1000 * (fresh.is_stale ? state.age ?? 0 : 0) };
  tell(fresh.text, fresh.is_stale);
}

async function refresh() {
  const own = ++asked, isCurrent = () => own === asked;
  await load(isCurrent).catch(() => isCurrent() && cannotShow("The worker does not answer. Trying again…", true));
}

async function poll() {
  const began = performance.now();
  if (!document.hidden) await refresh();
  // A view that is slow to make is asked for less often, since the worker has other work.
  setTimeout(poll, Math.min(Math.max(POLL_MS, 3 * (performance.now() - began)), PATIENCE_MS));
}

function arrive() {
  const here = address();
  byId("pools").value = here.pool;
  for (const name of FILTERS) byId("filters").elements[name].value = here[name] ?? "";
  byId("filters").elements.state.parentNode.hidden = here.view === "failures";
  getSelection().removeAllRanges();
  if (document.activeElement.matches("main a")) document.activeElement.blur();
  drawn = null;
  showOnly(["jobs", "failures"].includes(here.view) && "filters");
  return refresh();
}

function go(search) {
  history.pushState(null, "", search);
  arrive();
}

byId("tabs").append(...Object.entries(TABS).map(([view, name]) => element("a", { id: `to-${view}` }, name)));
byId("pools").addEventListener("change", () => {
  const { view } = address();
  go(query({ pool: byId("pools").value, view: view === "job" ? "jobs" : view }));
});
byId("filters").addEventListener("submit", (event) => {
  event.preventDefault();
  const fields = Object.fromEntries(new FormData(event.target));
  go(addressOf(fields.id ? { view: "job", id: fields.id } : { view: address().view, ...fields }));
});
document.addEventListener("click", (event) => {
  const target = event.target.closest("a[href^='?']");
  if (!target || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  go(target.search);
});
addEventListener("popstate", arrive);
arrive().then(() => setTimeout(poll, POLL_MS));


// Draws a queue pool's list of jobs, its failures by error, and one job.

const FILTERS = ["id", "state", "kind", "owner", "batch", "machine", "since", "error"];

function stateOf(state) {
  return element("span", { class: `state ${state}` }, state);
}

function progressOf(progress) {
  if (!progress) return null;
  const { fraction, text } = progress, hasShare = typeof fraction === "number";
  return element("span", hasShare && [element("progress", { value: fraction }), ` ${Math.round(100 * fraction)}% `], text);
}

function drawJobs(found, address) {
  const named = (job, field) => job[field] && link(job[field], { view: "jobs", [field]: job[field] });
  const fields = ["kind", "owner", "batch", "machine"].filter((field) => found.jobs.some((job) => job[field]));
  const rows = found.jobs.map((job) => [
    link(job.id, { view: "job", id: job.id }), stateOf(job.state), ...fields.map((field) => named(job, field)),
    job.age, job.state === "running" ? progressOf(job.progress) : job.note,
  ]);
  const turn = (text, skip) => skip !== null && link(text, { ...address, skip: skip || null });
  fill(
    "found", element("h2", found.title), commandLines(found.commands),
    rows.length > 0 && element("table", { id: "jobs", class: "wordy" }, tableRows([["job", "state", ...fields, "sent", "note"], ...rows], "<".repeat(9))),
    element("p", { class: "turns" }, turn("Newer", found.newer), turn("Older", found.older)),
  );
}

function drawFailures(found) {
  fill("found", element("h2", found.title), element("ul", { class: "items" }, found.items.map(itemOf)), commandLines(found.commands));
}

function drawJob(found) {
  fill("found", !found.jobs.length && element("p", found.title), found.jobs.map((job) => {
    const fields = ["kind", "owner", "batch", "machine"].filter((field) => job[field]);
    const facts = [...fields.map((field) => [field, link(job[field], { view: "jobs", [field]: job[field] })]), ...job.times];
    const attempts = job.attempts.map((own, place) => [place + 1, ...own.slice(0, -1), own.at(-1) && element("pre", own.at(-1))]);
    return element(
      "article", element("h2", `Job ${job.id} `, stateOf(job.state)),
      job.why && element("p", job.why), job.progress && element("p", { id: "progress" }, progressOf(job.progress)),
      job.error && element("pre", job.error),
      element("dl", { class: "figures" }, figureTiles(facts)), commandLines(job.commands),
      attempts.length > 0 && element(
        "table", { id: "attempts", class: "wordy" },
        tableRows([["attempt", "machine", "started", "took", "outcome", "error"], ...attempts], "<<<<<<"),
      ),
    );
  }));
}

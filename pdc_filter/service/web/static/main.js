import { Detail } from "./detail.js";
import { byId, fetchJson, put, putWithTitle, repeat } from "./dom.js";
import { Fleet } from "./fleet.js";
import { count, duration, percent } from "./format.js";
import { Log } from "./log.js";
import { utc } from "./plot.js";
import { Timeline } from "./timeline.js";

const OVERVIEW_MS = 1000;
const TRACE_MS = 500;
const STATE_WORDS = { ok: "Running", degraded: "Degraded", down: "No data" };

const detail = new Detail();
const fleet = new Fleet((pmu) => detail.show(pmu));
const log = new Log((row) => fleet.choose(row));
const timeline = new Timeline();
let lastContact = null;

function showFigures(overview) {
  const { pmus, availability_in_percent: before, availability_out_percent: after, latency_p99_s: latency } = overview;
  const delivering = pmus.filter((pmu) => pmu.state !== "down" && pmu.state !== "waiting").length;
  put(byId("state"), STATE_WORDS[overview.state], `pill ${overview.state}`);
  putWithTitle(byId("problems"), overview.problems.join("; "));
  put(byId("clock"), `${utc(overview.time_s)} UTC · up ${duration(overview.uptime_s)}`);
  put(byId("delivering"), `${count(delivering)} of ${count(pmus.length)}`, delivering < pmus.length ? "down" : "");
  put(byId("sources"), `from ${count(overview.sources, "source")}`);
  put(byId("before"), percent(before));
  put(byId("after"), percent(after));
  put(byId("estimated"), count(overview.estimated));
  put(byId("given-up"), `${count(overview.given_up)} left missing, since start`);
  put(byId("latency"), latency === null ? "–" : `≤ ${Number((latency * 1000).toPrecision(3))} ms`);
  put(byId("clients"), `99% of frames · ${count(overview.clients, "client")}`);
  document.title = overview.state === "ok" ? "pdc-filter" : `${STATE_WORDS[overview.state]} · pdc-filter`;
}

function showContact(lost) {
  document.body.classList.toggle("lost", lost);
  byId("contact").hidden = !lost;
  if (!lost) return;
  const since = lastContact ? ` What you see is from ${utc(lastContact)} UTC.` : "";
  put(byId("contact"), `No contact with the filter.${since} Trying again…`);
  put(byId("state"), "No contact", "pill down");
  put(byId("problems"), "");
  document.title = "No contact · pdc-filter";
}

async function refresh() {
  const overview = await fetchJson("dashboard/overview").catch(() => null);
  showContact(!overview);
  if (!overview) return;
  lastContact = overview.time_s;
  showFigures(overview);
  fleet.update(overview.pmus, overview.strips);
  log.update(overview.log);
  timeline.update(overview);
}

repeat(refresh, OVERVIEW_MS);
repeat(() => detail.refresh(), TRACE_MS);

import { Connections } from "./connections.js";
import { Detail } from "./detail.js";
import { byId, fetchJson, put, putWithTitle, repeat } from "./dom.js";
import { Fleet } from "./fleet.js";
import { count, dated, duration, latency, percent } from "./format.js";
import { Gaps } from "./gaps.js";
import { Log } from "./log.js";
import { Timeline } from "./timeline.js";
import { Wiring } from "./wiring.js";

const OVERVIEW_MS = 1000;
const TRACE_MS = 500;
const NOT_DELIVERING = ["down", "waiting", "stood_in"];
const STATE_WORDS = { ok: "Running", degraded: "Degraded", down: "No data" };

const detail = new Detail();
const fleet = new Fleet((pmu) => detail.show(pmu), () => detail.isInUse);
const connections = new Connections();
const gaps = new Gaps(plot);
const log = new Log(plot);
const wiring = new Wiring(plot);
const timeline = new Timeline();
let lastContact = null;

function plot(row) {
  fleet.choose(row);
  byId("detail").scrollIntoView({ block: "nearest" });
}

function showFigures(overview) {
  const { pmus, availability_in_percent: before, availability_out_percent: after, latency_p99_s: p99 } = overview;
  const delivering = pmus.filter((pmu) => !NOT_DELIVERING.includes(pmu.state)).length;
  put(byId("state"), STATE_WORDS[overview.state], `pill ${overview.state}`);
  putWithTitle(byId("problems"), overview.problems.join("; "));
  put(byId("clock"), `${dated(overview.time_s)} UTC`);
  put(byId("data-clock"), overview.data_time_s === null ? "none yet" : `${dated(overview.data_time_s)} UTC`);
  put(byId("uptime"), duration(overview.uptime_s));
  put(byId("delivering"), `${count(delivering)} of ${count(pmus.length)}`, delivering < pmus.length ? "down" : "");
  const stoodIn = pmus.filter((pmu) => pmu.stand_in).length;
  put(byId("sources"), `from ${count(overview.sources, "source")}${stoodIn ? ` · ${count(stoodIn)} stood in for` : ""}`);
  put(byId("before"), percent(before));
  put(byId("after"), percent(after));
  put(byId("estimated"), count(overview.estimated));
  put(byId("given-up"), `${count(overview.given_up)} left missing, since start`);
  put(byId("latency"), latency(p99));
  put(byId("clients"), `99% of frames · ${count(overview.clients, "client")}`);
  document.title = overview.state === "ok" ? "pdc-filter" : `${STATE_WORDS[overview.state]} · pdc-filter`;
}

function showContact(lost) {
  document.body.classList.toggle("lost", lost);
  byId("contact").hidden = !lost;
  if (!lost) return;
  const since = lastContact ? ` What you see is from ${dated(lastContact)} UTC.` : "";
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
  connections.update(overview.connections, overview.time_s);
  gaps.update(overview);
  wiring.update(overview.miswiring);
  log.update(overview.log);
  timeline.update(overview);
}

repeat(refresh, OVERVIEW_MS);
repeat(() => detail.refresh(), TRACE_MS);

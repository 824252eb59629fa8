// The chosen PMU: its controls, and three live plots.

import { byId, fetchJson, put, putWithTitle } from "./dom.js";
import { date, pmuName } from "./format.js";
import { drawTrace, reading, shareAcross, utc } from "./plot.js";
import { QUANTITIES, Series, unwrap, wrap } from "./series.js";

const MIN_SLOTS = 10;
const MAX_SLOTS = 5000;
const NOT_FOUND = 404;

export class Detail {
  #pmu = null;
  #series = new Series();
  #phasors = [];
  #paused = false;
  #pointer = null;
  #figures = [...byId("plots").children];

  constructor() {
    byId("phasor").onchange = () => this.#restart();
    byId("span").onchange = byId("level").onchange = () => this.#draw();
    byId("pause").onclick = () => this.#pause(!this.#paused);
    for (const canvas of byId("plots").querySelectorAll("canvas")) {
      canvas.onpointermove = (event) => this.#point(shareAcross(event));
      canvas.onpointerleave = () => this.#point(null);
    }
    new ResizeObserver(() => this.#draw()).observe(byId("plots"));
  }

  show(pmu) {
    const changed = pmu?.key !== this.#pmu?.key;
    const error = pmu?.prediction_error_percent ?? null;
    const facts = [
      (pmu?.idcode ?? null) !== null && `IDCODE ${pmu.idcode}`,
      error !== null && `prediction error ${error.toFixed(3)}%`,
    ];
    this.#pmu = pmu;
    putWithTitle(byId("station"), pmu ? pmuName(pmu) : "No PMU yet");
    putWithTitle(byId("about"), [...facts, pmu?.source].filter(Boolean).join(" · "));
    showStandIn(pmu?.stand_in);
    if (!changed) return;
    this.#listPhasors([]);
    this.#restart();
  }

  async refresh() {
    const series = this.#series;
    if ((this.#pmu?.block ?? null) === null || this.#paused) return;
    const { source, block } = this.#pmu;
    const query = new URLSearchParams({ source, block, phasor: byId("phasor").value || 0, cursor: series.cursor });
    if (series.isAsking) return;
    series.isAsking = true;
    const trace = await fetchJson(`dashboard/trace?${query}`).catch((error) => {
      if (error.status === NOT_FOUND && series === this.#series) this.#listPhasors([]);
      series.cursor = "0-0"; // the filter may have restarted
    });
    series.isAsking = false;
    if (!trace || series !== this.#series || this.#paused) return;
    if (JSON.stringify(trace.phasors) !== JSON.stringify(this.#phasors)) this.#listPhasors(trace.phasors);
    series.add(trace);
    this.#draw();
  }

  #restart() {
    this.#series = new Series();
    this.#pause(false);
    this.#draw();
    this.refresh();
  }

  #pause(paused) {
    this.#paused = paused;
    byId("pause").setAttribute("aria-pressed", paused);
    put(byId("pause"), paused ? "Resume" : "Pause");
  }

  #point(across) {
    this.#pointer = across;
    this.#draw();
  }

  #listPhasors(phasors) {
    this.#phasors = phasors;
    byId("phasor").replaceChildren(...phasors.map(({ name }, k) => new Option(name || `Phasor ${k + 1}`, k)));
    byId("phasor").hidden = !phasors.length;
  }

  #draw() {
    const { edge, rate } = this.#series;
    const length = edge === null ? 0 : Math.min(MAX_SLOTS, Math.max(MIN_SLOTS, Math.round(byId("span").value * rate)));
    const pointer = this.#pointer === null || !length ? null : Math.floor(this.#pointer * length);
    const firstSlot = edge - length + 1;
    put(byId("plot-clock"), edge === null ? "" : `Data time, UTC, ${date(edge / rate)}`);
    QUANTITIES.forEach((name, quantity) => {
      const lines = this.#series.window(quantity, edge, length);
      const style = this.#style(name, lines);
      const [caption, output] = this.#figures[quantity].firstChild.children;
      const at = pointer ?? length - 1;
      const when = pointer === null ? "" : `${utc((firstSlot + at) / rate, 3)} · `;
      put(caption, style.caption);
      put(output, when + reading(lines, at, style), Number.isFinite(lines.estimate[at]) ? "repaired" : "");
      if (name === "angle_deg") unwrap(lines, byId("level").checked);
      const view = { ...style, firstSlot, rate, pointer, labelled: name === "frequency_hz" };
      drawTrace(this.#figures[quantity].querySelector("canvas"), lines, view);
    });
  }

  /** A large magnitude is scaled to thousands, in place. */
  #style(name, lines) {
    if (name === "frequency_hz") return { caption: "Frequency, Hz", unit: " Hz", decimals: 4, smallest: 0.002 };
    if (name === "angle_deg") {
      const caption = byId("level").checked ? "Angle about its steady rotation, degrees" : "Angle, degrees";
      return { caption, unit: "°", decimals: 3, smallest: 0.02, label: wrap };
    }
    let unit = this.#phasors[byId("phasor").value]?.unit ?? "V";
    if (lines.measured.some((value) => value >= 2000) || lines.estimate.some((value) => value >= 2000)) {
      for (const line of Object.values(lines)) line.forEach((value, k) => (line[k] = value / 1000));
      unit = `k${unit}`;
    }
    return { caption: `Magnitude, ${unit}`, unit: ` ${unit}`, decimals: 3, smallest: 0.001 };
  }
}

function showStandIn(standIn) {
  byId("stand-in").hidden = !standIn;
  if (!standIn) return;
  const [witnesses, bound] = [standIn.witnesses.join(", "), standIn.bound_percent?.toPrecision(2)];
  put(byId("stand-in"), `Away, and being estimated from ${witnesses}. The 95% bound of its best phasor is ${bound}% TVE.`);
}

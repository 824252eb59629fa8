// The chosen PMU: its controls, and three live plots.

import { byId, fetchJson, put, putWithTitle } from "./dom.js";
import { date, pmuName } from "./format.js";
import { drawTrace, followPointer, reading, shareAcross, utc } from "./plot.js";
import { QUANTITIES, Series, unwrap, wrap } from "./series.js";

const MIN_SLOTS = 10;
const MAX_SLOTS = 5000;
const NOT_FOUND = 404;
const KEY_STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -MAX_SLOTS, End: MAX_SLOTS };

export class Detail {
  #pmu = null;
  #series = new Series();
  #phasors = [];
  #paused = false;
  #pointer = null;
  #length = 0;
  #wantedPhasor = null; // by name, so that it outlasts a restart of the filter
  #figures = [...byId("plots").children];

  constructor() {
    byId("phasor").onchange = () => {
      this.#wantedPhasor = byId("phasor").selectedOptions[0].text;
      this.#restart();
    };
    byId("span").onchange = byId("level").onchange = () => this.#draw();
    byId("pause").onclick = () => this.#pause(!this.#paused);
    for (const canvas of byId("plots").querySelectorAll("canvas")) {
      followPointer(canvas, (event) => this.#point(event && shareAcross(event)));
    }
    byId("plots").addEventListener("keydown", (event) => this.#step(event));
    byId("plots").addEventListener("blur", () => this.#point(null));
    new ResizeObserver(() => this.#draw()).observe(byId("plots"));
  }

  /** Whether someone is reading it, so that it should not turn to another PMU by itself. */
  get isInUse() {
    return this.#paused || this.#pointer !== null || this.#wantedPhasor !== null;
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
    this.#wantedPhasor = null;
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
    if ((byId("phasor").value || "0") !== query.get("phasor")) return this.#restart();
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

  #step(event) {
    if (!(event.key in KEY_STEPS) || !this.#length) return;
    event.preventDefault();
    const at = this.#pointer === null ? this.#length : Math.floor(this.#pointer * this.#length);
    this.#pause(true);
    this.#point((Math.min(Math.max(at + KEY_STEPS[event.key], 0), this.#length - 1) + 0.5) / this.#length);
  }

  #listPhasors(phasors) {
    this.#phasors = phasors;
    byId("phasor").replaceChildren(...phasors.map(({ name }, k) => new Option(name || `Phasor ${k + 1}`, k)));
    for (const option of byId("phasor").options) option.selected ||= option.text === this.#wantedPhasor;
    byId("phasor").hidden = !phasors.length;
  }

  #draw() {
    const { edge, rate } = this.#series;
    const length = edge === null ? 0 : Math.min(MAX_SLOTS, Math.max(MIN_SLOTS, Math.round(byId("span").value * rate)));
    this.#length = length;
    const pointer = this.#pointer === null || !length ? null : Math.floor(this.#pointer * length);
    const firstSlot = edge - length + 1;
    put(byId("plot-clock"), edge === null ? "" : `Data time, UTC, ${date(edge / rate)}`);
    QUANTITIES.forEach((name, quantity) => {
      const lines = this.#series.window(quantity, edge, length);
      const style = this.#style(name, lines);
      const [caption, output] = this.#figures[quantity].firstChild.children;
      const at = pointer ?? length - 1;
      const when = pointer === null ? "" : `${utc((firstSlot + at) / rate, 3)} · `;
      let text = reading(lines, at, style);
      if (name === "angle_deg") {
        unwrap(lines, byId("level").checked);
        if (byId("level").checked && text !== "–") text = `${reading(lines, at, style)}; as sent, ${text}`;
      }
      put(caption, style.caption);
      put(output, when + text, Number.isFinite(lines.estimate[at]) ? "repaired" : "");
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

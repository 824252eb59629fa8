// The chosen PMU's recent samples, by slot. Frames may come twice, late, or with a wild timestamp.

const KEEP_S = 21;
const QUIET_S = 1; // after this long without a frame the plot moves on by itself, to show the hole
export const QUANTITIES = ["magnitude", "angle_deg", "frequency_hz"];

export const wrap = (degrees) => degrees - 360 * Math.round(degrees / 360);

export class Series {
  cursor = "0-0";
  isAsking = false;
  rate = 1;
  edge = null;
  #measured = new Map();
  #estimates = new Map();
  #lastSlots = [];
  #heardMs = 0;

  add(trace) {
    const row = (prefix, k) => QUANTITIES.map((name) => trace[prefix + name][k] ?? NaN);
    trace.slot.forEach((slot, k) => this.#measured.set(slot, row("", k)));
    trace.estimate_slot.forEach((slot, k) => this.#estimates.set(slot, [...row("estimate_", k), ...row("bound_", k)]));
    const ageS = this.cursor === "0-0" ? (trace.silent_s ?? 0) : 0; // a plot may be opened deep into an outage
    Object.assign(this, { cursor: trace.cursor, rate: trace.rate });
    if (trace.slot.length) this.#heardMs = performance.now() - 1000 * ageS;
    this.#lastSlots = [...this.#lastSlots, ...trace.slot].slice(-3);
    if (!this.#lastSlots.length) return;

    const median = [...this.#lastSlots].sort((a, b) => a - b)[this.#lastSlots.length >> 1];
    const quiet = (performance.now() - this.#heardMs) / 1000;
    this.edge = median + (quiet > QUIET_S ? Math.floor(quiet * this.rate) : 0);
    for (const samples of [this.#measured, this.#estimates]) {
      for (const slot of samples.keys()) if (Math.abs(slot - this.edge) > KEEP_S * this.rate) samples.delete(slot);
    }
  }

  /** One quantity over the slots up to `last`: arrays with NaN where there is nothing. */
  window(quantity, last, length) {
    const column = (samples, at) =>
      Float64Array.from({ length }, (_, k) => samples.get(last - length + 1 + k)?.[at] ?? NaN);
    return {
      measured: column(this.#measured, quantity),
      estimate: column(this.#estimates, quantity),
      bound: column(this.#estimates, quantity + QUANTITIES.length),
    };
  }
}

/** Make an angle continuous, in place. With `level`, also take out its mean rotation and its mean. */
export function unwrap({ measured, estimate }, level) {
  const sent = measured.map((value, k) => (Number.isNaN(estimate[k]) ? value : estimate[k]));
  const steps = sent.map((value, k) => wrap(value - sent[k - 1])).filter(Number.isFinite).sort();
  const typical = steps[steps.length >> 1] ?? 0;
  const known = [...sent.keys()].filter((k) => Number.isFinite(sent[k]));
  known.forEach((k, n) => {
    const expected = n ? sent[known[n - 1]] + typical * (k - known[n - 1]) : sent[k];
    sent[k] = expected + wrap(sent[k] - expected);
  });
  const turn = level && known.length > 1 ? (sent[known.at(-1)] - sent[known[0]]) / (known.at(-1) - known[0]) : 0;
  const mean = level ? known.reduce((sum, k) => sum + sent[k] - turn * k, 0) / known.length : 0;
  for (const line of [measured, estimate]) {
    line.forEach((value, k) => (line[k] = sent[k] + wrap(value - sent[k]) - turn * k - mean));
  }
}

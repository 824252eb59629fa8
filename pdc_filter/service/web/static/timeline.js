// Four lanes with a bar per second. Heights are logarithmic, so one frame shows beside a total outage.

import { byId, put } from "./dom.js";
import { count, date } from "./format.js";
import { colour, followPointer, surface, utc } from "./plot.js";

const LEFT = 92;
const AXIS = 16;
const share = (value) => 1 + Math.log10(value) / 4;
const tally = (value) => 0.6 + Math.log10(value) / 4;
const LANES = [
  ["Gaps, filled", "second_estimated", "repaired", share],
  ["Gaps, unfilled", "second_missing", "down", share],
  ["Suspect data", "second_suspects", "suspect", tally],
  ["Grid events", "second_events", "event", () => 1],
];

export class Timeline {
  #canvas = byId("timeline");
  #overview = null;
  #pointer = null;

  constructor() {
    followPointer(this.#canvas, (event) => this.#point(event && event.offsetX));
    new ResizeObserver(() => this.#draw()).observe(this.#canvas);
  }

  update(overview) {
    this.#overview = overview;
    this.#draw();
  }

  #point(x) {
    this.#pointer = x;
    this.#draw();
  }

  #draw() {
    if (!this.#overview) return;
    const { pen, width, height } = surface(this.#canvas);
    if (width <= LEFT || height <= AXIS) return;
    const { second_time_s: times, window_s: longest, time_s: now } = this.#overview;
    const end = times.at(-1) ?? now;
    put(byId("timeline-clock"), `this machine's clock, UTC, ${date(end)}`);
    const span = Math.min(longest, 60 * Math.ceil((times.length + 1) / 60));
    const second = (width - LEFT) / span;
    const x = (time) => width - (end - time + 1) * second;
    const lane = (height - AXIS) / LANES.length;
    LANES.forEach(([label, key, mark, size], k) => {
      const floor = Math.round((k + 1) * lane) - 2;
      pen.fillStyle = colour("raised");
      pen.fillRect(LEFT, floor - lane + 4, width - LEFT, lane - 4);
      pen.fillStyle = colour("quiet");
      pen.fillText(label, 0, floor - lane / 2 + 2);
      pen.fillStyle = colour(mark);
      this.#overview[key].forEach((value, at) => {
        if (!value || x(times[at]) < LEFT - 1) return;
        const tall = (lane - 4) * Math.min(1, Math.max(0.15, size(value)));
        pen.fillRect(x(times[at]), floor - tall, Math.max(1.5, second - 1), tall);
      });
    });
    pen.fillStyle = colour("quiet");
    const step = [10, 20, 30, 60, 120].find((seconds) => seconds * second > 80) ?? longest;
    for (let time = Math.ceil((end - span + 2) / step) * step; x(time) < width - 52; time += step) {
      pen.fillRect(Math.round(x(time)), height - AXIS, 1, AXIS - 4);
      pen.fillText(utc(time), x(time) + 4, height - 7);
    }
    const at = this.#pointer > LEFT ? times.findLastIndex((time) => x(time) <= this.#pointer) : -1;
    if (at >= 0) pen.fillRect(this.#pointer, 0, 1, height - AXIS);
    put(byId("moment"), at < 0 ? "" : this.#describe(at));
  }

  #describe(at) {
    const [estimated, missing, suspects, events] = LANES.map(([, key]) => this.#overview[key][at]);
    const shares = `${(100 * estimated).toFixed(2)}% estimated · ${(100 * missing).toFixed(2)}% missing`;
    return `${utc(this.#overview.second_time_s[at])} · ${shares} · ${suspects} suspect · ${count(events, "event")}`;
  }
}

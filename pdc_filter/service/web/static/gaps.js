// A row per gap or outage. Those still open come first, then recent serious ones, so that a drizzle of lost frames
// cannot push them out of sight.

import { byId } from "./dom.js";
import { count, dated, interval, someOf } from "./format.js";
import { Table } from "./table.js";

function outcome({ slots, estimated, length_s: length, is_open: isOpen, stand_in: standIn }) {
  if (standIn) return [`Being stood in for, within ${standIn.bound_percent.toPrecision(2)}% TVE`, "dot stood_in"];
  if (estimated >= slots) return [isOpen ? "Being estimated" : "All estimated", "dot repaired"];
  const mark = isOpen ? "dot down" : "dot gaps";
  if (!estimated) return [isOpen ? "Not being estimated" : "Left empty", mark];
  const filled = (length * estimated) / slots;
  return [`${interval(filled)} estimated, ${interval(length - filled)} empty`, mark];
}

function cells(gap) {
  const [text, mark] = outcome(gap);
  const length = `${interval(gap.length_s)}${gap.is_open ? " so far" : ""}`;
  return [
    someOf(gap.stations, gap.pmus),
    dated(gap.time_s, 3),
    gap.is_open ? [length, "open"] : `${length} (${count(gap.slots, "frame")})`,
    gap.cause,
    [gap.output ? `${text}, at ${gap.output}` : text, mark],
  ];
}

export class Gaps {
  #gaps = [];
  #table;

  constructor(onChoice) {
    this.#table = new Table(byId("gaps"), cells, onChoice);
    byId("serious").onchange = () => this.#draw();
  }

  update({ gaps, time_s: now, window_s: window }) {
    const urgency = (gap) => (gap.is_open ? 2 : Number(gap.is_serious && now - gap.noticed_s < window));
    this.#gaps = gaps.sort((a, b) => urgency(b) - urgency(a) || b.noticed_s - a.noticed_s || b.slots - a.slots);
    this.#draw();
  }

  #draw() {
    this.#table.show(this.#gaps.filter((gap) => gap.is_serious || !byId("serious").checked));
  }
}

// A row per gap or outage. Those still open come first, then recent serious ones, so that a drizzle of lost frames
// cannot push them out of sight.

import { byId } from "./dom.js";
import { count, dated, interval, someOf } from "./format.js";
import { Table } from "./table.js";

const CAUSES = { lost: "Lost", flagged: "Flagged", "absent-value": "No value", suspect: "Suspect" };

const isOpen = (gap) => gap.ended_s === null;

function outcome(gap) {
  const { slots, estimated, length_s: length, stand_in_percent: bound } = gap;
  if (bound !== null) return [`Stood in for, bound ${bound.toPrecision(2)}% TVE`, "dot stood_in"];
  if (estimated >= slots) return [isOpen(gap) ? "Being estimated" : "All estimated", "dot repaired"];
  const mark = isOpen(gap) ? "dot down" : "dot gaps";
  if (!estimated) return [isOpen(gap) ? "Not being estimated" : "Left empty", mark];
  const filled = (length * estimated) / slots;
  return [`${interval(filled)} estimated, ${interval(length - filled)} empty`, mark];
}

function cells(gap) {
  const [text, mark] = outcome(gap);
  const length = interval(gap.length_s);
  return [
    [someOf(gap.stations.slice(0, gap.pmus > 2 ? 1 : 2), gap.pmus), "wraps"],
    dated(gap.time_s, 3),
    isOpen(gap) ? [`${length}, still open`, "open"] : `${length} (${count(gap.slots, "frame")})`,
    CAUSES[gap.cause] ?? gap.cause,
    [gap.output ? `${text}, at ${gap.output}` : text, `${mark} wraps`],
  ];
}

/** A gap that several outputs dealt with alike is one row. */
function merged(gaps) {
  const rows = new Map();
  for (const gap of gaps) {
    const key = [gap.row, gap.pmus, gap.time_s, gap.slots, gap.estimated, isOpen(gap)].join();
    const first = rows.get(key);
    if (!first) rows.set(key, gap);
    else if (gap.output) first.output += `, ${gap.output}`;
  }
  return [...rows.values()];
}

export class Gaps {
  #gaps = [];
  #table;

  constructor(onChoice) {
    this.#table = new Table(byId("gaps"), cells, (gap) => [gap.row, gap.time_s, gap.output].join(), onChoice);
    byId("serious").onchange = () => this.#draw();
  }

  update({ gaps, time_s: now, window_s: window }) {
    const urgency = (gap) => (isOpen(gap) ? 2 : Number(gap.is_serious && now - gap.ended_s < window));
    this.#gaps = merged(gaps).sort((a, b) => urgency(b) - urgency(a) || b.ended_s - a.ended_s || b.slots - a.slots);
    this.#draw();
  }

  #draw() {
    this.#table.show(this.#gaps.filter((gap) => gap.is_serious || !byId("serious").checked));
  }
}

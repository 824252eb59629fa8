// Sources, links, outputs and clients in one list, with what is out or in trouble first.

import { byId, element, put, resize } from "./dom.js";
import { count, dated, duration, interval, latency, loss } from "./format.js";
import { Table } from "./table.js";

const KINDS = ["source", "link", "output", "client"];
const MARKS = ["healthy", "repaired", "down"]; // by the server's level
const keyOf = (row) => `${row.kind} ${row.name}`;
// What a client's own host has taken and not yet read cannot be seen from here, so its delay is a lower limit.
const DELAYS = { output: latency, client: (seconds) => (seconds ? `≥ ${interval(seconds)}` : "–") };
const capital = (word) => word[0].toUpperCase() + word.slice(1);

export class Connections {
  #rows = [];
  #now = 0;
  #kind = null;
  #table = new Table(byId("connections"), (row) => this.#cells(row), keyOf);

  constructor() {
    byId("find").oninput = () => this.#draw();
    resize(byId("kinds"), KINDS.length, (k) => Object.assign(element("button"), { onclick: () => this.#narrow(k) }));
  }

  update(rows, now) {
    // One output or client matters more than one of hundreds of sources, so in a tie the rarer kind comes first.
    const many = Object.fromEntries(KINDS.map((kind) => [kind, rows.filter((row) => row.kind === kind).length]));
    const place = (row) => KINDS.indexOf(row.kind);
    this.#rows = rows.sort((a, b) => b.level - a.level || many[a.kind] - many[b.kind] || place(a) - place(b));
    this.#now = now;
    this.#draw();
  }

  #narrow(k) {
    this.#kind = this.#kind === KINDS[k] ? null : KINDS[k];
    this.#draw();
  }

  #draw() {
    KINDS.forEach((kind, k) => {
      const [button, own] = [byId("kinds").children[k], this.#rows.filter((row) => row.kind === kind)];
      const troubled = own.filter((row) => row.level > 0).length;
      const text = troubled ? `${count(troubled)} of ${count(own.length)} in trouble` : count(own.length);
      put(button, `${capital(kind)}s: ${text}`, `dot ${MARKS[own[0]?.level] ?? "waiting"}`);
      button.setAttribute("aria-pressed", kind === this.#kind);
    });
    const words = byId("find").value.toLowerCase().split(/\s+/);
    const matches = (row) => {
      const text = `${row.name} ${row.about} ${row.state} ${row.last_error?.message ?? ""}`.toLowerCase();
      return (!this.#kind || row.kind === this.#kind) && words.every((word) => text.includes(word));
    };
    this.#table.show(this.#rows.filter(matches));
  }

  #cells({ kind, name, about, state, level, since_s: since, delay_s: delay, loss_percent: lost, last_error: error }) {
    const ago = (time) => duration(Math.max(0, this.#now - time));
    return [
      [capital(kind), "quiet"],
      name,
      [about, "quiet"],
      [state, `dot ${MARKS[level]}`],
      `${dated(since)} (${ago(since)})`,
      [DELAYS[kind]?.(delay) ?? interval(delay), "figure"],
      [loss(lost), "figure"],
      [error ? `${ago(error.time_s)} ago: ${error.message}` : "", level ? "wraps" : "quiet"],
    ];
  }
}

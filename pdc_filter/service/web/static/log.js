// Grid events, suspect data and the engine's notes, newest first.

import { byId } from "./dom.js";
import { dated, someOf } from "./format.js";
import { Table } from "./table.js";

const CAUSES = { spike: "a spike", frozen: "frozen values", zeros: "all zeros", angle_jump: "an angle jump" };

function cells(entry) {
  const noticed = [dated(entry.noticed_s), "quiet"];
  if (entry.kind === "remark") {
    const label = entry.warning ? ["Warning", "dot gaps"] : ["Note", "dot waiting"];
    return [noticed, label, [`${entry.subject}: ${entry.message}`, "wraps"]];
  }
  const [stations, at] = [someOf(entry.stations, entry.pmus), `at ${dated(entry.time_s, 3)}, data time`];
  if (entry.kind === "event") return [noticed, ["Event", "dot event"], [`Seen by ${stations} ${at}`, "wraps"]];
  const text = `${stations} sent ${CAUSES[entry.cause] ?? entry.cause} ${at}`;
  return [noticed, ["Suspect", "dot suspect"], [text, "wraps"]];
}

export class Log {
  #entries = [];
  #table;

  constructor(onChoice) {
    this.#table = new Table(byId("log"), cells, (entry) => `${entry.kind} ${entry.noticed_s}`, onChoice);
    byId("kind").onchange = () => this.#draw();
  }

  update(entries) {
    this.#entries = entries.sort((a, b) => b.noticed_s - a.noticed_s);
    this.#draw();
  }

  #draw() {
    const kind = byId("kind").value;
    this.#table.show(this.#entries.filter((entry) => !kind || entry.kind === kind));
  }
}

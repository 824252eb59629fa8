import { byId, element, put, putWithTitle, resize } from "./dom.js";
import { count } from "./format.js";
import { utc } from "./plot.js";

const MAX_ROWS = 60;
const MIXED_GAPS = 15; // in the mixed list, gaps would otherwise bury everything else
const CAUSES = { spike: "spike", frozen: "frozen values", zeros: "all zeros", angle_jump: "angle jump" };

/** The class, the label and the text of an entry. */
function describe(entry) {
  const subject = entry.subject + (entry.others ? ` and ${count(entry.others)} more` : "");
  if (entry.kind === "event") return ["event", "Event", `${subject}: rank ${entry.rank}`];
  if (entry.kind === "suspect") return ["suspect", "Suspect", `${subject}: ${CAUSES[entry.cause] ?? entry.cause}`];
  if (entry.kind === "remark") {
    return [...(entry.warning ? ["gaps", "Warning"] : ["waiting", "Note"]), `${subject}: ${entry.message}`];
  }
  const cause = entry.lost === entry.slots ? "lost" : entry.lost ? "lost or flagged" : "flagged";
  const whole = entry.estimated >= entry.slots;
  const outcome = `${whole ? "all" : entry.estimated || "none"} estimated`;
  const route = entry.output ? `${subject} to ${entry.output}` : subject;
  return [whole ? "repaired" : "gaps", "Gap", `${count(entry.slots, "frame")} ${cause}, ${outcome} · ${route}`];
}

export class Log {
  #entries = [];
  #onChoice;

  constructor(onChoice) {
    this.#onChoice = onChoice;
    byId("kind").onchange = () => this.#draw();
  }

  update(entries) {
    this.#entries = entries.sort((a, b) => b.noticed_s - a.noticed_s);
    this.#draw();
  }

  #draw() {
    const kind = byId("kind").value;
    let gaps = 0;
    const wanted = (entry) => (kind ? entry.kind === kind : entry.kind !== "gap" || gaps++ < MIXED_GAPS);
    const shown = this.#entries.filter(wanted).slice(0, MAX_ROWS);
    const make = () => element("button", "entry", element("span", "quiet"), element("span"), element("span"));
    const rows = resize(byId("entries"), shown.length, make);
    shown.forEach((entry, k) => {
      const [mark, label, text] = describe(entry);
      const [time, kindCell, textCell] = rows[k].children;
      put(time, utc(entry.time_s ?? entry.noticed_s, 3));
      put(kindCell, label, `dot ${mark}`);
      putWithTitle(textCell, text);
      Object.assign(rows[k], { disabled: (entry.row ?? null) === null, onclick: () => this.#onChoice(entry.row) });
    });
  }
}

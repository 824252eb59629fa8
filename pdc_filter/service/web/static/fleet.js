// Every PMU as a tile in a fixed place, and as a row in a list that puts the worst first.

import { byId, element, put, putWithTitle, resize } from "./dom.js";
import { count, percent, pmuKey, pmuName } from "./format.js";
import { Order } from "./order.js";
import { drawStrip } from "./plot.js";

const PAGE_ROWS = 40;
const LARGE_TILES = 60;
// In the server's order, worst last: a digit of a strip is an index here.
const STATES = [
  ["not_carried", "Not carried", "No output carries it, so its data is not judged"],
  ["healthy", "Healthy", "Nothing needed repair in the last 10 s"],
  ["repaired", "Repaired", "Data was lost or flagged in the last 10 s, and all of it was estimated"],
  ["unsynced", "No sync", "STAT said in the last 10 s that its clock had lost sync; its data passes unchanged"],
  ["by_arrival", "By arrival", "Its clock disagrees with the others', so its blocks are placed by arrival (STAT bit 12)"],
  ["suspect", "Suspect", "Data that STAT calls good looked wrong in the last 10 s"],
  ["gaps", "Gaps", "Some data of the last 10 s could not be estimated"],
  ["stood_in", "Stood in", "It is away, and is being estimated from other PMUs"],
  ["waiting", "Waiting", "The source has sent no data yet"],
  ["down", "Down", "No usable data is coming"],
];
const RANK = Object.fromEntries(STATES.map(([name], rank) => [name, rank]));

const worstFirst = (a, b) =>
  RANK[b.state] - RANK[a.state] ||
  a.availability_out_percent - b.availability_out_percent ||
  a.availability_in_percent - b.availability_in_percent ||
  a.row - b.row;

export class Fleet {
  #pmus = [];
  #listed = [];
  #chosen = null;
  #state = null;
  #limit = PAGE_ROWS;
  #isUsersChoice = false;
  #order = new Order(byId("rows"), (pmu) => pmu.key);
  #onChoice;
  #isInUse;

  /** `isInUse` says whether someone is reading the chosen PMU's plots. */
  constructor(onChoice, isInUse) {
    this.#onChoice = onChoice;
    this.#isInUse = isInUse;
    byId("search").addEventListener("keydown", (event) => {
      if (event.key === "Enter" && this.#listed.length) this.choose(this.#listed[0].row);
    });
    byId("search").oninput = () => this.#narrow(this.#state);
    byId("more").onclick = () => {
      this.#limit += 2 * PAGE_ROWS;
      this.#list();
    };
    resize(byId("states"), STATES.length, (k) => {
      const [name, , title] = STATES[k];
      const onclick = () => this.#narrow(this.#state === name ? null : name);
      return Object.assign(element("button", `dot ${name}`), { title, onclick, hidden: true });
    });
  }

  update(pmus, strips) {
    this.#pmus = pmus.map((pmu, row) => ({ ...pmu, row, key: pmuKey(pmu), strip: strips[row] }));
    this.#sort();
    this.#listed = this.#order.of(this.#listed);
    this.#show(this.#toShow());
  }

  choose(row) {
    this.#isUsersChoice = true;
    this.#show(this.#pmus[row]);
  }

  /** Until someone takes an interest, the plots turn to whichever PMU is out. */
  #toShow() {
    const kept = this.#pmus.find((pmu) => pmu.key === this.#chosen?.key);
    const worst = this.#pmus.filter((pmu) => pmu.block !== null).sort(worstFirst)[0];
    if (!kept) {
      // Just after a restart, a source has yet to say what its PMUs are.
      const mayReturn = this.#pmus.some((pmu) => pmu.block === null && pmu.source === this.#chosen?.source);
      return mayReturn ? { ...this.#chosen, stand_in: null } : worst;
    }
    const isOut = (pmu) => RANK[pmu.state] >= RANK.gaps;
    return !this.#isUsersChoice && !this.#isInUse() && isOut(worst) && !isOut(kept) ? worst : kept;
  }

  #show(pmu) {
    this.#chosen = pmu;
    this.#onChoice(pmu);
    this.#map();
    this.#list();
  }

  #narrow(state) {
    this.#state = state;
    this.#limit = PAGE_ROWS;
    this.#sort();
    this.#list();
  }

  #sort() {
    const words = byId("search").value.toLowerCase().trim().split(/\s+/);
    const fits = new Map(this.#pmus.map((pmu) => [pmu, !this.#state || pmu.state === this.#state ? fit(pmu, words) : 0]));
    // A source's address has digits that fit nearly any number, so it counts only if no station does.
    const least = [...fits.values()].some((value) => value > 1) ? 2 : 1;
    const found = this.#pmus.filter((pmu) => fits.get(pmu) >= least);
    this.#listed = found.sort((a, b) => fits.get(b) - fits.get(a) || worstFirst(a, b));
  }

  #map() {
    const make = (row) => Object.assign(element("i"), { onclick: () => this.choose(row) });
    const tiles = resize(byId("map"), this.#pmus.length, make);
    put(byId("map"), null, this.#pmus.length > LARGE_TILES ? "many" : "");
    for (const pmu of this.#pmus) {
      const [tile, title] = [tiles[pmu.row], `${pmuName(pmu)}: ${STATES[RANK[pmu.state]][1]}`];
      put(tile, null, pmu.key === this.#chosen?.key ? `${pmu.state} chosen` : pmu.state);
      if (tile.title !== title) tile.title = title;
    }
  }

  #list() {
    STATES.forEach(([name, word], k) => {
      const [button, number] = [byId("states").children[k], this.#pmus.filter((pmu) => pmu.state === name).length];
      put(button, `${word} ${count(number)}`);
      button.hidden = !number && name !== "healthy" && name !== this.#state;
      button.setAttribute("aria-pressed", name === this.#state);
    });
    const shown = this.#listed.slice(0, this.#limit);
    const rows = resize(byId("rows"), shown.length, (k) => makeRow(() => this.choose(this.#listed[k].row)));
    shown.forEach((pmu, k) => fillRow(rows[k], pmu, pmu.key === this.#chosen?.key));
    byId("no-match").hidden = shown.length > 0;
    byId("more").hidden = shown.length === this.#listed.length;
    put(byId("more"), `Show more (${count(this.#listed.length - shown.length)} not listed)`);
  }
}

/** How well a PMU fits a search: from 4, for its very name or IDCODE, down to 1 for its source and 0 for nothing. */
function fit(pmu, words) {
  const [phrase, station] = [words.join(" "), pmu.station.toLowerCase()];
  if (!phrase || phrase === station || phrase === `${pmu.idcode}`) return 4;
  if (station.includes(phrase)) return 3;
  const own = `${station} ${pmu.idcode ?? ""}`;
  if (words.every((word) => own.includes(word))) return 2;
  return Number(words.every((word) => `${own} ${pmu.source.toLowerCase()}`.includes(word)));
}

function makeRow(onclick) {
  const name = element("span", "", element("bdi"), element("small"));
  const cells = [name, element("span"), element("canvas"), element("span"), element("span")];
  return Object.assign(element("button", "row", ...cells), { onclick });
}

function fillRow(row, pmu, isChosen) {
  const [name, state, strip, before, after] = row.children;
  put(row, null, isChosen ? "row chosen" : "row");
  putWithTitle(name.firstChild, pmuName(pmu));
  put(name.lastChild, `${pmu.idcode ?? ""}`);
  put(state, STATES[RANK[pmu.state]][1], `dot ${pmu.state}`);
  put(before, percent(pmu.availability_in_percent));
  put(after, percent(pmu.availability_out_percent));
  if (strip.dataset.strip === pmu.strip) return;
  strip.dataset.strip = pmu.strip;
  drawStrip(strip, pmu.strip, (mark) => [STATES[mark]?.[0] ?? "rule"], 2);
}

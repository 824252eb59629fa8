// A table that is redrawn every second, and so keeps its rows and touches only the cells that change.

import { element, put, putWithTitle, resize } from "./dom.js";
import { count } from "./format.js";

const PAGE_ROWS = 40;

export class Table {
  #body;
  #more;
  #empty;
  #items = [];
  #limit = PAGE_ROWS;
  #cellsOf;
  #onChoice;

  /**
   * `panel` holds a tbody, a `.more` button and an `.empty` note. `cellsOf` gives an item's cells, each as text or as
   * [text, class]. `onChoice` is told the PMU of a clicked row, for items whose `row` names one.
   */
  constructor(panel, cellsOf, onChoice) {
    this.#body = panel.querySelector("tbody");
    this.#more = panel.querySelector(".more");
    this.#empty = panel.querySelector(".empty");
    this.#cellsOf = cellsOf;
    this.#onChoice = onChoice;
    this.#more.onclick = () => {
      this.#limit += 2 * PAGE_ROWS;
      this.show(this.#items);
    };
  }

  show(items) {
    this.#items = items;
    const rows = resize(this.#body, Math.min(items.length, this.#limit), (k) => this.#makeRow(k));
    [...rows].forEach((row, k) => {
      const cells = this.#cellsOf(items[k]);
      const nodes = resize(row, cells.length, () => element("td"));
      cells.forEach((cell, column) => {
        const [text, className = ""] = [cell].flat();
        putWithTitle(nodes[column], text);
        put(nodes[column], null, className);
      });
      const isLink = Number.isInteger(items[k].row);
      put(row, null, isLink ? "link" : "");
      row.tabIndex = isLink ? 0 : -1;
    });
    this.#empty.hidden = items.length > 0;
    this.#more.hidden = rows.length === items.length;
    put(this.#more, `Show more (${count(items.length - rows.length)} not listed)`);
  }

  #makeRow(k) {
    const onclick = () => Number.isInteger(this.#items[k].row) && this.#onChoice(this.#items[k].row);
    return Object.assign(element("tr"), { onclick, onkeydown: (event) => event.key === "Enter" && onclick() });
  }
}

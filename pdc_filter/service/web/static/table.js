// A table that is redrawn every second, and so keeps its rows and touches only the cells that change.

import { element, put, putWithTitle, resize } from "./dom.js";
import { count } from "./format.js";
import { Order } from "./order.js";

const PAGE_ROWS = 40;

export class Table {
  #body;
  #more;
  #empty;
  #items = [];
  #limit = PAGE_ROWS;
  #cellsOf;
  #onChoice;
  #order;

  /**
   * `panel` holds a tbody, a `.more` button and an `.empty` note. `cellsOf` gives an item's cells, each as text or as
   * [text, class]. `keyOf` tells an item from one second to the next. `onChoice` is told the PMU of a clicked row, for
   * items whose `row` names one.
   */
  constructor(panel, cellsOf, keyOf, onChoice) {
    this.#body = panel.querySelector("tbody");
    this.#more = panel.querySelector(".more");
    this.#empty = panel.querySelector(".empty");
    this.#cellsOf = cellsOf;
    this.#onChoice = onChoice;
    this.#order = new Order(this.#body, keyOf);
    this.#more.onclick = () => {
      this.#limit += 2 * PAGE_ROWS;
      this.show(this.#items);
    };
  }

  show(given) {
    const items = (this.#items = this.#order.of(given));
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
    const row = element("tr");
    // Listeners, since a handler that returns false cancels its event.
    row.addEventListener("click", () => getSelection().isCollapsed && onclick());
    row.addEventListener("keydown", (event) => event.key === "Enter" && onclick());
    return row;
  }
}

// The PMUs that are surely miswired. The panel shows only while there are any.

import { byId } from "./dom.js";
import { Table } from "./table.js";

const cells = (finding) => [finding.station, [finding.kind.replace("_", " "), "dot gaps"], [finding.message, "wraps"]];

export class Wiring {
  #table;

  constructor(onChoice) {
    this.#table = new Table(byId("wiring"), cells, (finding) => `${finding.row} ${finding.message}`, onChoice);
  }

  update(findings) {
    byId("wiring").hidden = findings.length === 0;
    this.#table.show(findings);
  }
}

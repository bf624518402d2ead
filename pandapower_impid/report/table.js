// The table of lines. It shows a page at a time, so a town sorts as quickly as a street.
class LineTable {
  static PAGE = 50;

  constructor(data, onChoose) {
    const dot = (line) => element("i", { className: "dot", style: `background: ${data.statuses[line.status].colour}` });
    const sureness = (line) => (line.probability === undefined ? [] : [" ", quiet(percent(line.probability))]);
    this.columns = [
      { key: "id", title: "Line", show: (line) => [line.id, " ", quiet(line.name)] },
      { key: "type", title: "Likeliest type", show: (line) => [line.type ?? "–"] },
      { key: "status", title: "Status", show: (line) => [dot(line), words(line.status), ...sureness(line)] },
      { key: "metres", title: "Length m", number: true, show: (line) => [line.metres?.toFixed(1) ?? "–"] },
      { key: "r", title: "R mΩ", number: true, show: (line) => [digits(line.r)] },
    ];
    this.scroller = byId("scroller");
    this.body = byId("lines").tBodies[0];
    this.onChoose = onChoose;
    this.rows = [];
    this.order = { column: this.columns[0], sign: 1 };
    for (const column of this.columns) {
      const button = element("button", { type: "button", onclick: () => this.sortBy(column) }, column.title);
      column.head = element("th", { className: column.number ? "number" : "" }, button);
      byId("lines").tHead.rows[0].append(column.head);
    }
    byId("page-back").onclick = () => this.turnTo(this.first - LineTable.PAGE);
    byId("page-on").onclick = () => this.turnTo(this.first + LineTable.PAGE);
    this.scroller.addEventListener("keydown", (event) => this.step(event));
  }

  show(lines) {
    const { column, sign } = this.order;
    const collator = new Intl.Collator("en", { numeric: true });
    const compare = column.number ? (a, b) => a - b : collator.compare;
    const missing = (value) => value === undefined;
    this.rows = [...lines].sort((first, second) => {
      const [a, b] = [first[column.key], second[column.key]];
      return missing(a) || missing(b) ? missing(a) - missing(b) : sign * compare(a, b);
    });
    for (const { head } of this.columns) head.removeAttribute("aria-sort");
    column.head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    this.turnTo(0);
  }

  sortBy(column) {
    this.order = { column, sign: column === this.order.column ? -this.order.sign : 1 };
    this.show(this.rows);
  }

  mark(line) {
    this.chosen = line;
    const [at, top] = [this.rows.indexOf(line), this.scroller.scrollTop];
    this.turnTo(at - (at % LineTable.PAGE));
    const { offsetTop, offsetHeight } = this.body.querySelector(".chosen");
    const lowest = offsetTop + offsetHeight - this.scroller.clientHeight;
    this.scroller.scrollTop = Math.min(Math.max(top, lowest), offsetTop - this.body.offsetTop);
  }

  step(event) {
    const by = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const line = by && this.rows[this.rows.indexOf(this.chosen) + by];
    if (!line) return;
    event.preventDefault();
    this.onChoose(line);
  }

  turnTo(first) {
    this.first = first;
    const shown = this.rows.slice(first, first + LineTable.PAGE);
    const last = first + shown.length;
    this.body.replaceChildren(...shown.map((line) => this.row(line)));
    this.scroller.scrollTop = 0;
    byId("count").textContent = last ? `${first + 1}–${last} of ${this.rows.length.toLocaleString("en")}` : "none";
    byId("page-back").disabled = first === 0;
    byId("page-on").disabled = last === this.rows.length;
  }

  row(line) {
    const cells = this.columns.map((column) => element("td", { className: column.number ? "number" : "" }, ...column.show(line)));
    const row = element("tr", { className: line === this.chosen ? "chosen" : "", onclick: () => this.onChoose(line) }, ...cells);
    row.dataset.line = line.id;
    return row;
  }
}

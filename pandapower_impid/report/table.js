// The table of lines. Only the rows in view exist, so a town scrolls and sorts as quickly as a street.
class LineTable {
  static ROW_PIXELS = 32;

  constructor(data, onChoose) {
    const dot = (line) => element("i", { className: "dot", style: `background: ${data.statusColours[line.status]}` });
    this.columns = [
      { key: "id", title: "Line", width: 18, show: (line) => [line.id, " ", quiet(line.name)] },
      { key: "type", title: "Likeliest type", width: 21, show: (line) => [line.type || "–"] },
      { key: "probability", title: "Probability", width: 16, number: true, show: (line) => [percent(line.probability)] },
      { key: "status", title: "Status", width: 19, show: (line) => [dot(line), words(line.status)] },
      { key: "metres", title: "Length m", width: 15, number: true, show: (line) => [line.metres?.toFixed(1) ?? "–"] },
      { key: "r", title: "R mΩ", width: 11, number: true, show: (line) => [digits(line.r)] },
    ];
    this.scroller = byId("scroller");
    this.body = byId("lines").tBodies[0];
    this.onChoose = onChoose;
    this.rows = [];
    this.order = { column: this.columns[0], sign: 1 };
    for (const column of this.columns) {
      const button = element("button", { type: "button", onclick: () => this.sortBy(column) }, column.title);
      column.head = element("th", { className: column.number ? "number" : "", style: `width: ${column.width}%` }, button);
      byId("lines").tHead.rows[0].append(column.head);
    }
    this.scroller.addEventListener("scroll", () => this.draw());
    this.scroller.addEventListener("keydown", (event) => this.step(event));
    new ResizeObserver(() => this.draw()).observe(this.scroller);
  }

  show(lines) {
    const { column, sign } = this.order;
    const collator = new Intl.Collator("en", { numeric: true });
    const compare = column.number ? (a, b) => a - b : collator.compare;
    const missing = (value) => value === null || value === "";
    this.rows = [...lines].sort((first, second) => {
      const [a, b] = [first[column.key], second[column.key]];
      return missing(a) || missing(b) ? missing(a) - missing(b) : sign * compare(a, b);
    });
    for (const { head } of this.columns) head.removeAttribute("aria-sort");
    column.head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    this.scroller.scrollTop = 0;
    this.draw();
  }

  sortBy(column) {
    this.order = { column, sign: column === this.order.column ? -this.order.sign : 1 };
    this.show(this.rows);
  }

  mark(line) {
    this.chosen = line;
    const top = this.rows.indexOf(line) * LineTable.ROW_PIXELS;
    const lowest = top + 2 * LineTable.ROW_PIXELS - this.scroller.clientHeight;
    this.scroller.scrollTop = Math.min(Math.max(this.scroller.scrollTop, lowest), top);
    this.draw();
  }

  step(event) {
    const by = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const line = by && this.rows[this.rows.indexOf(this.chosen) + by];
    if (!line) return;
    event.preventDefault();
    this.onChoose(line);
  }

  draw() {
    const pixels = LineTable.ROW_PIXELS;
    const first = Math.max(Math.floor(this.scroller.scrollTop / pixels) - 10, 0);
    const shown = this.rows.slice(first, first + Math.ceil(this.scroller.clientHeight / pixels) + 20);
    const gap = (rows) => element("tr", { style: `height: ${Math.max(rows, 0) * pixels}px` });
    this.body.replaceChildren(gap(first), ...shown.map((line) => this.row(line)), gap(this.rows.length - first - shown.length));
  }

  row(line) {
    const cells = this.columns.map((column) => element("td", { className: column.number ? "number" : "" }, ...column.show(line)));
    for (const cell of cells) cell.title = cell.textContent;
    const row = element("tr", { className: line === this.chosen ? "chosen" : "", onclick: () => this.onChoose(line) }, ...cells);
    row.dataset.line = line.id;
    return row;
  }
}

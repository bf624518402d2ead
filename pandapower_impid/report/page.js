// Ties the map, the table and the rest of the page together. Users' text only ever becomes text nodes.
const data = JSON.parse(byId("data").textContent);
const map = new LineMap(data, choose);
const table = new LineTable(data, (line) => {
  choose(line);
  map.frame([line]);
});
let subset = null;

function byId(id) {
  return document.getElementById(id);
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function quiet(text) {
  return element("span", { className: "quiet" }, text);
}

function words(code) {
  return code.replaceAll("_", " ");
}

function digits(value) {
  return value === null ? "–" : value >= 100 ? value.toFixed(0) : value.toPrecision(3);
}

// A probability is counted from samples, which cannot tell the last fraction of a per cent
function percent(share) {
  if (share === null) return "–";
  return `${share > 0.99 ? ">99" : share < 0.01 ? "<1" : Math.round(100 * share)}\u00a0%`;
}

function colourBy(by) {
  map.colour(by);
  for (const button of document.querySelectorAll("[data-by]")) button.setAttribute("aria-pressed", button.dataset.by === by);
  const item = (mark, ...text) => element("li", {}, element("i", mark), ...text);
  const items = data.legends[by].entries.map((entry, number) => {
    const count = data.lines.filter((line) => line.entry[by] === number).length;
    return item({ style: `color: ${entry.colour}; border-top-width: ${Math.round(1.2 * entry.width)}px` }, `${entry.label} `, quiet(`(${count})`));
  });
  if (by === "type" && data.lines.some((line) => line.status === "ambiguous")) items.push(item({ className: "unsure" }, "not certain"));
  items.push(item({ className: "meter" }, "meter"), item({ className: "station" }, "station"));
  const hidden = data.lines.length - map.lines.length;
  if (hidden) items.push(element("li", {}, quiet(`not drawn: ${hidden} without geodata`)));
  byId("legend").replaceChildren(element("li", {}, element("b", {}, data.legends[by].title)), ...items);
}

function filter() {
  const terms = byId("search").value.toLowerCase().split(/\s+/);
  const lines = (subset ?? data.lines).filter((line) => {
    const text = [line.id, line.name, line.type, words(line.status), line.reason].join(" ").toLowerCase();
    return terms.every((term) => text.includes(term));
  });
  table.show(lines);
  map.fadeAllBut(lines);
  byId("count").textContent = `${lines.length.toLocaleString("en")} of ${data.lines.length.toLocaleString("en")}`;
}

function restrict(lines, label = "") {
  subset = lines;
  byId("search").value = "";
  Object.assign(byId("subset"), { hidden: !lines, textContent: label });
  filter();
}

function choose(line) {
  if (!table.rows.includes(line)) restrict(null);
  table.mark(line);
  map.mark(line);
  const where = quiet(` bus ${line.from} to ${line.to}, ${digits(line.metres)} m`);
  const heading = element("h3", {}, `Line ${line.id} ${line.name}`, where);
  byId("detail").replaceChildren(heading, element("div", { className: "halves" }, facts(line), candidates(line)));
}

function facts(line) {
  const range = (part) => `${part.toUpperCase()} ${digits(line[part])} mΩ (${digits(line[`${part}Low`])} to ${digits(line[`${part}High`])})`;
  const rows = [`Status: ${words(line.status)}${line.reason ? ` (${line.reason})` : ""}`];
  if (line.r !== null) rows.push(range("r"), range("x"));
  const verdict = line.recordProbability === null || line.status === "unobserved" ? "not tested" : percent(line.recordProbability);
  if (line.record) rows.push(`Recorded: ${line.record}, ${verdict}`);
  return element("ul", {}, ...rows.map((text) => element("li", {}, text)));
}

function candidates(line) {
  const row = ([name, share]) => {
    const bar = element("i", { style: `--share: ${100 * share}%` });
    return element("li", { className: "candidate" }, name, bar, element("span", { className: "number" }, percent(share)));
  };
  return element("ul", {}, ...line.candidates.map(row));
}

function reveal({ lines, label }) {
  const ids = new Set(lines.split(" "));
  const named = data.lines.filter((line) => ids.has(line.id));
  if (named.length === 1) choose(named[0]);
  else restrict(named, label);
  map.frame(named);
  byId("explorer").scrollIntoView();
}

for (const button of document.querySelectorAll("[data-by]")) button.onclick = () => colourBy(button.dataset.by);
for (const button of document.querySelectorAll("[data-lines]")) button.onclick = () => reveal(button.dataset);
byId("search").oninput = filter;
byId("subset").onclick = () => restrict(null);
byId("zoom-in").onclick = () => map.zoom(2);
byId("zoom-out").onclick = () => map.zoom(0.5);
byId("zoom-all").onclick = () => map.frame(map.lines);
colourBy("type");
filter();

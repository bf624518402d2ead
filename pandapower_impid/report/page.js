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
  return value === undefined ? "–" : value >= 100 ? value.toFixed(0) : value.toPrecision(3);
}

// Samples cannot tell the last fraction of a per cent, and only what is identified shows as 95 %
function percent(share) {
  const rounded = Math.min(Math.round(100 * share), share < 0.95 ? 94 : 99);
  return `${share > 0.99 ? ">99" : share < 0.01 ? "<1" : rounded}\u00a0%`;
}

function title(line) {
  return line.name || `Line ${line.id}`;
}

function colourBy(by) {
  map.colour(by);
  for (const button of document.querySelectorAll("[data-by]")) button.setAttribute("aria-pressed", button.dataset.by === by);
  const item = (mark, ...text) => element("li", {}, element("i", mark), ...text);
  const items = data.legends[by].entries.map((entry, number) => {
    const count = data.lines.filter((line) => line.entry[by] === number).length;
    return item({ style: `color: ${entry.colour}; border-top-width: ${Math.round(1.2 * entry.width)}px` }, `${entry.label} `, quiet(`(${count})`));
  });
  if (by === "type" && data.lines.some((line) => UNSURE.includes(line.status))) items.push(item({ className: "unsure" }, "not certain"));
  items.push(item({ className: "meter" }, "meter"), item({ className: "root" }, "station"));
  const hidden = data.lines.length - map.lines.length;
  if (hidden) items.push(element("li", {}, quiet(`not drawn: ${hidden} without geodata`)));
  byId("legend").replaceChildren(element("li", {}, element("b", {}, data.legends[by].title)), ...items);
}

function filter() {
  const terms = byId("search").value.toLowerCase().split(/\s+/);
  const station = byId("station")?.value;
  const lines = (subset ?? data.lines).filter((line) => {
    if ((station && line.station !== station) || (byId("doubted")?.checked && !line.doubted)) return false;
    const text = [line.id, line.name, line.outgoing, line.type, words(line.status), line.reason].join(" ").toLowerCase();
    return terms.every((term) => text.includes(term));
  });
  table.show(lines);
  map.fadeAllBut(lines);
}

// Lifts the filters of the table, but for the station, and keeps it to these lines
function restrict(lines, label = "") {
  subset = lines;
  byId("search").value = "";
  if (byId("doubted")) byId("doubted").checked = false;
  Object.assign(byId("subset"), { hidden: !lines, textContent: label });
  filter();
}

// Hides all that belongs to other stations. Of a long list, only the first rows show.
function showStation(station) {
  if (byId("station")) byId("station").value = station;
  const belongs = ({ dataset }) => !station || !dataset.stations || dataset.stations.split(" ").includes(station);
  for (const item of document.querySelectorAll("[data-stations]")) item.hidden = !belongs(item);
  for (const list of document.querySelectorAll("[data-first]")) shorten(list);
  for (const group of document.querySelectorAll(".finding[data-first]")) group.hidden = !group.querySelector("p:not([hidden])");
  for (const section of document.querySelectorAll("section")) {
    const items = [...section.querySelectorAll("[data-stations]")];
    section.classList.toggle("empty", items.length > 0 && items.every((item) => item.hidden));
  }
  restrict(null);
  map.frame(station ? table.rows : map.lines);
}

function shorten(list) {
  list.querySelector(".more")?.remove();
  const rest = [...list.querySelectorAll("[data-stations]:not([hidden])")].slice(list.dataset.first);
  for (const item of rest) item.hidden = true;
  if (!rest.length || "only" in list.dataset) return;
  const more = element("button", { type: "button", className: "link more" }, `Show ${rest.length} more`);
  more.onclick = () => {
    for (const item of rest) item.hidden = false;
    more.remove();
  };
  list.append(more);
}

function choose(line) {
  if (!table.rows.includes(line)) restrict(null);
  if (!table.rows.includes(line)) showStation("");
  table.mark(line);
  map.mark(line);
  const length = line.metres === undefined ? "length unknown" : `${digits(line.metres)} m`;
  const where = quiet(` ${line.name ? `line ${line.id}, ` : ""}${line.from} to ${line.to}, ${length}`);
  byId("detail").replaceChildren(element("h3", {}, title(line), where), element("div", { className: "halves" }, facts(line), candidates(line)));
}

function facts(line) {
  const range = (part) => `${part.toUpperCase()} ${digits(line[part])} mΩ (${digits(line[`${part}Low`])} to ${digits(line[`${part}High`])})`;
  const rows = [data.statuses[line.status].meaning + (line.reason && line.status !== "assumed" ? ` Reason: ${line.reason}.` : "")];
  if (line.r !== undefined) rows.push(range("r"), range("x"));
  if (line.fromStation !== undefined) rows.push(`From the station to its far end: ${digits(line.fromStation)} mΩ`);
  const tested = line.recordProbability !== undefined;
  const verdict = (tested ? percent(line.recordProbability) : "not tested") + (line.doubted ? ", doubted" : "");
  if (line.record || tested) rows.push(`Recorded ${line.record ? `as ${line.record}` : "resistance"}: ${verdict}`);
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
  const station = byId("station")?.value;
  const named = data.lines.filter((line) => ids.has(line.id) && (!station || line.station === station));
  if (named.length === 1) choose(named[0]);
  else restrict(named, label);
  map.frame(named);
  byId("explorer").scrollIntoView();
}

for (const button of document.querySelectorAll("[data-by]")) button.onclick = () => colourBy(button.dataset.by);
for (const button of document.querySelectorAll("[data-lines]")) button.onclick = () => reveal(button.dataset);
byId("search").oninput = filter;
byId("doubted")?.addEventListener("change", filter);
byId("station")?.addEventListener("change", (event) => showStation(event.target.value));
byId("subset").onclick = () => restrict(null);
byId("zoom-in").onclick = () => map.zoom(2);
byId("zoom-out").onclick = () => map.zoom(0.5);
byId("zoom-all").onclick = () => map.frame(map.lines);
// On a narrow screen a row is a list, and each cell needs its heading
for (const cell of document.querySelectorAll(".stacks td")) cell.dataset.heading = cell.closest("table").rows[0].cells[cell.cellIndex].textContent;
colourBy(byId("doubted") ? "record" : data.typesTrusted ? "type" : "impedance");
showStation("");

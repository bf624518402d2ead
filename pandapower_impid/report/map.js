const UNSURE = ["ambiguous", "assumed"];

// The map. Its view is a centre and a number of map units per pixel.
class LineMap {
  constructor(data, onChoose) {
    this.data = data;
    this.svg = byId("map");
    this.lines = data.lines.filter((line) => line.route);
    this.paths = new Map(this.lines.map((line) => [line, document.createElementNS(this.svg.namespaceURI, "path")]));
    for (const [line, path] of this.paths) path.setAttribute("d", `M${line.route}`);
    const dots = (points) => points.map((point) => `M${point}h0`).join("");
    for (const id of ["meter-rims", "meter-dots"]) byId(id).setAttribute("d", dots(data.meters));
    byId("stations").setAttribute("d", dots(data.stations));
    this.frame(this.lines);
    new ResizeObserver(() => (this.framed ? this.frame(this.framed) : this.draw())).observe(this.svg.parentNode);
    this.listen(onChoose);
  }

  colour(by) {
    const { entries } = this.data.legends[by];
    for (const [line, path] of this.paths) {
      const entry = entries[line.entry[by]];
      path.setAttribute("stroke", entry.colour);
      path.style.setProperty("--width", entry.width);
      path.classList.toggle("unsure", by === "type" && UNSURE.includes(line.status));
    }
    const firstEntryLast = [...this.lines].sort((a, b) => b.entry[by] - a.entry[by]);
    for (const line of firstEntryLast) byId("routes").append(this.paths.get(line));
  }

  fadeAllBut(lines) {
    const kept = new Set(lines);
    for (const [line, path] of this.paths) path.classList.toggle("faded", !kept.has(line));
    // A few lines among many would be lost, above all grey ones
    const few = kept.size < Math.min(this.lines.length / 4, 100) ? lines.filter((line) => line.route) : [];
    byId("glow").setAttribute("d", few.map((line) => `M${line.route}`).join(""));
  }

  mark(line) {
    byId("halo").setAttribute("d", line.route ? `M${line.route}` : "");
  }

  // Shows these lines with some of their surroundings
  frame(lines) {
    const box = bounds(lines);
    if (!box) return;
    const { width, height } = this.svg.getBoundingClientRect();
    const fitting = (b) => Math.max(b.width / Math.max(width - 60, 1), b.height / Math.max(height - 60, 1), 1e-3);
    this.widest = fitting(bounds(this.lines));
    const surroundings = this.widest * Math.min(0.5, 3 / Math.sqrt(this.lines.length));
    this.view = { x: box.x, y: box.y, scale: Math.min(Math.max(1.3 * fitting(box), surroundings), this.widest) };
    this.framed = lines;
    this.draw();
  }

  // Keeps the point `about` where it is
  zoom(factor, about = this.view) {
    const { x, y, scale } = this.view;
    const ratio = Math.min(Math.max(scale / factor, this.widest / 2000), 2 * this.widest) / scale;
    this.moveTo(about.x + (x - about.x) * ratio, about.y + (y - about.y) * ratio, scale * ratio);
  }

  moveTo(x, y, scale) {
    this.view = { x, y, scale };
    this.framed = null;
    this.draw();
  }

  draw() {
    const { x, y, scale } = this.view;
    const { width, height } = this.svg.getBoundingClientRect();
    this.svg.setAttribute("viewBox", [x - (scale * width) / 2, y - (scale * height) / 2, scale * width, scale * height]);
    // Lines are thinner while many are in view; in steps, since each change restyles them all
    const crowd = (this.lines.length / 300) * (scale / this.widest) ** 2;
    this.svg.style.setProperty("--zoom", crowd > 4 ? 0.45 : crowd > 1 ? 0.7 : 1);
    this.drawScale();
  }

  drawScale() {
    const label = byId("scale");
    if (!this.data.metresPerUnit) {
      label.textContent = this.data.schematic ? "Drawn as a tree: the net has no geodata" : "";
      return;
    }
    const perPixel = this.view.scale * this.data.metresPerUnit;
    const decade = 10 ** Math.floor(Math.log10(120 * perPixel));
    const metres = decade * [5, 2, 1].find((step) => step === 1 || step * decade <= 120 * perPixel);
    label.textContent = metres >= 1000 ? `${metres / 1000} km` : `${+metres.toPrecision(1)} m`;
    label.style.width = `${metres / perPixel}px`;
    label.className = "ruler";
  }

  pointAt({ clientX, clientY }) {
    return new DOMPoint(clientX, clientY).matrixTransform(this.svg.getScreenCTM().inverse());
  }

  // Thin lines are hard to hit, so the nearest within a fingertip counts
  lineAt(event) {
    const point = this.pointAt(event);
    let nearest = null;
    let least = 12 * this.view.scale;
    for (const line of this.lines) {
      const distance = distanceTo(line.route, point);
      if (distance < least) [nearest, least] = [line, distance];
    }
    return nearest;
  }

  listen(onChoose) {
    const pointers = new Map();
    let travelled = 0;
    const on = (name, handler) => this.svg.addEventListener(name, handler, { passive: false });
    on("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), this.pointAt(event));
    });
    on("pointerdown", (event) => {
      pointers.set(event.pointerId, event);
      travelled = 0;
      this.svg.setPointerCapture(event.pointerId);
    });
    on("pointermove", (event) => {
      const before = pointers.get(event.pointerId);
      this.showTip(before ? null : this.lineAt(event), event);
      if (!before) return;
      pointers.set(event.pointerId, event);
      travelled += pixelsBetween(before, event);
      this.drag(before, event, [...pointers.values()].find((other) => other !== event));
    });
    for (const name of ["pointerup", "pointercancel"]) on(name, (event) => pointers.delete(event.pointerId));
    on("pointerleave", () => this.showTip(null));
    on("click", (event) => {
      const line = travelled < 5 && this.lineAt(event);
      if (line) onChoose(line);
    });
  }

  // With a second finger down, a drag is a pinch
  drag(before, now, other) {
    if (other) return this.zoom(pixelsBetween(now, other) / (pixelsBetween(before, other) || 1), this.pointAt(other));
    const { x, y, scale } = this.view;
    this.moveTo(x - (now.clientX - before.clientX) * scale, y - (now.clientY - before.clientY) * scale, scale);
  }

  showTip(line, event) {
    const tip = byId("tip");
    tip.hidden = !line;
    this.svg.style.cursor = line ? "pointer" : "";
    if (!line) return;
    const sureness = line.probability === undefined ? words(line.status) : percent(line.probability);
    tip.textContent = `${title(line)}: ${line.type ? `${line.type}, ` : ""}${sureness}`;
    const stage = this.svg.getBoundingClientRect();
    tip.style.left = `${Math.max(Math.min(event.clientX - stage.left + 14, stage.width - tip.offsetWidth - 4), 0)}px`;
    tip.style.top = `${Math.max(event.clientY - stage.top - 34, 4)}px`;
  }
}

// The centre and size of the box around some lines, or null if none of them is drawn
function bounds(lines) {
  const low = [Infinity, Infinity];
  const high = [-Infinity, -Infinity];
  for (const line of lines) {
    line.route?.forEach((value, at) => {
      low[at % 2] = Math.min(low[at % 2], value);
      high[at % 2] = Math.max(high[at % 2], value);
    });
  }
  if (low[0] > high[0]) return null;
  return { x: (low[0] + high[0]) / 2, y: (low[1] + high[1]) / 2, width: high[0] - low[0], height: high[1] - low[1] };
}

function distanceTo(route, { x, y }) {
  let least = Infinity;
  for (let at = 2; at < route.length; at += 2) {
    const [dx, dy] = [route[at] - route[at - 2], route[at + 1] - route[at - 1]];
    const [px, py] = [x - route[at - 2], y - route[at - 1]];
    const along = Math.min(Math.max((px * dx + py * dy) / (dx * dx + dy * dy || 1), 0), 1);
    least = Math.min(least, Math.hypot(px - along * dx, py - along * dy));
  }
  return least;
}

function pixelsBetween(a, b) {
  return Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
}

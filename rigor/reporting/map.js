// The interactive map. Its data comes from DomainMap.payload, and reaches the page only as text.
// A "position" is a part of an axis's range, from 0 to 1.
"use strict";

const MARGIN = { left: 84, right: 22, top: 10, bottom: 44 };
const INK = "#1c2128";
const MUTED = "#57606a";
const CUT_PARTS = ["safe, on this side of a cut", "undecided, within a cut", "unsafe, on this side of a cut"];
// A cut box of at most so many pixels each way takes its worst colour.
const SMALLEST_CUT = 4;
const SMALLEST_DRAG = 6;
const NARROWEST_VIEW = 1e-12;

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function unpack(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const valueAt = (axis, at) => axis.values[0] * (1 - at) + axis.values.at(-1) * at;
const tidy = (value) => String(Number(value.toPrecision(15)));
const lowOf = (axis, box) => axis.positions[axis.low[box]];
const highOf = (axis, box) => axis.positions[axis.high[box]];
// A position in a box's own coordinate, which runs from -1 to 1.
const ownOf = (axis, box, at) => (2 * (at - lowOf(axis, box))) / (highOf(axis, box) - lowOf(axis, box)) - 1;
const meets = (axis, box, at) => lowOf(axis, box) <= at && at <= highOf(axis, box);

// Up to about `count` round values, as [part of the way from low to high, label].
function ticks(low, high, count) {
  const width = high - low;
  const resolved = width > 1e-14 * Math.max(Math.abs(low), Math.abs(high));
  if (!(resolved && width > 1e-300 && width < 1e300)) return [[0.5, "≈" + tidy(low)]];
  const power = 10 ** Math.floor(Math.log10(width / count));
  const step = power * ([1, 2, 5].find((k) => width / (k * power) <= count) ?? 10);
  const found = [];
  for (let k = Math.ceil(low / step - 1e-9); k <= high / step + 1e-9; k++) {
    found.push([(k * step - low) / width, tidy(k * step)]);
  }
  return found;
}

// A decimal with so many digits that is at least the value, or at most it for the direction -1.
function outward(value, digits, direction) {
  const [mantissa, exponent] = Math.abs(value).toExponential(99).replace(".", "").split("e");
  const away = value * direction > 0 && /[1-9]/.test(mantissa.slice(digits));
  const rounded = BigInt(mantissa.slice(0, digits)) + BigInt(away);
  const text = `${value < 0 ? "-" : ""}${rounded}e${exponent - digits + 1}`;
  // Up to 15 digits survive a float, which prints more plainly.
  return digits <= 15 && Math.abs(exponent) < 300 ? String(Number(text)) : text;
}

function boundText([low, high]) {
  if (low === null) return high === null ? "unknown" : `≤ ${outward(high, 6, 1)}`;
  if (high === null) return `≥ ${outward(low, 6, -1)}`;
  const size = Math.max(Math.abs(low), Math.abs(high));
  const digits = clamp(2 + Math.ceil(Math.log10(size / (high - low))) || 6, 6, 15);
  return `[${outward(low, digits, -1)}, ${outward(high, digits, 1)}]`;
}

// The corners of the part of the square [-1, 1]^2 on which `height` is at least 0.
function partOfSquare(height) {
  const square = [[-1, -1], [1, -1], [1, 1], [-1, 1]];
  return square.flatMap((from, i) => {
    const to = square[(i + 1) % 4], a = height(from), b = height(to);
    const crossing = from.map((part, side) => part + (a / (a - b)) * (to[side] - part));
    return [...(a >= 0 ? [from] : []), ...(a >= 0 !== b >= 0 ? [crossing] : [])];
  });
}

class MapViewer {
  constructor(figure, data) {
    this.figure = figure;
    this.data = data;
    this.canvas = figure.querySelector("canvas");
    this.tooltip = figure.querySelector(".tooltip");
    this.resetButton = figure.querySelector("button");
    this.layer = data.layers[0];
    // The axes drawn across and up; fewer than two for a line or a point.
    this.shown = data.shown;
    // For each other axis, the position of its slice, or null for the worst case over it.
    this.slices = data.slices;
    this.view = [[0, 1], [0, 1]];
    // By box. Its middle begins at the first level, and its unsafe side at the second.
    this.cuts = new Map(data.cuts.map(([box, safe, unsafe, ...normal], row) =>
      [box, { row, levels: [safe, unsafe], normal }]));
    // Points on the plot are [across, up], as parts of its width and height.
    this.pointer = null;
    this.dragStart = null;

    figure.classList.add("ready");
    figure.classList.toggle("flat", this.shown.length < 2);
    this.buildControls();
    this.listen();
    this.draw();
    const redraw = () => this.drawnSize === this.size() || this.draw();
    new ResizeObserver(redraw).observe(this.canvas);
  }

  size() {
    return [this.canvas.clientWidth, this.canvas.clientHeight, devicePixelRatio].join();
  }

  buildControls() {
    const { axes, layers } = this.data;
    const rows = [];
    const row = (label, input) => element("label", {}, element("span", {}, label), input);
    const choice = (label, names, selected, choose) => {
      const select = element("select", {}, ...names.map((name) => new Option(name)));
      select.selectedIndex = selected;
      select.onchange = () => {
        choose(select.selectedIndex);
        this.buildControls();
        this.draw();
        // The controls are new elements, so the keyboard's place has to be restored.
        this.figure.querySelectorAll("select")[place].focus({ preventScroll: true });
      };
      const place = rows.filter((r) => r.querySelector("select")).length;
      rows.push(row(label, select));
    };
    if (layers.length > 1) {
      const names = layers.map((layer) => layer.name);
      choice("Colour", names, layers.indexOf(this.layer), (i) => (this.layer = layers[i]));
    }
    if (axes.length > 2) {
      const names = axes.map((axis) => axis.name);
      ["Across", "Up"].forEach((label, side) =>
        choice(label, names, this.shown[side], (axis) => this.showAxis(side, axis)));
    }
    axes.forEach((axis, i) => {
      if (this.shown.includes(i)) return;
      const sliced = this.slices[i] !== null;
      choice(axis.name, ["worst case", "slice"], +sliced, (on) => (this.slices[i] = on ? 0.5 : null));
      if (sliced) rows.push(this.slider(i));
    });
    this.figure.querySelector(".controls").replaceChildren(...rows);
    this.buildLegend();
  }

  slider(index) {
    const axis = this.data.axes[index];
    const readout = element("output");
    const input = element("input", { type: "range", min: 0, max: 1, step: 0.001 });
    const show = () => (readout.value = `= ${+valueAt(axis, this.slices[index]).toPrecision(10)}`);
    input.value = this.slices[index];
    input.ariaLabel = `Slice of ${axis.name}`;
    input.oninput = () => {
      this.slices[index] = input.valueAsNumber;
      show();
      this.draw();
    };
    show();
    return element("label", {}, readout, input);
  }

  buildLegend() {
    const entries = this.layer.legend.map(([, colour, label]) => {
      const swatch = element("i", { className: "swatch" });
      swatch.style.background = colour;
      return element("div", {}, swatch, label);
    });
    if (this.data.marker && this.shown.length) {
      entries.push(element("div", {}, element("i", { className: "ring" }), this.data.marker[0]));
    }
    this.figure.querySelector(".legend").replaceChildren(
      element("p", {}, element("b", {}, this.layer.name)),
      element("p", { className: "note" }, this.layer.caption),
      ...entries,
      element("p", { className: "note" }, this.viewText()));
  }

  viewText() {
    const hidden = this.slices.filter((_, i) => !this.shown.includes(i));
    if (!hidden.length) return "";
    if (hidden.every((at) => at === null)) return "Each point has the worst colour that any values of the other axes give it.";
    return "This is a slice through the domain, so it does not show every start.";
  }

  showAxis(side, axis) {
    if (this.shown[1 - side] === axis) this.shown[1 - side] = this.shown[side];
    this.shown[side] = axis;
    this.slices[axis] = null;
    this.view = [[0, 1], [0, 1]];
  }

  listen() {
    const { canvas } = this;
    const pointOf = (event) => {
      const { left, top, width, height } = this.frame;
      const corner = canvas.getBoundingClientRect();
      const x = event.clientX - corner.left, y = event.clientY - corner.top;
      return [(x - left) / width, 1 - (y - top) / height];
    };
    const inside = (point) => point.every((part) => part >= 0 && part <= 1);
    const confined = (point) => point.map((part) => clamp(part, 0, 1));
    canvas.onpointerdown = (event) => {
      if (event.button !== 0 || !inside(pointOf(event))) return;
      canvas.setPointerCapture(event.pointerId);
      this.dragStart = this.pointer = pointOf(event);
    };
    canvas.onpointermove = (event) => {
      const point = pointOf(event);
      this.pointAt(this.dragStart || inside(point) ? confined(point) : null);
    };
    canvas.onpointerup = () => {
      const start = this.dragStart;
      this.dragStart = null;
      if (start && this.pointer) this.zoom(start, this.pointer);
    };
    canvas.onpointercancel = canvas.onblur = () => {
      this.dragStart = null;
      this.pointAt(null);
    };
    // A finger leaves as soon as it has tapped, and the details should stay.
    canvas.onpointerleave = (event) => event.pointerType === "touch" || this.pointAt(null);
    canvas.onkeydown = (event) => {
      const moves = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };
      const move = moves[event.key];
      if (!move) return;
      event.preventDefault();
      this.pointAt(confined((this.pointer ?? [0.5, 0.5]).map((part, i) => part + move[i] / 100)));
    };
    canvas.ondblclick = this.resetButton.onclick = () => {
      this.view = [[0, 1], [0, 1]];
      this.draw();
    };
  }

  positionOf(side, part) {
    const [low, high] = this.view[side];
    return low + part * (high - low);
  }

  zoom(from, to) {
    const size = [this.frame.width, this.frame.height];
    this.shown.forEach((_, side) => {
      const ends = [from[side], to[side]].sort((a, b) => a - b);
      const [low, high] = ends.map((part) => this.positionOf(side, part));
      const dragged = (ends[1] - ends[0]) * size[side] >= SMALLEST_DRAG;
      if (dragged && high - low >= NARROWEST_VIEW) this.view[side] = [low, high];
    });
    this.draw();
  }

  // The canvas point of a point on the plot.
  place([across, up]) {
    const { left, top, width, height } = this.frame;
    return [left + across * width, top + (1 - up) * height];
  }

  partOf(side, position) {
    const [low, high] = this.view[side];
    return (position - low) / (high - low);
  }

  // A box's [x, y, width, height] in device pixels, at least one each way; null if out of view.
  pixelsOf(box) {
    const from = [0, 0], to = [1, 1];
    for (let side = 0; side < this.shown.length; side++) {
      const axis = this.data.axes[this.shown[side]];
      from[side] = Math.max(0, this.partOf(side, lowOf(axis, box)));
      to[side] = Math.min(1, this.partOf(side, highOf(axis, box)));
      if (from[side] > to[side]) return null;
    }
    const pixel = (point) => this.place(point).map((v) => Math.round(v * devicePixelRatio));
    const [left, bottom] = pixel(from), [right, top] = pixel(to);
    return [left, top, Math.max(1, right - left), Math.max(1, bottom - top)];
  }

  // A cut's sum at a point of its box's own square, and at its worst over the axes not sliced.
  sumAt(box, point) {
    return this.cuts.get(box).normal.reduce((sum, entry, i) => {
      const side = this.shown.indexOf(i);
      if (side >= 0) return sum + entry * point[side];
      const own = this.slices[i] === null ? NaN : ownOf(this.data.axes[i], box, this.slices[i]);
      return sum + (Number.isFinite(own) ? entry * own : Math.abs(entry));
    }, 0);
  }

  // Fills a cut box from one of its levels on. `fillBox` fills all of it, which is much quicker.
  fillSide(pen, box, level, fillBox) {
    const pixels = this.pixelsOf(box);
    const corners = pixels ? partOfSquare((point) => this.sumAt(box, point) - level) : [];
    if (!corners.length) return;
    const whole = corners.length === 4 && corners.flat().every((own) => Math.abs(own) === 1);
    if (whole || Math.max(pixels[2], pixels[3]) <= SMALLEST_CUT) return fillBox(box);
    pen.beginPath();
    for (const corner of corners) {
      const point = corner.map((own, side) => {
        const axis = this.data.axes[this.shown[side]], part = (own + 1) / 2;
        return axis ? this.partOf(side, lowOf(axis, box) * (1 - part) + highOf(axis, box) * part) : part;
      });
      pen.lineTo(...this.place(point).map((v) => v * devicePixelRatio));
    }
    pen.closePath();
    pen.fill();
    // It hides the seams between neighbours, and keeps slivers in sight.
    pen.stroke();
  }

  draw() {
    const { canvas, data } = this;
    const width = canvas.clientWidth, height = canvas.clientHeight;
    this.frame = {
      left: MARGIN.left,
      top: MARGIN.top,
      width: width - MARGIN.left - MARGIN.right,
      height: height - MARGIN.top - MARGIN.bottom,
    };
    this.drawnSize = this.size();
    if (this.frame.width <= 0) return;
    canvas.width = Math.round(width * devicePixelRatio);
    canvas.height = Math.round(height * devicePixelRatio);
    const pen = canvas.getContext("2d", { willReadFrequently: true });

    const slices = data.axes.map((axis, i) => [axis, this.slices[i]]).filter(([, at]) => at !== null);
    // For each swatch, from best to worst, the boxes in the slice and the sides of their cuts.
    this.groups = new Map(this.layer.legend.map(([code]) => [code, []]));
    const sides = new Map(this.layer.legend.map(([code]) => [code, []]));
    this.layer.codes.forEach((code, box) => {
      if (!slices.every(([axis, at]) => meets(axis, box, at))) return;
      this.groups.get(code).push(box);
      const cut = this.cuts.get(box);
      cut?.levels.forEach((level, i) => sides.get(this.layer.cutCodes[cut.row][i])?.push([box, level]));
    });
    pen.save();
    pen.rect(...[this.frame.left, this.frame.top, this.frame.width + 1, this.frame.height + 1].map((v) => v * devicePixelRatio));
    pen.clip();
    pen.lineJoin = "round";
    for (const [code, colour] of this.layer.legend) {
      pen.fillStyle = pen.strokeStyle = colour;
      // In a projection many boxes fall on the same pixels.
      const painted = new Set();
      const fillBox = (box) => {
        const pixels = this.pixelsOf(box);
        if (!pixels) return;
        const key = pixels.reduce((sum, part) => sum * 8192 + part);
        if (!painted.has(key)) pen.fillRect(...pixels);
        painted.add(key);
      };
      this.groups.get(code).forEach(fillBox);
      for (const [box, level] of sides.get(code)) this.fillSide(pen, box, level, fillBox);
    }
    pen.restore();
    pen.scale(devicePixelRatio, devicePixelRatio);
    this.drawAxes(pen);
    this.drawMarker(pen);
    this.background = pen.getImageData(0, 0, canvas.width, canvas.height);
    this.resetButton.hidden = this.view.every(([low, high]) => low === 0 && high === 1);
    this.pointAt(this.pointer);
  }

  drawAxes(pen) {
    const { left, top, width, height } = this.frame;
    pen.strokeStyle = MUTED;
    pen.strokeRect(left - 1.5, top - 1.5, width + 3, height + 3);
    pen.textAlign = "center";
    const write = (text, x, y, size, colour, room) => {
      pen.font = `${size}px system-ui, sans-serif`;
      pen.fillStyle = colour;
      pen.fillText(text, x, y, room);
    };
    if (!this.shown.length) write("The domain is one start", left + width / 2, top + height + 24, 13, INK, width);
    this.shown.forEach((index, side) => {
      const axis = this.data.axes[index];
      const [low, high] = this.view[side].map((at) => valueAt(axis, at));
      const longest = Math.max(...ticks(low, high, 6).map(([, label]) => label.length));
      const count = Math.max(2, side ? height / 40 : width / (7 * longest + 36));
      pen.textAlign = side ? "right" : "center";
      for (const [part, label] of ticks(low, high, count)) {
        const [x, y] = this.place(side ? [0, part] : [part, 0]);
        write(label, side ? x - 9 : x, side ? y + 4 : y + 19, 12, MUTED, side ? left - 28 : width);
        pen.fillRect(...(side ? [x - 6, y - 0.5, 4, 1] : [x - 0.5, y + 2, 1, 4]));
      }
      pen.save();
      pen.textAlign = "center";
      pen.translate(...(side ? [13, top + height / 2] : [left + width / 2, top + height + 38]));
      pen.rotate((-side * Math.PI) / 2);
      write(axis.name, 0, 0, 14, INK, side ? height : width);
      pen.restore();
    });
  }

  drawMarker(pen) {
    if (!this.data.marker || !this.shown.length) return;
    const spot = this.data.marker[1];
    // In a slice that misses the marker, a ring would point at some other start.
    if (this.slices.some((at, i) => at !== null && Math.abs(at - spot[i]) > 0.0005)) return;
    const point = [0.5, 0.5];
    this.shown.forEach((axis, side) => (point[side] = this.partOf(side, spot[axis])));
    if (point.some((part) => part < 0 || part > 1)) return;
    pen.beginPath();
    pen.arc(...this.place(point), 6, 0, 2 * Math.PI);
    this.outline(pen);
  }

  // Strokes the current path so that it shows on any colour.
  outline(pen) {
    for (const [colour, width] of [["#fff", 4], [INK, 1.5]]) {
      pen.strokeStyle = colour;
      pen.lineWidth = width;
      pen.stroke();
    }
  }

  pointAt(point) {
    this.pointer = point;
    this.tooltip.hidden = true;
    if (!this.background) return;
    const pen = this.canvas.getContext("2d");
    pen.putImageData(this.background, 0, 0);
    if (!point) return;
    const [x, y] = this.place(point);
    pen.beginPath();
    if (this.dragStart) {
      const [startX, startY] = this.place(this.dragStart);
      pen.rect(startX, startY, x - startX, y - startY);
    } else {
      const boxes = this.boxesAt(point);
      if (!boxes.length) return;
      pen.rect(...(this.pixelsOf(boxes.at(-1)) ?? [0, 0, 0, 0]).map((v) => v / devicePixelRatio));
      this.describe(boxes, point, x, y);
    }
    this.outline(pen);
  }

  // How many of a cut's levels the sum has reached at a point on the plot; null without a cut.
  levelsPassed(box, point) {
    if (!this.cuts.has(box)) return null;
    const own = this.shown.map((i, side) => ownOf(this.data.axes[i], box, this.positionOf(side, point[side])));
    const sum = this.sumAt(box, own), [safe, unsafe] = this.cuts.get(box).levels;
    return sum <= safe ? 0 : sum >= unsafe ? 2 : 1;
  }

  // The boxes in the slice under a point, the worst there last.
  boxesAt(point) {
    const tests = this.shown.map((i, side) => [this.data.axes[i], this.positionOf(side, point[side])]);
    const under = (box) => tests.every(([axis, at]) => meets(axis, box, at));
    const code = (box) => {
      const passed = this.levelsPassed(box, point);
      return passed ? this.layer.cutCodes[this.cuts.get(box).row][passed - 1] : this.layer.codes[box];
    };
    const boxes = [...this.groups.values()].flatMap((group) => group.filter(under));
    return boxes.sort((a, b) => code(a) - code(b));
  }

  describe(boxes, point, x, y) {
    const box = boxes.at(-1);
    const { axes, details } = this.data;
    const range = (axis) => `[${axis.values[axis.low[box]]}, ${axis.values[axis.high[box]]}]`;
    const shown = (entry) => (Array.isArray(entry) ? boundText(entry) : entry);
    let [first, ...rest] = details.map(([name, entries]) => [name, shown(entries[box])]);
    const passed = this.levelsPassed(box, point);
    if (passed !== null) {
      first = [first[0], CUT_PARTS[passed]];
      const elsewhere = [["Reason", "Violated"], ["Violated"], ["Reason"]][passed];
      rest = rest.filter(([name]) => !elsewhere.includes(name));
    }
    const rows = [first, ...axes.map((axis) => [axis.name, range(axis)]), ...rest]
      .filter((row) => row?.[1])
      .flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]);
    const { tooltip } = this;
    tooltip.replaceChildren(element("dl", { className: "facts" }, ...rows));
    if (boxes.length > 1) {
      const note = `${boxes.length} boxes lie here. This one has the worst colour.`;
      tooltip.append(element("p", { className: "note" }, note));
    }
    tooltip.hidden = false;
    const room = this.figure.clientWidth - tooltip.offsetWidth;
    const top = this.canvas.getBoundingClientRect().top;
    const below = top + y + 16 + tooltip.offsetHeight <= innerHeight;
    tooltip.style.left = `${clamp(x + 16, 0, room)}px`;
    tooltip.style.top = `${below ? y + 16 : Math.max(-top, y - 16 - tooltip.offsetHeight)}px`;
  }
}

for (const figure of document.querySelectorAll("figure.map:has(script)")) {
  unpack(figure.querySelector("script").textContent).then((data) => new MapViewer(figure, data));
}

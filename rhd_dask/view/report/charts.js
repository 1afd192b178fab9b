"use strict";
// A page's data, and small SVG charts of it. Text is only ever set through textContent.

const at = (id) => document.getElementById(id);
const data = JSON.parse(at("data").textContent);
const colours = data.colours;
const count = (n) => n.toLocaleString("en");
const TYPES = { u1: Uint8Array, u2: Uint16Array, u4: Uint32Array, f4: Float32Array, f8: Float64Array };
let nFrames = 0;

function add(parent, tag, attributes = {}, text = null) {
  const inSvg = tag === "svg" || parent instanceof SVGElement;
  const node = inSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== null) node.textContent = text;
  parent.append(node);
  return node;
}

function emptied(id) {
  at(id).replaceChildren();
  return at(id);
}

const note = (parent, text) => add(parent, "p", { class: "quiet" }, text);

// The numbers that packing.py has packed.
function unpack(packed) {
  if (!packed.values) {
    const codes = new TYPES[packed.type](Uint8Array.from(atob(packed.bytes), (c) => c.charCodeAt(0)).buffer);
    packed.values = "step" in packed ? Float64Array.from(codes, (code) => (code ? packed.low + (code - 1) * packed.step : NaN)) : codes;
  }
  return packed.values;
}

function short(value, digits = 3) {
  const size = Math.abs(value);
  return size && (size >= 1e7 || size < 1e-6) ? value.toExponential(digits - 1) : String(+value.toPrecision(digits));
}

// A packed value, with no more digits than its packing has kept.
function valueText(packed, k) {
  const value = unpack(packed)[k], unit = 10 ** Math.ceil(Math.log10(2 * packed.step));
  return short(unit ? Math.round(value / unit) * unit : value, 5);
}

// The item of the greatest size; undefined if none has one.
function bestOf(items, sizeOf) {
  let best, greatest = -Infinity;
  for (const item of items) {
    const size = sizeOf(item);
    if (size > greatest) [best, greatest] = [item, size];
  }
  return best;
}

function roundTicks(low, high, most) {
  const rough = (high - low) / Math.max(most, 2);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((k) => k * power >= rough) ?? 10);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.min(Math.floor(high / step) - first + 1, 50) }, (_, k) => {
    const value = (first + k) * step;
    return [value, Math.abs(value) < 1e7 && Math.abs(value) >= 1e-4 ? short(value, 10) : short(value, 2)];
  });
}

// The range of some arrays, with a margin.
function span(arrays, margin) {
  let low = Infinity, high = -Infinity;
  for (const values of arrays) {
    for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) return [0, 1];
  const pad = (high - low) * margin || Math.abs(low) / 100 || 1;
  return [low - pad, high + pad];
}

const MARGINS = { left: 58, right: 12, top: 8 };
const widthOf = (parent) => Math.max(parent.clientWidth, 240);

// Axes over the ranges x and y, as wide as the parent, so that text keeps its size on any screen.
function frame(parent, { width = widthOf(parent), height, x, y, xTicks, yTicks, xName, yName, label }) {
  const { left, top } = MARGINS, right = width - MARGINS.right, bottom = height - (xName ? 38 : 22);
  const svg = add(parent, "svg", { width, height, role: "img", "aria-label": label });
  const toX = (v) => left + ((v - x[0]) / (x[1] - x[0])) * (right - left);
  const toY = (v) => bottom - ((v - y[0]) / (y[1] - y[0])) * (bottom - top);
  let written = -Infinity; // the right end of the last tick's text
  for (const [value, text] of [...(xTicks ?? roundTicks(...x, width / 80))].sort((a, b) => a[0] - b[0])) {
    const half = 3.6 * text.length, middle = Math.max(Math.min(toX(value), width - half), half);
    if (value < x[0] || value > x[1] || middle - half < written + 4) continue;
    written = middle + half;
    add(svg, "line", { x1: toX(value), x2: toX(value), y1: bottom, y2: bottom + 4, stroke: "#888" });
    add(svg, "text", { x: middle, y: bottom + 17, class: "tick", "text-anchor": "middle", fill: "#444" }, text);
  }
  for (const [value, text] of yTicks ?? roundTicks(...y, height / 40)) {
    add(svg, "line", { x1: left - 4, x2: right, y1: toY(value), y2: toY(value), stroke: "#e8e8e8" });
    add(svg, "text", { x: left - 7, y: toY(value) + 4, class: "y-tick", "text-anchor": "end", fill: "#444" }, text);
  }
  const id = `frame${nFrames++}`, inner = { x: left, y: top, width: right - left, height: bottom - top };
  add(svg, "rect", { ...inner, class: "frame", fill: "none", stroke: "#aaa" });
  if (xName) add(svg, "text", { x: (left + right) / 2, y: height - 4, "text-anchor": "middle" }, xName);
  if (yName) add(svg, "text", { transform: `translate(11 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, yName);
  add(add(svg, "clipPath", { id }), "rect", inner);
  return {
    svg, x, y, toX, toY,
    plot: add(svg, "g", { "clip-path": `url(#${id})` }),
    fromX: (v) => x[0] + ((v - left) / inner.width) * (x[1] - x[0]),
    fromY: (v) => y[0] + ((bottom - v) / inner.height) * (y[1] - y[0]),
    box: ([x0, x1, y0, y1], pad = 0) =>
      ({ x: toX(x0) - pad, y: toY(y1) - pad, width: toX(x1) - toX(x0) + 2 * pad, height: toY(y0) - toY(y1) + 2 * pad }),
  };
}

const rangeOf = (axis) => span([unpack(axis.x)], 0.005);

// The finest of an axis' sets of ticks that fits; or, in a narrow view, its points' own labels.
function ticksWithin(axis, [low, high], width) {
  if (!axis.ticks) return null;
  const inside = (ticks) => ticks.filter(([v]) => v >= low && v <= high);
  const room = (ticks) => (width - 70) / (7.2 * (ticks[0]?.[1].length ?? 0) + 14);
  const best = axis.ticks.map(inside).findLast((ticks) => ticks.length <= room(ticks));
  if (best?.length > 2 || (best?.length > 1 && width < 500)) return best;
  const own = inside(Array.from(unpack(axis.x), (v, k) => [v, axis.texts[k]]));
  return own.filter((_, k) => k % Math.ceil(own.length / room(own)) === 0);
}

// A series has a value at each mark of the axis, or at those in `marks`.
function lineChart(parent, axis, arrays, { height, yName, label = yName, yTicks, x = rangeOf(axis), y = span(arrays, 0.05) }) {
  const xTicks = ticksWithin(axis, x, widthOf(parent)), xs = unpack(axis.x);
  const chart = frame(parent, { height, x, y, xTicks, yTicks, xName: axis.name, yName, label });
  const reach = x[1] - x[0], isNear = (v) => v >= x[0] - reach && v <= x[1] + reach;
  const points = (ys, marks) => Array.from(ys, (v, k) => [xs[marks ? marks[k] : k], v])
    .filter(([u, v]) => Number.isFinite(v) && (marks || isNear(u)))
    .map(([u, v]) => `${chart.toX(u).toFixed(1)},${chart.toY(v).toFixed(1)}`);
  chart.line = (ys, marks, stroke, thickness, more = {}) =>
    add(chart.plot, "polyline", { points: points(ys, marks).join(" "), fill: "none", stroke, "stroke-width": thickness, "stroke-linejoin": "round", ...more });
  chart.band = (lower, upper, marks, fill, opacity) =>
    add(chart.plot, "polygon", { points: [...points(lower, marks), ...points(upper, marks).reverse()].join(" "), fill, opacity });
  chart.rule = (v) => add(chart.plot, "path", { d: `M0,${chart.toY(v)}h9999`, stroke: "#888", "stroke-dasharray": "4 4" });
  return chart;
}

// The place in a series of the point that is nearest to x.
function nearestPoint(axis, x, marks = null) {
  const xs = unpack(axis.x);
  return bestOf((marks ?? xs).keys(), (k) => -Math.abs(xs[marks ? marks[k] : k] - x));
}

function noteRuns(parent, axis) {
  if (axis.run > 1) note(parent, `Each point drawn is the most extreme of ${count(axis.run)} in a row.`);
}

// Entries are [colour, text], or [ramp, text before, text after].
function key(parent, entries) {
  const box = add(parent, "div", { class: "key" });
  for (const [colour, text, after] of entries) {
    const item = add(box, "span"), ramp = Array.isArray(colour);
    if (ramp) item.append(text);
    add(item, "span", { class: ramp ? "swatch ramp" : "swatch" }).style.background =
      ramp ? `linear-gradient(to right, ${colour.map((c) => `rgb(${c})`)})` : colour;
    item.append(ramp ? after : text);
  }
}

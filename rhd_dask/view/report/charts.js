"use strict";
// Small SVG charts. Text is only ever set through textContent.

let nFrames = 0;

function add(parent, tag, attributes = {}, text = null) {
  const inSvg = tag === "svg" || parent instanceof SVGElement;
  const node = inSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== null) node.textContent = text;
  parent.append(node);
  return node;
}

function unpack({ low, high, top, codes }) {
  const bytes = Uint8Array.from(atob(codes), (c) => c.charCodeAt(0));
  const numbers = top > 255 ? new Uint16Array(bytes.buffer) : bytes;
  return Array.from(numbers, (code) => (code ? low + ((code - 1) / top) * (high - low) : NaN));
}

function short(value, digits = 3) {
  const size = Math.abs(value);
  return size && (size >= 1e7 || size < 1e-4) ? value.toExponential(digits > 3 ? 2 : 1) : String(+value.toPrecision(digits));
}

function roundTicks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((k) => k * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => {
    const value = (first + k) * step;
    return [value, short(value, 8)];
  });
}

function span(values, margin) {
  const known = values.filter(Number.isFinite);
  const low = known.reduce((a, b) => Math.min(a, b), known[0] ?? 0);
  const high = known.reduce((a, b) => Math.max(a, b), low);
  const pad = (high - low) * margin || (high > low ? 0 : Math.abs(low) / 100 || 1);
  return [low - pad, high + pad];
}

// Axes over the ranges x and y. Returns the drawing, its clipped inside, and its scales.
function frame(parent, { width, height, x, y, xTicks, yTicks, xName, yName, label }) {
  const left = 62, right = width - 14, top = 8, bottom = height - (xName ? 38 : 22);
  const svg = add(parent, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label });
  const toX = (v) => left + ((v - x[0]) / (x[1] - x[0])) * (right - left);
  const toY = (v) => bottom - ((v - y[0]) / (y[1] - y[0])) * (bottom - top);
  let written = -Infinity; // the right end of the last tick's text
  for (const [value, text] of [...(xTicks ?? roundTicks(...x, width / 90))].sort((a, b) => a[0] - b[0])) {
    const half = 3.6 * text.length, anchor = toX(value) + half > width ? "end" : "middle";
    const start = toX(value) - (anchor === "end" ? 2 : 1) * half;
    if (value < x[0] || value > x[1] || start < written + 4) continue;
    written = start + 2 * half;
    add(svg, "line", { x1: toX(value), x2: toX(value), y1: bottom, y2: bottom + 4, stroke: "#888" });
    add(svg, "text", { x: toX(value), y: bottom + 17, class: "tick", "text-anchor": anchor, fill: "#444" }, text);
  }
  for (const [value, text] of yTicks ?? roundTicks(...y, height / 45)) {
    add(svg, "line", { x1: left - 4, x2: right, y1: toY(value), y2: toY(value), stroke: "#e8e8e8" });
    add(svg, "text", { x: left - 7, y: toY(value) + 4, "text-anchor": "end", fill: "#444" }, text);
  }
  add(svg, "rect", { x: left, y: top, width: right - left, height: bottom - top, fill: "none", stroke: "#aaa" });
  if (xName) add(svg, "text", { x: (left + right) / 2, y: height - 4, "text-anchor": "middle" }, xName);
  add(svg, "text", { transform: `translate(12 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, yName);
  const id = `frame${nFrames++}`, inner = { x: left, y: top, width: right - left, height: bottom - top };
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

// A part of an axis that has ticks of its own gets some of its points' labels instead.
function ticksWithin(line, [low, high]) {
  const inside = line.x.map((v, k) => [v, line.texts[k]]).filter(([v]) => v >= low && v <= high);
  if (inside.length === line.x.length || !(line.ticks || line.name === "year")) return line.ticks;
  return inside.filter((_, k) => k % Math.ceil(inside.length / 8) === 0);
}

function lineChart(parent, line, values, { width, height, yName, yTicks, x = span(line.x, 0.005) }) {
  const ranges = { x, y: span(values, 0.05) };
  const chart = frame(parent, { width, height, ...ranges, xTicks: ticksWithin(line, x), yTicks, xName: line.name, yName, label: yName });
  const points = (ys) => ys.map((y, k) => [line.x[k], y]).filter(([, y]) => Number.isFinite(y))
    .map(([x, y]) => `${chart.toX(x).toFixed(1)},${chart.toY(y).toFixed(1)}`);
  chart.line = (ys, stroke, thickness, more = {}) =>
    add(chart.plot, "polyline", { points: points(ys).join(" "), fill: "none", stroke, "stroke-width": thickness, "stroke-linejoin": "round", ...more });
  chart.band = (lower, upper, fill, opacity) =>
    add(chart.plot, "polygon", { points: [...points(lower), ...points(upper).reverse()].join(" "), fill, opacity });
  return chart;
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

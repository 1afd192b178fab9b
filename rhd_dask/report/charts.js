"use strict";
// Small SVG charts. Text is only ever set through textContent.

const RAMPS = {
  depth: [[8, 48, 107], [33, 113, 181], [107, 174, 214], [198, 219, 239], [247, 251, 255]],
  signed: [[33, 102, 172], [146, 197, 222], [255, 255, 255], [244, 165, 130], [178, 24, 43]],
};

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

// Axes over the ranges x and y. Returns the drawing and its two scales.
function frame(parent, { width, height, x, y, xTicks, yTicks, xName, yName, label }) {
  const left = 62, right = width - 14, top = 8, bottom = height - (xName ? 38 : 22);
  const svg = add(parent, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label });
  const toX = (v) => left + ((v - x[0]) / (x[1] - x[0])) * (right - left);
  const toY = (v) => bottom - ((v - y[0]) / (y[1] - y[0])) * (bottom - top);
  for (const [value, text] of xTicks ?? roundTicks(...x, width / 90)) {
    const anchor = toX(value) + 3.5 * text.length > width ? "end" : "middle";
    add(svg, "line", { x1: toX(value), x2: toX(value), y1: bottom, y2: bottom + 4, stroke: "#888" });
    add(svg, "text", { x: toX(value), y: bottom + 17, "text-anchor": anchor, fill: "#444" }, text);
  }
  for (const [value, text] of yTicks ?? roundTicks(...y, height / 45)) {
    add(svg, "line", { x1: left - 4, x2: right, y1: toY(value), y2: toY(value), stroke: "#e8e8e8" });
    add(svg, "text", { x: left - 7, y: toY(value) + 4, "text-anchor": "end", fill: "#444" }, text);
  }
  add(svg, "rect", { x: left, y: top, width: right - left, height: bottom - top, fill: "none", stroke: "#aaa" });
  if (xName) add(svg, "text", { x: (left + right) / 2, y: height - 4, "text-anchor": "middle" }, xName);
  add(svg, "text", { transform: `translate(12 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, yName);
  return { svg, toX, toY };
}

function lineChart(parent, line, values, { width, height, yName, yTicks }) {
  const ranges = { x: span(line.x, 0.005), y: span(values, 0.05) };
  const chart = frame(parent, { width, height, ...ranges, xTicks: line.ticks, yTicks, xName: line.name, yName, label: yName });
  const points = (ys) => ys.map((y, k) => [line.x[k], y]).filter(([, y]) => Number.isFinite(y))
    .map(([x, y]) => `${chart.toX(x).toFixed(1)},${chart.toY(y).toFixed(1)}`);
  chart.line = (ys, stroke, thickness, more = {}) =>
    add(chart.svg, "polyline", { points: points(ys).join(" "), fill: "none", stroke, "stroke-width": thickness, "stroke-linejoin": "round", ...more });
  chart.band = (lower, upper, fill, opacity) =>
    add(chart.svg, "polygon", { points: [...points(lower), ...points(upper).reverse()].join(" "), fill, opacity });
  return chart;
}

function rampColour(ramp, share) {
  const place = Math.min(Math.max(share, 0), 1) * (ramp.length - 1);
  const k = Math.min(Math.floor(place), ramp.length - 2);
  return `rgb(${ramp[k].map((c, i) => Math.round(c + (place - k) * (ramp[k + 1][i] - c)))})`;
}

// colourAt(k) gives the colour of pixel k, counted from the south-west.
function mapChart(parent, { extent, shape }, colourAt, { width, tallest, label }) {
  const [west, east, south, north] = extent, [rows, columns] = shape;
  const natural = ((width - 76) * (north - south)) / (east - west);
  const height = Math.min(Math.max(natural, width / 7), tallest) + 46;
  const chart = frame(parent, { width, height, x: [west, east], y: [south, north], xName: "longitude (°E)", yName: "latitude (°N)", label });
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  const pen = canvas.getContext("2d");
  for (let k = 0; k < rows * columns; k++) {
    pen.fillStyle = colourAt(k);
    pen.fillRect(k % columns, rows - 1 - Math.floor(k / columns), 1, 1);
  }
  const box = { x: chart.toX(west), y: chart.toY(north), width: chart.toX(east) - chart.toX(west), height: chart.toY(south) - chart.toY(north) };
  add(chart.svg, "image", { ...box, href: canvas.toDataURL(), preserveAspectRatio: "none" });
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

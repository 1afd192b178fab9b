// The page: one state (level, order, chosen curve), drawn again on every change.

const data = JSON.parse(document.getElementById("data").textContent);
const colours = data.colours;
const KINDS = ["", "magnitude", "shape", "residual"];
const NAMES = { magnitude: "magnitude", shape: "shape", residual: "own pattern", "": "not flagged" };
const state = { level: data.levels.length - 1, column: 2, rising: false, chosen: data.rows[0] };
const at = (id) => document.getElementById(id);
const kindOf = (row) => row.kind[state.level];
const colourOf = (row) => colours[kindOf(row)] ?? "#333";
const COLUMNS = [
  ["Curve", (row) => row.label],
  ["Kind", (row) => NAMES[kindOf(row)]],
  ["Outlyingness", (row) => row.score[state.level], (value) => (value < 1000 ? value.toFixed(2) : short(value))],
  ["Depth", (row) => row.depth[state.level], (value) => short(value, 2)],
  ["Rank", (row) => row.rank[state.level], (value) => value.toLocaleString("en")],
];

function emptied(id) {
  at(id).replaceChildren();
  return at(id);
}

function choose(row) {
  state.chosen = row;
  for (const line of at("rows").children) line.setAttribute("aria-selected", line.row === row);
  drawOverview();
  drawChosen();
}

function choice(node, row) {
  node.classList.add("choice");
  add(node, "title", {}, row.label);
  node.addEventListener("click", () => choose(row));
}

const flagged = () => data.rows.filter(kindOf);
const kindKeys = (kinds) => KINDS.filter((kind) => kind && kinds.includes(kind)).map((kind) => [colours[kind], `outlier: ${NAMES[kind]}`]);

function markers(chart, placeOf) {
  for (const row of flagged().reverse()) {
    const [x, y] = placeOf(row);
    choice(add(chart.svg, "circle", { cx: chart.toX(x), cy: chart.toY(y), r: 4, fill: colourOf(row), stroke: "#fff" }), row);
  }
  if (!state.chosen) return;
  const [x, y] = placeOf(state.chosen);
  for (const [stroke, thickness] of [["#fff", 5], ["#000", 2]]) {
    add(chart.svg, "circle", { cx: chart.toX(x), cy: chart.toY(y), r: 9, fill: "none", stroke, "stroke-width": thickness });
  }
}

function drawMap(parent, level) {
  add(parent, "h2", {}, "Where");
  const depth = unpack(level.depth), marks = unpack(level.marks).map((code) => KINDS[Math.round(code)]);
  const colourAt = (k) => colours[marks[k]] ??
    (Number.isNaN(depth[k]) ? colours.land : rampColour(RAMPS.depth, Math.sqrt(depth[k] / (level.depth.high || 1))));
  markers(mapChart(parent, data.map, colourAt, { width: 1180, tallest: 480, label: "Map of depth and outliers" }), (row) => row.place);
  key(parent, [[RAMPS.depth, "depth: strange", "typical"], ...kindKeys(marks), [colours.land, "land or left out"]]);
}

function drawTimeline(parent, level) {
  add(parent, "h2", {}, "When");
  const series = unpack(level.series);
  const chart = lineChart(parent, data.timeline, [...series, 0, 1], { width: 1180, height: 200, yName: "outlyingness" });
  chart.line(series.map(() => 1), "#888", 1, { "stroke-dasharray": "4 4" });
  chart.line(series, colours.median, 1.5);
  markers(chart, (row) => [row.time, row.score[state.level]]);
  key(parent, [["#888", "threshold"], ...kindKeys(flagged().map(kindOf))]);
}

function bulkChart(parent, panel, others, size) {
  const bands = panel.bands.map((band) => band.map(unpack));
  const chart = lineChart(parent, panel.line, [...bands, others].flat(2), { ...size, yName: panel.title });
  bands.forEach(([lower, upper]) => chart.band(lower, upper, colours.median, 0.13));
  return chart;
}

const BULK_KEYS = [[colours.median, "median"], ["#bcd9ea", "deepest 50%"], ["#deedf5", "deepest 90%"]];

function drawCurves(parent) {
  const shown = flagged().slice(0, 12);
  add(parent, "h2", {}, shown.length < flagged().length ? `The ${shown.length} most outlying among the rest` : "The curves");
  data.panels.forEach((panel, p) => {
    const curves = shown.map((row) => unpack(row.curve[p])), random = panel.random.map(unpack);
    const chart = bulkChart(parent, panel, [...curves, ...random], { width: 1180, height: data.map ? 240 : 300 });
    random.forEach((curve) => chart.line(curve, "#999", 0.5, { opacity: 0.6 }));
    shown.forEach((row, k) => choice(chart.line(curves[k], colourOf(row), row === state.chosen ? 3 : 1.3), row));
    chart.line(unpack(panel.median), colours.median, 2.5);
  });
  key(parent, [...BULK_KEYS, ...kindKeys(shown.map(kindOf))]);
}

function drawOverview() {
  const parent = emptied("overview"), level = data.levels[state.level];
  if (data.map) drawMap(parent, level);
  if (data.timeline) drawTimeline(parent, level);
  if (data.panels[0].line && !data.map) drawCurves(parent);
}

function signedMap(parent, panel, values, label, withNumbers) {
  const pixels = unpack(values), reach = Math.max(-values.low, values.high) || 1;
  const colourAt = (k) => (Number.isNaN(pixels[k]) ? colours.land : rampColour(RAMPS.signed, 0.5 + pixels[k] / reach / 2));
  mapChart(parent, panel.map, colourAt, { width: 574, tallest: 230, label });
  key(parent, [[RAMPS.signed, `${label}: −${withNumbers ? short(reach, 2) : ""}`, `+${withNumbers ? short(reach, 2) : ""}`]]);
}

function drawChosen() {
  const row = state.chosen, parent = emptied("chosen-charts");
  if (!row) return;
  at("chosen-label").textContent = row.label;
  at("why").textContent = `${kindOf(row) ? row.why : "Not flagged at this level."} ${row.where}`;
  data.panels.forEach((panel, p) => {
    if (panel.map) {
      signedMap(parent, panel, row.curve[p], `${panel.title}, less the median`, true);
      signedMap(parent, panel, row.direction[p], "the direction that exposed it", false);
      return;
    }
    const curve = unpack(row.curve[p]), fit = row.fit && unpack(row.fit[p]), direction = unpack(row.direction[p]);
    const chart = bulkChart(parent, { ...panel, line: { ...panel.line, name: "" } }, [curve, fit ?? []], { width: 574, height: 250 });
    chart.line(unpack(panel.median), colours.median, 2);
    if (fit) chart.line(fit, "#333", 1.2, { "stroke-dasharray": "4 3" });
    chart.line(curve, colourOf(row), 2.2);
    const strip = lineChart(parent, panel.line, [...direction, 0], { width: 574, height: 110, yName: "direction", yTicks: [[0, "0"]] });
    strip.band(direction.map((value) => value * 0), direction, "#777", 0.7);
  });
  if (data.panels[0].line) {
    key(parent, [[colourOf(row), "this curve"], ...(row.fit ? [["#333", "its common patterns (dashed)"]] : []), ...BULK_KEYS]);
    add(parent, "p", { class: "quiet" }, "The direction that exposed it: the curve is unusually high where this is above 0, and low where it is below.");
  }
}

function drawTable() {
  const total = data.levels[state.level].total, listed = flagged();
  const others = data.rows.filter((row) => !kindOf(row)).slice(0, Math.max(10 - listed.length, 0));
  at("listed").textContent = listed.length < total ? `${listed.length} of the ${total.toLocaleString("en")} outliers` :
    !total ? "The strangest" : others.length ? "The outliers, and the next strangest" : "The outliers";
  [...at("columns").children].forEach((head, k) =>
    head.setAttribute("aria-sort", k !== state.column ? "none" : state.rising ? "ascending" : "descending"));
  const value = COLUMNS[state.column][1];
  const compare = (a, b) => (typeof a === "string" ? a.localeCompare(b, "en", { numeric: true }) : a - b);
  const body = emptied("rows");
  for (const row of [...listed, ...others].sort((a, b) => compare(value(a), value(b)) * (state.rising ? 1 : -1))) {
    const line = add(body, "tr", { tabindex: 0, class: kindOf(row) ? "" : "unflagged", "aria-selected": row === state.chosen });
    line.row = row;
    for (const [, get, show = String] of COLUMNS) add(line, "td", {}, show(get(row)));
    if (kindOf(row)) {
      line.children[1].prepend(add(line, "span", { class: "swatch" }));
      line.querySelector(".swatch").style.background = colourOf(row);
    }
    line.addEventListener("click", () => choose(row));
    line.addEventListener("keydown", (event) => event.key === "Enter" && choose(row));
  }
}

function draw() {
  const level = data.levels[state.level];
  document.title = at("finding").textContent = level.finding;
  at("detail").textContent = level.detail;
  drawTable();
  drawOverview();
  drawChosen();
}

at("subject").textContent = data.title;
at("levels").hidden = data.levels.length < 2;
data.levels.forEach((level, k) => {
  const label = add(at("levels"), "label"), input = add(label, "input", { type: "radio", name: "level" });
  input.checked = k === state.level;
  input.addEventListener("change", () => { state.level = k; draw(); });
  label.append(` u = ${level.u}`);
});
COLUMNS.forEach(([name], k) => add(add(at("columns"), "th"), "button", {}, name).addEventListener("click", () => {
  Object.assign(state, { column: k, rising: state.column === k ? !state.rising : k !== 2 });
  drawTable();
}));
data.leftOut.forEach((text) => add(at("left-out"), "li", {}, text));
(data.sampled.length ? data.sampled : ["Nothing: all is shown."]).forEach((text) => add(at("sampled"), "li", {}, text));
for (const [name, text] of data.settings) {
  add(at("settings"), "dt", {}, name);
  add(at("settings"), "dd", {}, text);
}
draw();

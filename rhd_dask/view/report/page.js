// The table, the chosen curve and the components; then the first drawing.

const COLUMNS = [
  ["Curve", (row) => row.label],
  ["Kind", (row) => NAMES[kindOf(row)]],
  ["Outlyingness", (row) => row.score[state.level], (value) => (value < 1000 ? value.toFixed(2) : short(value))],
  ["Depth", (row) => row.depth[state.level], (value) => short(value, 2)],
  ["Rank", (row) => row.rank[state.level], (value) => value.toLocaleString("en")],
];

function choose(row) {
  state.chosen = row;
  for (const line of document.querySelectorAll("#rows tr, #regions tr")) line.setAttribute("aria-selected", line.row === row);
  drawOverview();
  drawChosen();
}

function tableLine(body, row) {
  const line = add(body, "tr", { tabindex: 0, class: kindOf(row) ? "" : "unflagged", "aria-selected": row === state.chosen });
  line.row = row;
  line.addEventListener("click", () => choose(row));
  line.addEventListener("keydown", (event) => event.key === "Enter" && choose(row));
  return line;
}

function swatch(cell, colour) {
  const node = add(cell, "span", { class: "swatch" });
  node.style.background = colour;
  cell.prepend(node);
}

function radio(parent, name, text, checked, act) {
  const label = add(parent, "label"), input = add(label, "input", { type: "radio", name });
  input.checked = checked;
  input.addEventListener("change", act);
  label.append(` ${text}`);
  return label;
}

// What a curve is drawn over: the median and the central regions, or its own group.
function backdrop(panel, row, p) {
  const own = row.group?.panels[p];
  if (!own) return { curve: unpack(row.curve[p]), centre: ["median", unpack(panel.median)], bands: bandsOf(panel) };
  const mean = unpack(own.mean), spread = unpack(own.spread);
  const bands = [2, 1].map((times) => [-times, times].map((reach) => mean.map((value, k) => value + reach * spread[k])));
  return { curve: unpack(own.curve), centre: ["group's mean", mean], bands };
}

function drawChosenLines(parent, panel, row, p) {
  const [usual, direction] = [row.usual, row.direction].map((each) => each && unpack(each[p]));
  const { curve, centre, bands } = backdrop(panel, row, p);
  const chart = bulkChart(parent, { ...panel.line, name: "" }, bands, [curve, usual ?? []], { width: 574, height: 250, yName: panel.title });
  if (row.extent[p]) add(chart.plot, "rect", { ...chart.box([...row.extent[p], ...chart.y], 3), class: "departure", fill: "#000", opacity: 0.1 });
  chart.line(centre[1], colours.median, 2);
  if (usual) chart.line(usual, "#333", 1.2, { "stroke-dasharray": "4 3" });
  chart.line(curve, colourOf(row), 2.2);
  hoverOnLines(chart, panel.line, [["this curve", curve], ...(usual ? [[row.against, usual]] : []), centre]);
  const strip = lineChart(parent, panel.line, [...direction, 0], { width: 574, height: 110, yName: "contrast", yTicks: [[0, "0"]] });
  strip.band(direction.map((value) => value * 0), direction, "#777", 0.7);
}

function drawChosen() {
  const row = state.chosen, parent = emptied("chosen-charts");
  if (!row) return;
  at("chosen-label").textContent = row.label;
  if (!row.curve) {
    at("why").textContent = `The result does not keep this curve's values. rhd_dask.explain(result, ${row.position}) reads them from the input.`;
    return;
  }
  at("why").textContent = `${kindOf(row) ? row.why : "Not flagged at this level."} ${row.where}`;
  data.panels.forEach((panel, p) => {
    if (panel.line) return drawChosenLines(parent, panel, row, p);
    const [gap, centre] = row.group ? [row.group.panels[p].curve, `the mean of ${row.group.name}`] : [row.curve[p], "the median"];
    signedMap(parent, panel.map, gap, `${panel.title}, less ${centre}`, colours.land, row.extent[p]);
    signedMap(parent, panel.map, row.direction[p], "the contrast that exposed it", colours.land);
  });
  if (data.panels[0].line) {
    const behind = row.group ? [`mean of ${row.group.name}`, "1 standard deviation", "2"].map((text, k) => [BULK_KEYS[k][0], text]) : BULK_KEYS;
    key(parent, [[colourOf(row), "this curve"], ...(row.usual ? [["#333", `${row.against} (dashed)`]] : []), ...behind]);
    add(parent, "p", { class: "quiet" }, "The strip shows the contrast on which the curve stands out: it weighs points against each other, and does not say on which side of the median the curve lies.");
  }
}

function drawComponents() {
  const CYCLE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7"];
  data.panels.forEach((panel) => {
    const names = data.components;
    if (panel.map) {
      return panel.functions.forEach((values, k) => signedMap(add(at("components"), "div"), panel.map, values, names[k], colours.land));
    }
    const parent = add(at("components"), "div"), functions = panel.functions.map(unpack);
    const size = { width: data.panels.length > 1 ? 574 : 1180, height: 220 };
    const chart = lineChart(parent, panel.line, [...functions.flat(), 0], { ...size, yName: data.panels.length > 1 ? panel.title : "eigenfunction" });
    functions.forEach((values, k) => chart.line(values, CYCLE[k], 1.6));
    hoverOnLines(chart, panel.line, functions.map((values, k) => [`no. ${k + 1}`, values]));
    key(parent, functions.map((_, k) => [CYCLE[k], names[k]]));
  });
}

// The heading and the rows of the table: the examples, or those that the search finds.
function tableRows() {
  const plain = (text) => text.toLowerCase().replaceAll("°", ""), words = plain(at("search").value).split(/\s+/).filter(Boolean);
  const count = (n) => n.toLocaleString("en");
  if (words.length) {
    const found = everyRow.filter((row) => words.every((word) => plain(row.label).includes(word)));
    return [`${count(found.length)} found among ${count(everyRow.length)}${found.length > 200 ? "; the first 200" : ""}`, found.slice(0, 200)];
  }
  const total = currentLevel().total, listed = flagged().length;
  if (listed < total) return [`${listed} of the ${count(total)} outliers`, data.rows];
  return [!total ? "The strangest" : data.rows.length > total ? "The outliers, and the next strangest" : "The outliers", data.rows];
}

function drawTable() {
  const [heading, rows] = tableRows();
  at("listed").textContent = heading;
  [...at("columns").children].forEach((head, k) =>
    head.setAttribute("aria-sort", k !== state.column ? "none" : state.rising ? "ascending" : "descending"));
  const value = COLUMNS[state.column][1];
  const compare = (a, b) => (typeof a === "string" ? a.localeCompare(b, "en", { numeric: true }) : a - b);
  const body = emptied("rows");
  for (const row of [...rows].sort((a, b) => compare(value(a), value(b)) * (state.rising ? 1 : -1))) {
    const line = tableLine(body, row);
    for (const [, get, show = String] of COLUMNS) add(line, "td", {}, show(get(row)));
    if (kindOf(row)) swatch(line.children[1], colourOf(row));
  }
}

function draw() {
  const level = currentLevel();
  at("finding").textContent = level.finding;
  document.title = data.inTime?.finding ?? level.finding;
  at("detail").textContent = level.detail;
  drawTable();
  drawRegions();
  drawOverview();
  drawChosen();
}

at("subject").textContent = data.title;
at("levels").hidden = data.levels.length < 2;
data.levels.forEach((level, k) => radio(at("levels"), "level", `u = ${level.u}`, k === state.level, () => { state.level = k; draw(); }));
at("search").addEventListener("input", drawTable);
data.advice.forEach((text) => add(at("advice"), "p", {}, text));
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
if (data.inTime) drawInTime(data.inTime);
draw();
drawComponents();

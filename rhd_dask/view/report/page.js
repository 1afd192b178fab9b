// The lists of findings, the table of curves and the components; then the first drawing.

const figureColumn = (title, name, show) => [title, (position) => (isJudged(position) ? show(figure(name, position)) : ""), (position) => figure(name, position)];
const COLUMNS = [ // a title, a cell's text, and what it is sorted by
  ["Curve", labelOf],
  ["Verdict", verdictOf, (position) => figure("outlier_kind", position)],
  figureColumn("Outlyingness", "outlyingness", outlyingnessText),
  figureColumn("Depth", "depth", (value) => short(value, 2)),
  figureColumn("Rank", "depth_rank", count),
  ...(catalogue.tags.variable ? [["Variable", (position) => tagOf("variable", position)]] : []),
];
COLUMNS[2][2] = (position) => (isJudged(position) ? strangeness(position) : NaN);

// The table's heading, its curves, and a remark.
function tableRows() {
  const typed = at("search").value.trim(), { total } = currentLevel();
  if (typed) {
    const [found, remark] = search(typed);
    return [`${count(found.length)} found`, found, remark];
  }
  const partly = flagged().length < total ? `The page has the figures of ${count(flagged().length)} of the ${count(total)} outliers; rhd export has all.` : "";
  if (state.filter) {
    const [tag, name] = state.filter, found = flagged().filter((position) => tagOf(tag, position) === name);
    return [`${count(found.length)} flagged: ${name || "the whole curve"}`, found, partly];
  }
  const most = `The page has the figures of the ${count(listed.length)} most outlying; rhd export has all.`;
  return [`${catalogue.isWhole ? "All the" : "The most outlying"} ${data.noun}`, [...listed], catalogue.isWhole ? "" : partly || most];
}

function sorted(positions) {
  const [, text, size] = COLUMNS[state.column], sign = state.rising ? 1 : -1;
  if (!size) return positions.sort((a, b) => sign * (state.column ? collator.compare(text(a), text(b)) : byLabel(a, b)));
  const sizes = positions.map((position) => [sign * size(position), position]);
  return [...sizes.filter(([own]) => !Number.isNaN(own)).sort((a, b) => a[0] - b[0]), ...sizes.filter(([own]) => Number.isNaN(own))].map(([, position]) => position);
}

function drawTable() {
  const [heading, positions, remark] = tableRows(), body = emptied("rows");
  at("listed").textContent = heading;
  at("remark").textContent = remark;
  [...at("columns").children].forEach((head, k) =>
    head.setAttribute("aria-sort", k !== state.column ? "none" : state.rising ? "ascending" : "descending"));
  const isTyped = at("search").value.trim() && state.column === 2 ? beingTyped() : () => false, rows = sorted(positions);
  for (const position of [...rows.filter(isTyped), ...rows.filter((own) => !isTyped(own))].slice(0, state.nRows)) {
    const line = curveLine(body, position, COLUMNS.map(([, text]) => text(position)));
    if (kindOf(position)) swatch(line.children[1], colourOf(position));
    else line.classList.add("unflagged");
  }
  at("more").hidden = positions.length <= state.nRows;
  at("more").textContent = `${count(state.nRows)} of ${count(positions.length)} rows are shown. Show more`;
}

function drawRegions() {
  const { regions } = currentLevel(), body = emptied("regions");
  at("region-part").hidden = !regions;
  at("regions-title").textContent = regions?.title ?? "";
  regions?.rows.forEach(({ cells: [name, size], position }, k) => {
    const line = curveLine(body, position, [`${k + 1}. ${name}`, size, NAMES[kindOf(position)], examples.get(position)?.reason ?? ""]);
    swatch(line.children[2], colourOf(position));
  });
}

// The groups or the variables with the most flags. Choosing one lists its curves, and again all.
function drawCounts(tag, list) {
  const body = emptied(`${tag}s`);
  at(`${tag}-part`).hidden = !list;
  at(`${tag}s-cut`).textContent = list?.total > list?.rows.length ? `These are the first ${list.rows.length} of ${count(list.total)} with a flag.` : "";
  list?.rows.forEach(({ cells: [name, ...more], count: n }, k) => {
    const isChosen = String(state.filter) === String([tag, name]);
    tableLine(body, [name || "the whole curve", count(n), ...more], () => {
      Object.assign(state, { filter: isChosen ? null : [tag, name], nRows: PAGE_ROWS });
      at("search").value = "";
      state.chosen = flagged().find((position) => tagOf(tag, position) === name) ?? state.chosen;
      writeAddress();
      redrawing(draw);
    }, { "aria-selected": isChosen, "data-keep": `${tag} ${k}` });
  });
}

function drawComponents() {
  const CYCLE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7"], parent = emptied("components"), panels = Object.values(data.panels);
  if (data.raster) {
    const maps = panels.flatMap((panel) => panel.functions.map((own, k) => [own, `${panels.length > 1 ? `${panel.title}: ` : ""}${data.components[k]}`]));
    for (const [own, cell] of cellsFor(parent, maps)) signedMap(cell, ...own);
    noteCoarse(parent, data.raster, "the highest and the lowest cell are kept");
  } else {
    for (const [panel, cell] of cellsFor(parent, panels, panels.length > 1 && ((own) => own.title))) {
      const functions = panel.functions.map((own) => own.curve);
      const chart = lineChart(cell, data.axis, [...functions.map(unpack), [0]], { height: panels.length > 1 ? 150 : 220, label: "The common patterns" });
      functions.forEach((own, k) => chart.line(unpack(own), null, CYCLE[k], 1.4));
      hover(chart, (x) => {
        const mark = nearestPoint(data.axis, x), known = [...functions.entries()].filter(([, own]) => Number.isFinite(unpack(own)[mark]));
        return `${data.axis.texts[mark]}: ${known.map(([k, own]) => `no. ${k + 1} ${valueText(own, mark)}`).join(", ")}`;
      });
    }
    key(parent, data.components.map((name, k) => [CYCLE[k], name]));
    noteRuns(parent, data.axis);
  }
  const some = data.components.length < data.nComponents ? `These are the first ${data.components.length} of ${data.nComponents} principal components` : "These are the principal components";
  note(parent, `${some}, each with its share of the variance.`);
  noteVariables(parent, panels.length);
}

function drawPictures() {
  if (data.inTime) drawEvent();
  drawOverview();
  drawChosen();
  drawComponents();
}

function draw() {
  const level = currentLevel();
  at("finding").textContent = level.finding;
  document.title = data.inTime?.finding ?? level.finding;
  at("detail").textContent = level.detail + (level.central === null ? "" : ` The most central is ${labelOf(level.central)}.`);
  at("deepest").textContent = level.central === null ? "up to 0.5" : short(figure("depth", level.central), 2);
  at("levels").querySelectorAll("input").forEach((input, k) => (input.checked = k === state.level));
  drawRegions();
  drawCounts("group", level.groups);
  drawCounts("variable", level.variables);
  drawTable();
  drawPictures();
}

function openAddress() {
  const isLinked = readAddress();
  draw();
  if (isLinked) at("chosen").scrollIntoView({ block: "nearest" });
}

at("subject").textContent = data.title;
at("levels").hidden = data.levels.length < 2;
data.levels.forEach((level, k) => radio(at("levels"), "level", `u = ${level.u}`, false, () => {
  state.level = k;
  writeAddress();
  draw();
}));
note(at("levels"), `${data.levels.length < data.nLevels ? `These are ${data.levels.length} of the ${data.nLevels} levels. ` : ""}The median, the bands and the reasons are those of the highest.`);
at("search").placeholder = `Find by ${data.map ? "position, such as 2.5S 277E; by " : ""}${timePart ? "date or " : ""}label`;
at("search").addEventListener("input", () => {
  state.nRows = PAGE_ROWS;
  drawTable();
});
at("search").addEventListener("keydown", ({ key: pressed }) => pressed === "Enter" && likeliest() !== undefined && choose(likeliest()));
at("more").addEventListener("click", () => {
  state.nRows *= 2;
  drawTable();
});
data.advice.forEach((text) => add(at("advice"), "p", {}, text));
COLUMNS.forEach(([name], k) => add(add(at("columns"), "th"), "button", {}, name).addEventListener("click", () => {
  Object.assign(state, { column: k, rising: state.column === k ? !state.rising : k !== 1 && k !== 2 });
  drawTable();
}));
data.leftOut.forEach((text) => add(at("left-out"), "li", {}, text));
for (const [name, text] of data.settings) {
  add(at("settings"), "dt", {}, name);
  add(at("settings"), "dd", {}, text);
}
if (data.inTime) listInTime(data.inTime);
openAddress();
addEventListener("hashchange", openAddress);
onNewWidth(drawPictures);

// The top of the page: the map or the timeline, the curves, and the regions.

function choice(node, row) {
  node.classList.add("choice");
  add(node, "title", {}, row.label);
  node.addEventListener("click", () => choose(row));
}

const kindKeys = (kinds) => KINDS.filter((kind) => kind && kinds.includes(kind)).map((kind) => [colours[kind], `outlier: ${NAMES[kind]}`]);
const peakOf = (region) => everyRow.find((row) => row.position === region.position);

function markers(chart, placeOf, radius) {
  const dot = (row, more) => add(chart.plot, "circle", { cx: chart.toX(placeOf(row)[0]), cy: chart.toY(placeOf(row)[1]), ...more });
  for (const row of flagged().reverse()) choice(dot(row, { r: radius, fill: colourOf(row), stroke: "#fff", "stroke-width": 0.6 }), row);
  if (state.chosen) {
    for (const [stroke, thickness] of [["#fff", 5], ["#000", 2]]) dot(state.chosen, { r: 9, fill: "none", stroke, "stroke-width": thickness });
  }
  const taken = [];
  currentLevel().regions.forEach((region, k) => {
    const row = peakOf(region);
    if (!row) return;
    const x = chart.toX(placeOf(row)[0]) + 11, y = Math.max(chart.toY(placeOf(row)[1]) - 4, 22);
    if (x < 62 || chart.toY(placeOf(row)[1]) < 0 || taken.some(([u, v]) => Math.abs(u - x) < 18 && Math.abs(v - y) < 14)) return;
    taken.push([x, y]);
    choice(add(chart.plot, "text", { x, y, class: "number" }, k + 1), row);
  });
}

// The map's values and picture, made once for each level and colouring.
function layers(level) {
  level.layers ??= {
    outlyingness: unpack(level.outlyingness),
    depth: unpack(level.rootOfDepth).map((root) => root * root),
    kinds: unpack(level.marks).map((code) => KINDS[Math.round(code)]),
    pictures: {},
  };
  const { outlyingness, depth, kinds, pictures } = level.layers, land = rgbOf(colours.land);
  const colourAt = state.colouring === "depth" ?
    (k) => rampColour(RAMPS.depth, depth[k] / (level.rootOfDepth.high ** 2 || 1)) :
    (k) => (kinds[k] ? rgbOf(colours[kinds[k]]) : rampColour(RAMPS.outlyingness, outlyingness[k] / 1.2));
  pictures[state.colouring] ??= picture(data.map, (k) => (Number.isNaN(depth[k]) ? land : colourAt(k)));
  return level.layers;
}

function drawMap(parent, level) {
  add(parent, "h2", {}, "Where");
  const { outlyingness, depth, kinds, pictures } = layers(level);
  const textAt = (k) => (Number.isNaN(depth[k]) ? "land or left out" :
    `outlyingness ${outlyingness[k] > level.outlyingnessCap - 0.005 ? "over 2.5" : outlyingness[k].toFixed(2)}, depth ${short(depth[k], 2)}, ${NAMES[kinds[k]]}`);
  const tools = zoomable(parent, "map", rangesOf(data.map), (box, view) => {
    const chart = mapChart(box, data.map, pictures[state.colouring], textAt, { width: 1180, tallest: 480, view, label: `Map of ${state.colouring}` });
    markers(chart, (row) => row.place, 3);
    return chart;
  }, () => state.chosen?.place);
  for (const name of ["depth", "outlyingness"]) {
    tools.prepend(radio(tools, "colouring", name, name === state.colouring, () => { state.colouring = name; drawOverview(); }));
  }
  const ramp = state.colouring === "depth" ?
    [RAMPS.depth, "depth: 0, strange", `${short(level.rootOfDepth.high ** 2, 2)}, typical`] : [RAMPS.outlyingness, "outlyingness: 0, typical", "1.2; the threshold is 1"];
  key(parent, [ramp, ...kindKeys([...new Set(kinds)]), [colours.land, "land or left out"]]);
}

function drawTimeline(parent, level) {
  add(parent, "h2", {}, "When");
  const series = unpack(level.series);
  zoomable(parent, "timeline", [span(data.timeline.x, 0.005)], (box, [x]) => {
    const chart = lineChart(box, data.timeline, [...series, 0, 1], { width: 1180, height: 200, yName: "outlyingness", x });
    chart.line(series.map(() => 1), "#888", 1, { "stroke-dasharray": "4 4" });
    chart.line(series, colours.median, 1.5);
    markers(chart, (row) => [row.time, row.score[state.level]], 4);
    hoverOnLines(chart, data.timeline, [["outlyingness", series]]);
    return chart;
  }, () => [state.chosen?.time]);
  key(parent, [["#888", "threshold"], ...kindKeys(flagged().map(kindOf))]);
}

const bandsOf = (panel) => panel.bands.map((band) => band.map(unpack));

function bulkChart(parent, line, bands, others, options) {
  const chart = lineChart(parent, line, [...bands, others].flat(2), options);
  bands.forEach(([lower, upper]) => chart.band(lower, upper, colours.median, 0.13));
  return chart;
}

const BULK_KEYS = [[colours.median, "median"], ["#bcd9ea", "deepest 50%"], ["#deedf5", "deepest 90%"]];

function drawCurves(parent) {
  const first = flagged().slice(0, 12), shown = [...new Set([...first, ...(state.chosen?.curve ? [state.chosen] : [])])];
  add(parent, "h2", {}, first.length < flagged().length ? `The ${first.length} most outlying among the rest` : "The curves");
  data.panels.forEach((panel, p) => {
    if (panel.analysed !== panel.title && data.panels.length > 1) add(parent, "p", { class: "quiet" }, panel.title);
    const curves = shown.map((row) => unpack(row.curve[p])), median = unpack(panel.median);
    // A small sample has all its curves in the table, and none picked at random.
    const rest = (data.others.length ? panel.random : [...panel.random, ...data.rows.filter((row) => !kindOf(row)).map((row) => row.curve[p])]).map(unpack);
    zoomable(parent, `curves ${p}`, [span(panel.line.x, 0.005)], (box, [x]) => {
      const chart = bulkChart(box, panel.line, bandsOf(panel), [...curves, ...rest], { width: 1180, height: 300, x, yName: panel.analysed });
      rest.forEach((curve) => chart.line(curve, "#999", 0.5, { opacity: 0.6, class: "other" }));
      shown.forEach((row, k) => choice(chart.line(curves[k], colourOf(row), row === state.chosen ? 3 : 1.3), row));
      chart.line(median, colours.median, 2.5);
      hoverOnLines(chart, panel.line, [...shown.flatMap((row, k) => (row === state.chosen ? [[row.label, curves[k]]] : [])), ["median", median]]);
      return chart;
    });
  });
  const unflagged = state.chosen?.curve && !kindOf(state.chosen) ? [[colourOf(state.chosen), state.chosen.label]] : [];
  key(parent, [...BULK_KEYS, ["#999", "other curves"], ...kindKeys(shown.map(kindOf)), ...unflagged]);
}

function drawRegions() {
  const level = currentLevel(), body = emptied("regions");
  at("findings").hidden = !level.regions.length;
  at("regions-title").textContent = level.regionsTitle ?? "";
  level.regions.forEach((region, k) => {
    const row = peakOf(region), line = row ? tableLine(body, row) : add(body, "tr");
    for (const text of [`${k + 1}. ${region.name}`, region.size, NAMES[region.kind], row?.where ?? ""]) add(line, "td", {}, text);
    swatch(line.children[2], colours[region.kind]);
  });
}

function drawOverview() {
  const parent = emptied("overview"), level = currentLevel();
  if (data.map) drawMap(parent, level);
  if (data.timeline) drawTimeline(parent, level);
  if (data.panels[0].line && !data.map) drawCurves(parent);
}

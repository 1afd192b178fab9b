// The pictures of all the curves: a map, a timeline, or the curves themselves.

const MOST_DOTS = 2000, MOST_LINES = 12;
const kindKeys = (kinds) => KINDS.filter((kind) => kind && kinds.includes(kind)).map((kind) => [colours[kind], `outlier: ${NAMES[kind]}`]);

// Write each region's number beside its peak, where there is room. Returns where they stand.
function numberRegions(chart, pointOf) {
  const written = [];
  currentLevel().regions?.rows.forEach(({ position }, k) => {
    const point = pointOf(position);
    if (!point || !within(point[0], chart.x) || !within(point[1], chart.y)) return;
    const x = Math.min(chart.toX(point[0]) + 16, chart.toX(chart.x[1]) - 9), y = Math.max(chart.toY(point[1]) - 8, 18);
    if (written.some((other) => Math.abs(other.x - x) < 20 && Math.abs(other.y - y) < 15)) return;
    written.push({ x, y, position });
    add(chart.plot, "text", { x, y: y + 5, class: "number", "text-anchor": "middle" }, k + 1);
  });
  return written;
}

// [x, y] on the map, whose longitudes may be a turn away from the data's.
function pointOnMap(position) {
  const place = position === null ? null : placeOf(position), west = data.map.extent[0];
  return place && [((place[1] - west) % 360 + 360) % 360 + west, place[0]];
}

// The curve that the map shows at a point: its cell's most outlying. Nothing where it shows none.
function curveOnMap(x, y) {
  const curves = curvesAt([y, x]);
  if (!curves.length || latitudes) return bestOf(curves, strangeness);
  const [west, east, south, north] = data.map.extent, [rows, columns] = data.map.shape, [u, v] = pointOnMap(curves[0]);
  const isNear = Math.hypot(((u - x) / (east - west)) * columns * Math.cos((y * Math.PI) / 180), ((v - y) / (north - south)) * rows) < 1.3;
  return isNear ? bestOf(curves, strangeness) : undefined;
}

// What the map's colour tells of a cell that has no figures on the page.
const shadeText = (code, shades) => (code > shades ? NAMES[KINDS[code - shades]] : `not flagged; outlyingness about ${(((code - 1) / (shades - 1)) * 1.2).toFixed(2)}`);

function mapPicture({ codes, shades, depth }, deepest) {
  if (state.colouring === "depth") return picture(data.map, (k) => unpack(depth)[k] >= 0 && rampColour(RAMPS.depth, unpack(depth)[k] / deepest));
  return picture(data.map, (k) => {
    const code = unpack(codes)[k];
    return code > shades ? rgbOf(colours[KINDS[code - shades]]) : code && rampColour(RAMPS.outlyingness, (code - 1) / (shades - 1));
  });
}

function drawMap(parent, layers) {
  add(parent, "h2", {}, "Where");
  const deepest = span([unpack(layers.depth)], 1e-12)[1], chosen = pointOnMap(state.chosen);
  const href = (layers[`${state.colouring} picture`] ??= mapPicture(layers, deepest));
  const [west, east, south, north] = data.map.extent, [rows, columns] = data.map.shape;
  const curveAt = (x, y, chart) => {
    const touched = chart.targets.find((own) => Math.hypot(own.x - chart.toX(x), own.y - chart.toY(y)) < own.reach);
    return touched ? touched.position : curveOnMap(x, y);
  };
  const pick = (position) => position === undefined || choose(position);
  const tools = zoomable(parent, "map", rangesOf(data.map), (box, view) => {
    const chart = mapChart(box, data.map, href, { tallest: 440, view, label: `Map of ${state.colouring}` });
    const dot = ([x, y], more) => add(chart.plot, "circle", { cx: chart.toX(x), cy: chart.toY(y), ...more });
    // Where cells are too small to see, the most outlying get a dot.
    const dots = chart.box(data.map.extent).width / columns < 6 || data.map.isCoarse ? flagged().slice(0, MOST_DOTS) : [];
    for (const position of dots.toReversed()) dot(pointOnMap(position), { r: 2.5, fill: colourOf(position), stroke: "#fff", "stroke-width": 0.5 });
    for (const [stroke, thickness] of chosen ? [["#fff", 5], ["#000", 2]] : []) dot(chosen, { r: 9, fill: "none", stroke, "stroke-width": thickness, class: "ring" });
    chart.targets = [
      ...numberRegions(chart, pointOnMap).map((own) => ({ ...own, reach: 7 })),
      ...dots.map((position) => ({ x: chart.toX(pointOnMap(position)[0]), y: chart.toY(pointOnMap(position)[1]), position, reach: 2.5 })),
    ];
    hover(chart, (x, y) => {
      const position = curveAt(x, y, chart), [pixel, name] = pixelAt(data.map, x, y);
      if (position === undefined) return `${name}: ${unpack(layers.codes)[pixel] ? shadeText(unpack(layers.codes)[pixel], layers.shades) : "no values, or left out"}`;
      const isAlsoChosen = position !== state.chosen && String(placeOf(position)) === String(chosen && placeOf(state.chosen));
      return isAlsoChosen ? `${summaryOf(state.chosen)}\n${summaryOf(position)}` : summaryOf(position);
    });
    return chart;
  }, {
    focus: chosen,
    pick: (x, y, chart) => pick(curveAt(x, y, chart)),
    step: (right, up) => chosen && pick(curveOnMap(chosen[0] + (right * (east - west)) / columns, chosen[1] + (up * (north - south)) / rows)),
  });
  for (const name of ["depth", "outlyingness"]) {
    tools.prepend(radio(tools, "colouring", name, name === state.colouring, () => { state.colouring = name; drawOverview(); }));
  }
  const ramp = state.colouring === "depth" ?
    [RAMPS.depth, "depth: 0, strange", `${short(deepest, 2)}, typical`] : [RAMPS.outlyingness, "outlyingness: 0, typical", "1.2; the threshold is 1"];
  key(parent, [ramp, ...kindKeys(flagged().map((position) => kindOf(position))), [colours.land, "no values, or left out"]]);
  if (data.hasLayers) note(parent, "Each cell has several curves, and shows the most outlying or the least deep. Search for its position to list them all.");
  noteCoarse(parent, data.map, "a flagged cell takes the place of its neighbours");
}

function drawTimeline(parent, timeline) {
  add(parent, "h2", {}, "When");
  const [positions, values, kinds] = [timeline.positions, timeline.values, timeline.kinds].map(unpack);
  const markOf = (position) => Math.floor(position / data.timeline.run);
  const marks = [...kinds.keys()].filter((k) => kinds[k]).map((k) => [k, colours[KINDS[kinds[k]]]]);
  drawOutlyingness(parent, data.timeline, values, {
    marks,
    chosen: state.chosen === null ? null : markOf(state.chosen),
    textAt: (k) => (rowOf.has(positions[k]) || Number.isNaN(values[k]) ? summaryOf(positions[k]) :
      `${isNamed(positions[k]) ? labelOf(positions[k]) : data.timeline.texts[k]}: outlyingness ${outlyingnessText(values[k])}, ${NAMES[KINDS[kinds[k]]]}`),
    pick: (k) => choose(positions[k]),
    over: (chart, pointOf) => numberRegions(chart, (position) => pointOf(markOf(position))),
  });
  key(parent, [["#888", "threshold"], ...kindKeys([...kinds].map((code) => KINDS[code]))]);
}

const BULK_KEYS = [[colours.median, "median"], ["#bcd9ea", "deepest 50%"], ["#deedf5", "deepest 90%"]];
const marksOf = (series) => series.at && unpack(series.at);
const panelOf = (position, variable) => examples.get(position)?.panels.find((panel) => panel.variable === variable);
const bandsOf = (panel) => panel.bands.map((band) => band.map((edge) => unpack(edge.curve)));

// The functional boxplot of one variable, with some curves over it.
function drawBoxplot(parent, variable, shown, isSmall) {
  const panel = data.panels[variable], bands = bandsOf(panel), median = panel.median.curve;
  const seriesOf = (position) => panelOf(position, variable), valuesOf = (series) => series.analysed ?? series.curve;
  const drawn = shown.filter(seriesOf);
  // A small sample has all its curves among the examples, and none picked at random.
  const unflagged = examples.size < data.nUsed ? [] : [...examples.keys()].filter((position) => !kindOf(position));
  const rest = [...panel.random, ...unflagged.map(seriesOf).filter(Boolean)];
  const all = [...bands.flat(), ...[...drawn.map(seriesOf), ...rest].map((series) => unpack(valuesOf(series)))];
  const nearest = (x, y) => bestOf([...drawn, ...unflagged.filter(seriesOf)], (position) =>
    -Math.abs(unpack(valuesOf(seriesOf(position)))[nearestPoint(data.axis, x, marksOf(seriesOf(position)))] - y));
  const draw = (box, [x]) => {
    const chart = lineChart(box, data.axis, all, { height: isSmall ? 170 : 300, x, yName: isSmall ? "" : panel.analysed, label: panel.title });
    const line = (series, ...style) => chart.line(unpack(valuesOf(series)), marksOf(series), ...style);
    bands.forEach((band) => chart.band(...band, null, colours.median, 0.13));
    rest.forEach((series) => line(series, "#999", 0.5, { opacity: 0.6, class: "other" }));
    drawn.forEach((position) => line(seriesOf(position), colourOf(position), position === state.chosen ? 3 : 1.2));
    chart.line(unpack(median), null, colours.median, 2.5);
    hover(chart, (u, v) => {
      const position = nearest(u, v);
      return position !== undefined && `${labelOf(position)}\n${valuesText(position, seriesOf(position), u, [["this curve", valuesOf(seriesOf(position))]], median)}`;
    });
    return chart;
  };
  const pick = (x, y) => nearest(x, y) === undefined || choose(nearest(x, y));
  if (!isSmall) return zoomable(parent, "curves", [rangeOf(data.axis)], draw, { pick });
  const chart = draw(parent, [rangeOf(data.axis)]);
  chart.svg.addEventListener("click", (event) => pick(...pointed(chart, event)));
}

function drawCurves(parent) {
  const first = flagged().filter((position) => examples.has(position)).slice(0, MOST_LINES);
  const shown = [...new Set([...first, ...(examples.has(state.chosen) ? [state.chosen] : [])])], variables = Object.keys(data.panels).map(Number);
  add(parent, "h2", {}, first.length < currentLevel().total ? `The ${first.length} most outlying among the rest` : "The curves");
  if (variables.length === 1) drawBoxplot(parent, variables[0], shown, false);
  else for (const [variable, cell] of cellsFor(parent, variables, (own) => data.panels[own].title)) drawBoxplot(cell, variable, shown, true);
  const unflagged = examples.has(state.chosen) && !kindOf(state.chosen) ? [[colourOf(state.chosen), labelOf(state.chosen)]] : [];
  const grey = examples.size < data.nUsed ? "curves picked at random" : "other curves";
  key(parent, [...BULK_KEYS, ["#999", grey], ...kindKeys(shown.map((position) => kindOf(position))), ...unflagged]);
  if (variables.length > 1 && data.panels[0].analysed !== data.panels[0].title) note(parent, `Each is drawn as its ${data.panels[0].analysed}.`);
  noteVariables(parent, variables.length);
  noteThinning(parent, data.examples[0]?.panels[0]);
}

// A grid with a titled cell for each item. All are made first, so that each has its final width.
function cellsFor(parent, items, titleOf) {
  const grid = add(parent, "div", { class: "panels" });
  return items.map((item) => {
    const cell = add(grid, "div");
    if (titleOf) add(cell, "h3", {}, titleOf(item));
    return [item, cell];
  });
}

function drawOverview() {
  const parent = at("overview"), level = currentLevel();
  parent.style.minHeight = `${parent.offsetHeight}px`; // or the page would jump
  parent.replaceChildren();
  if (level.map) drawMap(parent, level.map);
  if (level.timeline) drawTimeline(parent, level.timeline);
  if (data.axis && !level.map) drawCurves(parent);
  parent.style.minHeight = "";
}

// The chosen curve: its verdict, why it got that, and its values against the rest.

const ORDINARY_DEPTH = 0.05; // a flagged curve with more than this share under it gets a word on that

// A point of a folded year gets its calendar year.
function pointText(position, mark) {
  const text = data.axis.texts[mark], years = catalogue.labels.find(({ kind }) => kind === "year");
  if (!years) return text;
  const month = MONTHS.indexOf(text) + 1, year = years.values[indexIn(years, position)] + ((month || +text.slice(0, 2)) < data.firstMonth);
  return month ? `${text} ${year}` : `${year}-${text}`;
}

// The values of some [name, packed] at the point of a series that is nearest to x.
function valuesText(position, series, x, named, median = null) {
  const marks = marksOf(series), k = nearestPoint(data.axis, x, marks), mark = marks ? marks[k] : k;
  const known = [...named.map((own) => [...own, k]), ...(median ? [["median", median, mark]] : [])]
    .filter(([, packed, place]) => packed && Number.isFinite(unpack(packed)[place]));
  return `${pointText(position, mark)}: ${known.map(([name, ...own]) => `${name} ${valueText(...own)}`).join(", ") || "no value"}`;
}

function noteThinning(parent, series) {
  noteRuns(parent, data.axis);
  if (series?.at) note(parent, `A curve is drawn through about ${count(marksOf(series).length)} of its points: the highest and the lowest of each stretch.`);
}

function noteVariables(parent, nShown) {
  if (nShown < data.nVariables) note(parent, `${nShown} of the ${data.nVariables} variables are drawn: those that depart, and the first ones.`);
}

// One variable of a curve, over the central regions or over its own group.
function drawLines(parent, example, series, isSmall) {
  const { position, extent } = example, panel = data.panels[series.variable], marks = marksOf(series), curve = unpack(series.curve);
  const around = (times) => [-times, times].map((reach) => unpack(series.mean).map((value, k) => value + reach * unpack(series.spread)[k]));
  const bands = series.mean ? [2, 1].map(around) : bandsOf(panel), baseline = series.baseline ? unpack(series.baseline) : [];
  const draw = (box, [x]) => {
    const chart = lineChart(box, data.axis, [...bands.flat(), curve, baseline], { height: isSmall ? 130 : 260, x, yName: isSmall ? "" : panel.title, label: panel.title });
    bands.forEach((band) => chart.band(...band, series.mean && marks, colours.median, 0.13));
    if (extent && !isSmall) add(chart.plot, "rect", { ...chart.box([...extent, ...chart.y], 3), class: "departure", fill: "#000", opacity: 0.1 });
    chart.line(unpack(series.mean ?? panel.median.curve), series.mean && marks, colours.median, curve.length > 500 ? 1 : 2);
    chart.line(baseline, marks, "#333", 1.2, { "stroke-dasharray": "4 3" });
    chart.line(curve, marks, colourOf(position), curve.length > 300 ? 1.4 : 2.2, { class: "curve" });
    const named = [["this curve", series.curve], ["dashed", series.baseline], ["group's mean", series.mean]];
    hover(chart, (u) => valuesText(position, series, u, named, series.mean ? null : panel.median.curve));
    return chart;
  };
  const whole = [rangeOf(data.axis)];
  if (isSmall || data.axis.texts.length < 200) draw(parent, whole);
  else zoomable(parent, "chosen", whole, draw, { focus: extent && [(extent[0] + extent[1]) / 2] });
}

function drawValues(parent, example) {
  const [first, ...others] = example.panels, title = (series) => data.panels[series.variable].title;
  if (data.raster) {
    signedMap(parent, first.gap, `${title(first)}, less ${example.centre}`, first.baselineGap ? null : example.extent);
    if (first.baselineGap) signedMap(parent, first.baselineGap, `The same, less ${example.against}`, example.extent);
    for (const series of others) signedMap(parent, series.gap, `${title(series)}, less ${example.centre}`);
    noteCoarse(parent, data.raster, "the highest and the lowest cell are kept");
  } else {
    drawLines(parent, example, first, false);
    const behind = first.mean ? [example.centre, "1 standard deviation", "2"].map((text, k) => [BULK_KEYS[k][0], text]) : BULK_KEYS;
    key(parent, [[colourOf(example.position), "this curve"], ...(first.baseline ? [["#333", `dashed: ${example.against}`]] : []), ...behind]);
    for (const [series, cell] of cellsFor(parent, others, title)) drawLines(cell, example, series, true);
    noteThinning(parent, first);
  }
  noteVariables(parent, example.panels.length);
  if (first.direction) drawDirection(add(parent, "details"), first);
}

function drawDirection(details, series) {
  add(details, "summary", {}, "The direction on which it stands out");
  details.addEventListener("toggle", () => {
    note(details, "It weighs the points against each other, and does not say on which side of the median the curve lies.");
    if (data.raster) return signedMap(details, series.direction, "Weight of each cell");
    const weights = unpack(series.direction), chart = lineChart(details, data.axis, [weights, [0]], { height: 120, yName: "weight", yTicks: [[0, "0"]] });
    chart.band(weights.map((value) => value * 0), weights, marksOf(series), "#777", 0.7);
  }, { once: true });
}

function verdictSentence(position) {
  if (!isJudged(position)) {
    const verdict = verdictOf(position), beyond = short(catalogue.levels[state.level].beyond * 1.005);
    const more = rowOf.has(position) || catalogue.isWhole ? "" :
      ` This page has the figures of the ${count(listed.length)} most outlying; no other has an outlyingness over ${beyond}. rhd export has all.`;
    return `${verdict[0].toUpperCase()}${verdict.slice(1)}.${more}`;
  }
  const kind = kindOf(position), suspect = tagOf("suspect", position), group = tagOf("group", position);
  const value = outlyingnessText(figure("outlyingness", position));
  const flag = data.rule === "none" ? "" : `${kind ? `Flagged (${NAMES[kind]})` : "Not flagged"}: outlyingness ${value}, where 1 is the threshold. `;
  return `${flag}Depth ${short(figure("depth", position), 2)}; rank ${count(figure("depth_rank", position))} of ${count(data.nSample)}.` +
    `${group ? ` Judged against ${group}.` : ""}${suspect ? ` Suspect, as it breaks with the maps before it: ${suspect}.` : ""}`;
}

function depthSentence(position) {
  const share = (figure("depth_rank", position) - 1) / data.nSample;
  if (!kindOf(position) || !(share > ORDINARY_DEPTH)) return "";
  const cause = kindOf(position) === "residual" ? "what sets this one apart lies outside them" : "the flags also weigh a curve's texture and its distance from the rest";
  return `Yet it is not among the least deep: ${Math.round(100 * share)}% of the sample are less deep. The depth sees only the ${data.nComponents} common patterns, and ${cause}.`;
}

function drawChosen() {
  const position = state.chosen, example = examples.get(position), parent = at("chosen-charts"), top = data.levels.length - 1;
  at("chosen").hidden = position === null;
  if (position === null) return;
  at("chosen-label").textContent = labelOf(position);
  at("verdict").textContent = verdictSentence(position);
  at("deep").textContent = depthSentence(position);
  const lead = kindOf(position, top) ? "Why it is flagged" : "What stands out most";
  const level = kindOf(position, top) === kindOf(position) ? "" : ` at u = ${data.levels[top].u}`;
  const lacking = `The result does not keep its values. rhd_dask.explain(result, ${position}) reads them from the input.`;
  at("why").textContent = example ? `${example.largest} ${lead}${level}: ${example.reason.replace(/^It/, "it")}` : isJudged(position) ? lacking : "";
  parent.style.minHeight = `${parent.offsetHeight}px`;
  parent.replaceChildren();
  if (example) drawValues(parent, example);
  parent.style.minHeight = "";
}

// Outlyingness against time, for a result and for a history.

// Linear up to the threshold, and logarithmic above it.
const lifted = (value) => (value > 1 ? 1 + Math.log10(value) : value);

function liftedTicks(top, height) {
  const ticks = [[0, "0"]], steps = Array.from({ length: Math.ceil(top) }, (_, k) => [1, 2, 5].map((n) => n * 10 ** k));
  for (const value of [0.5, 1, ...(top < 1.6 ? [1.2, 1.5, 2, 3] : steps.flat().slice(1))]) {
    const hasRoom = ((lifted(value) - ticks.at(-1)[0]) / top) * height > 12 && (value > 0.5 || top < height / 32);
    if (lifted(value) <= top && (hasRoom || value === 1)) ticks.push([lifted(value), short(value, 2)]);
  }
  return ticks;
}

// The mark at a pointer: one of `dots` that it touches, or else the nearest in time.
function markAt(chart, axis, x, y, dots, heightOf) {
  const xs = unpack(axis.x), apart = (k) => Math.hypot(chart.toX(xs[k]) - chart.toX(x), chart.toY(heightOf(k)) - chart.toY(y));
  const dot = bestOf(dots, (k) => -apart(k));
  return dot !== undefined && apart(dot) < 7 ? dot : nearestPoint(axis, x);
}

// `marks` are [mark, colour]. textAt(mark) gives the words, and pick(mark) takes a choice.
function drawOutlyingness(parent, axis, values, { marks, chosen, textAt, pick, over }) {
  const xs = unpack(axis.x), heights = Float64Array.from(values, lifted), dots = marks.map(([k]) => k);
  const top = Math.max(span([heights], 0.08)[1], 1.2), heightOf = (k) => (Number.isNaN(heights[k]) ? 0.97 * top : heights[k]);
  const direction = Math.sign(xs.at(-1) - xs[0]);
  zoomable(parent, "timeline", [rangeOf(axis)], (box, [x]) => {
    const chart = lineChart(box, axis, [], { height: 220, yName: "outlyingness", x, y: [0, top], yTicks: liftedTicks(top, 190) });
    const dot = (k, more) => add(chart.plot, "circle", { cx: chart.toX(xs[k]), cy: chart.toY(heightOf(k)), ...more });
    chart.rule(1);
    chart.line(heights, null, colours.median, xs.length > 2000 ? 0.7 : 1.5);
    for (const [k, fill] of marks) if (within(xs[k], x)) dot(k, { r: 4, fill, stroke: "#fff", "stroke-width": 0.6, class: "mark" });
    if (chosen !== null) dot(chosen, { r: 9, fill: "none", stroke: "#000", "stroke-width": 2, class: "ring" });
    over?.(chart, (k) => [xs[k], heightOf(k)]);
    hover(chart, (u, v) => textAt(markAt(chart, axis, u, v, dots, heightOf)));
    return chart;
  }, {
    focus: chosen === null ? null : [xs[chosen]],
    closest: Math.max(xs.length / 8, 2),
    pick: (x, y, chart) => pick(markAt(chart, axis, x, y, dots, heightOf)),
    step: (right) => pick(Math.min(Math.max((chosen ?? 0) + right * direction, 0), xs.length - 1)),
  });
  noteRuns(parent, axis);
  if (values.some((value) => value > 1)) note(parent, "Above the threshold the scale is logarithmic.");
}

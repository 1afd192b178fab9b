// For maps in time: the events on a timeline, the chosen one as a map, and the suspect maps.

function chooseEvent(event) {
  state.event = event;
  writeAddress();
  redrawing(drawEvent);
}

function drawEvent() {
  const { events, suspectMarks } = data.inTime, event = state.event, axis = data.timeline;
  if (!event) return;
  [...at("events").children].forEach((line, k) => line.setAttribute("aria-selected", events[k] === event));
  const number = events.indexOf(event) + 1, parent = emptied("event-series"), series = unpack(event.series);
  const eventAt = (x, chart) => events.find(({ span: [first, last] }) => within(chart.toX(x), [chart.toX(first) - 4, chart.toX(last) + 4]));
  zoomable(parent, "events", [rangeOf(axis)], (box, [x]) => {
    const chart = lineChart(box, axis, [series, [0]], { height: 220, yName: "departure", x }), written = [];
    events.forEach((each, k) => {
      const band = chart.box([...each.span, ...chart.y], 1), middle = band.x + band.width / 2;
      add(chart.plot, "rect", { ...band, fill: colours[each.side], opacity: each === event ? 0.5 : 0.18 });
      if (written.some((other) => Math.abs(other - middle) < 14)) return;
      written.push(middle);
      add(chart.plot, "text", { x: middle, y: 22, class: "number", "text-anchor": "middle" }, k + 1);
    });
    chart.rule(0);
    chart.line(series, null, "#333", series.length > 2000 ? 0.6 : 1.2);
    const ticks = suspectMarks.map((k) => `M${chart.toX(unpack(axis.x)[k]).toFixed(1)},${chart.toY(chart.y[0])}v-9`);
    add(chart.plot, "path", { d: ticks.join(""), stroke: colours.suspect, "stroke-width": 1.5 });
    hover(chart, (u) => {
      const k = nearestPoint(axis, u);
      return `${axis.texts[k]}: ${Number.isNaN(series[k]) ? "suspect, or left out" : `departure ${valueText(event.series, k)}`}`;
    });
    return chart;
  }, {
    focus: [(event.span[0] + event.span[1]) / 2],
    closest: Math.max(series.length / 8, 2),
    pick: (x, _, chart) => eventAt(x, chart) && chooseEvent(eventAt(x, chart)),
  });
  const sides = [...new Set(events.map((each) => each.side))].map((side) => [colours[side], `event: ${side} the usual`]);
  key(parent, [["#333", `${event.title}, over the area of event ${number}`], ...sides, ...(suspectMarks.length ? [[colours.suspect, "suspect map"]] : [])]);
  noteRuns(parent, axis);
  const beside = emptied("event-map");
  if (!event.field) return;
  add(beside, "h2", {}, `Event ${number}: ${event.cells[0]}`);
  signedMap(beside, event.field, `Its mean departure, as far as the ${data.nComponents} common patterns hold it`);
  noteCoarse(beside, data.raster, "the highest and the lowest cell are kept");
}

function listInTime({ finding, detail, events, eventsTitle, faults, faultsTitle }) {
  // The page's own headline moves below, as the heading of the outliers.
  const heading = add(at("single"), "h2", { id: "finding" });
  at("finding").id = "lead";
  at("lead").textContent = finding;
  at("lead").after(add(at("single"), "p", { id: "lead-detail" }, detail ?? ""));
  heading.after(at("detail"), at("levels"));
  at("in-time").hidden = false;

  at("event-part").hidden = at("event-map").hidden = !events.length;
  at("events-title").textContent = eventsTitle ?? "";
  events.forEach((event, k) => {
    const line = tableLine(at("events"), [`${k + 1}. ${event.cells[0]}`, ...event.cells.slice(1)], () => chooseEvent(event));
    swatch(line.children[2], colours[event.side]);
  });
  at("faults-title").textContent = faultsTitle ?? "";
  at("fault-table").hidden = !faults.length;
  for (const { cells: [when, length, reasons, more], position } of faults) {
    curveLine(at("faults"), position, [when, length, more ? `${reasons}; ${more}` : reasons]);
  }
}

// For maps in time: the events on a timeline, the chosen one as a map, and the faults.

function chooseEvent(event) {
  state.event = event;
  [...at("events").children].forEach((line, k) => line.setAttribute("aria-selected", data.inTime.events[k] === event));
  const { events, suspectTimes } = data.inTime, number = events.indexOf(event) + 1;
  const parent = emptied("event-series"), series = unpack(event.series);
  zoomable(parent, "events", [span(data.timeline.x, 0.005)], (box, [x]) => {
    const chart = lineChart(box, data.timeline, [...series, 0], { width: 1180, height: 220, yName: "departure", x });
    events.forEach((each, k) => {
      const band = chart.box([...each.span, ...chart.y], 1);
      add(chart.plot, "rect", { ...band, class: "choice", fill: colours[each.side], opacity: each === event ? 0.5 : 0.18 })
        .addEventListener("click", () => chooseEvent(each));
      add(chart.plot, "text", { x: band.x + band.width / 2, y: 22, class: "number", "text-anchor": "middle" }, k + 1);
    });
    chart.line(series.map(() => 0), "#888", 1, { "stroke-dasharray": "4 4" });
    chart.line(series, "#333", 1, { "pointer-events": "none" });
    const foot = chart.toY(chart.y[0]);
    add(chart.plot, "path", { d: suspectTimes.map((time) => `M${chart.toX(time).toFixed(1)},${foot}v-9`).join(""), stroke: colours.suspect, "stroke-width": 1.5 });
    hoverOnLines(chart, data.timeline, [["departure", series]]);
    return chart;
  }, () => [(event.span[0] + event.span[1]) / 2]);
  const sides = [...new Set(events.map((each) => each.side))].map((side) => [colours[side], `event: ${side} the usual`]);
  key(parent, [["#333", `mean over the footprint of event ${number}`], ...sides, ...(suspectTimes.length ? [[colours.suspect, "suspect map"]] : [])]);
  const beside = emptied("event-map");
  if (!event.field) return;
  add(beside, "h2", {}, `Event ${number}: ${event.cells[0]}`);
  signedMap(beside, data.panels[event.panel].map, event.field, "mean departure", colours.land);
}

function drawInTime({ finding, detail, events, eventsTitle, faults, faultsTitle }) {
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
    const line = add(at("events"), "tr", { tabindex: 0 });
    event.cells.forEach((text, column) => add(line, "td", {}, column ? text : `${k + 1}. ${text}`));
    swatch(line.children[2], colours[event.side]);
    line.addEventListener("click", () => chooseEvent(event));
    line.addEventListener("keydown", ({ key }) => key === "Enter" && chooseEvent(event));
  });
  if (events.length) chooseEvent(events[0]);

  at("faults-title").textContent = faultsTitle ?? "";
  at("fault-table").hidden = !faults.length;
  for (const [when, length, reasons, note] of faults) {
    const line = add(at("faults"), "tr");
    for (const text of [when, length, note ? `${reasons}; ${note}` : reasons]) add(line, "td", {}, text);
  }
}

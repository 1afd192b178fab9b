// What a pointer does to a chart: values on hover, and a view to zoom and to drag.

const views = {};

// The data's coordinates under a pointer.
function pointed(chart, event) {
  const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(chart.svg.getScreenCTM().inverse());
  return [chart.fromX(point.x), chart.fromY(point.y)];
}

// textAt(x, y) gives the words, or nothing.
function hover(chart, textAt) {
  const tip = document.getElementById("tip");
  chart.svg.addEventListener("pointermove", (event) => {
    const [x, y] = pointed(chart, event), inside = (v, [low, high]) => v >= low && v <= high;
    tip.textContent = (inside(x, chart.x) && inside(y, chart.y) && textAt(x, y)) || "";
    tip.hidden = !tip.textContent;
    tip.style.left = `${Math.max(Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20), 0)}px`;
    tip.style.top = `${event.clientY + 16}px`;
  });
  chart.svg.addEventListener("pointerleave", () => (tip.hidden = true));
}

// Series are [name, values].
function hoverOnLines(chart, line, series) {
  hover(chart, (x) => {
    const k = line.x.reduce((best, v, i) => (Math.abs(v - x) < Math.abs(line.x[best] - x) ? i : best), 0);
    const known = series.filter(([, values]) => Number.isFinite(values[k]));
    return `${line.texts[k]}: ${known.map(([name, values]) => `${name} ${short(values[k], 4)}`).join(", ")}`;
  });
}

// A range that is `scale` times as long about `centre`, moved to lie within `whole`.
function scaled([low, high], centre, scale, whole) {
  const full = whole[1] - whole[0], length = Math.min(Math.max((high - low) * scale, full / 256), full);
  const start = Math.min(Math.max(centre - ((centre - low) / (high - low)) * length, whole[0]), whole[1] - length);
  return [start, start + length];
}

// `whole` has the range of x, and of y if that zooms too. draw(parent, view) returns the chart.
// focus() gives the place that the buttons zoom in on. A view lasts under its name.
function zoomable(parent, name, whole, draw, focus) {
  const tools = add(parent, "div", { class: "tools" }), box = add(parent, "div", { class: "zoomable" });
  let chart, grip = null;
  const view = () => views[name] ?? whole;
  const show = (ranges) => {
    views[name] = ranges;
    box.replaceChildren();
    chart = draw(box, view());
  };
  const zoom = (scale, centre) => show(view().map((range, k) => scaled(range, centre[k], scale, whole[k])));
  const middle = () => view().map(([low, high], k) => {
    const wanted = focus?.()?.[k];
    return wanted >= low && wanted <= high ? wanted : (low + high) / 2;
  });
  const buttons = { "Zoom in": () => zoom(0.5, middle()), "Zoom out": () => zoom(2, middle()), "Show all": () => show(whole) };
  for (const [text, act] of Object.entries(buttons)) add(tools, "button", {}, text).addEventListener("click", act);
  add(tools, "span", { class: "quiet" }, "Ctrl and the wheel zoom; drag to move.");
  box.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoom(event.deltaY < 0 ? 0.8 : 1.25, pointed(chart, event));
  }, { passive: false });
  box.addEventListener("dblclick", (event) => zoom(0.5, pointed(chart, event)));
  box.addEventListener("pointerdown", (event) => (grip = { place: pointed(chart, event), x: event.clientX, y: event.clientY }));
  box.addEventListener("pointermove", (event) => {
    if (!event.buttons) grip = null;
    if (!grip || Math.hypot(event.clientX - grip.x, event.clientY - grip.y) < 4) return;
    const shift = pointed(chart, event).map((v, k) => grip.place[k] - v);
    show(view().map(([low, high], k) => scaled([low + shift[k], high + shift[k]], low + shift[k], 1, whole[k])));
  });
  show(view());
  return tools;
}

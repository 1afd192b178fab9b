// What a mouse, a finger or a key does to a chart: tell values, choose, zoom and move.

const views = {};
const within = (v, [low, high]) => v >= low && v <= high;

// The data's coordinates at a place on the screen.
function pointed(chart, { clientX, clientY }) {
  const { left, top } = chart.svg.getBoundingClientRect();
  return [chart.fromX(clientX - left), chart.fromY(clientY - top)];
}

function showTip(text, { clientX, clientY, pointerType }) {
  const tip = at("tip");
  tip.textContent = text || "";
  tip.hidden = !text;
  tip.style.left = "0";
  tip.style.left = `${Math.max(Math.min(clientX + 14, innerWidth - tip.offsetWidth - 20), 0)}px`;
  tip.style.top = `${pointerType === "touch" ? clientY - tip.offsetHeight - 24 : clientY + 16}px`;
}
addEventListener("scroll", () => (at("tip").hidden = true));

// textAt(x, y) gives the words, or nothing. They show under a mouse, and after a tap.
function hover(chart, textAt) {
  const show = (event) => {
    const [x, y] = pointed(chart, event);
    showTip(within(x, chart.x) && within(y, chart.y) && textAt(x, y), event);
  };
  for (const type of ["pointermove", "pointerdown"]) chart.svg.addEventListener(type, show);
  chart.svg.addEventListener("pointerleave", (event) => event.pointerType === "touch" || showTip("", event));
}

// Draw again, and give the focus back to what had it.
function redrawing(draw) {
  const name = document.activeElement?.dataset.keep;
  draw();
  if (name) document.querySelector(`[data-keep="${name}"]`)?.focus({ preventScroll: true });
}

function onNewWidth(draw) {
  let width = document.body.clientWidth;
  new ResizeObserver(() => {
    if (width !== (width = document.body.clientWidth)) requestAnimationFrame(() => redrawing(draw));
  }).observe(document.body);
}

// A range of that length which begins at `start`, moved to lie within `whole`.
function placed(start, length, whole) {
  const first = Math.max(Math.min(start, whole[1] - length), whole[0]);
  return [first, first + length];
}

// `whole` has the range of x, and of y if that zooms too. draw(parent, view) returns the chart.
// The view lasts under its name, and follows `focus`, the place of what is chosen. pick(x, y, chart)
// takes a click or a tap, and step(right, up) an arrow key; without it the keys move the view.
function zoomable(parent, name, whole, draw, { focus = null, pick, step, closest = 256 } = {}) {
  const tools = add(parent, "div", { class: "tools" });
  const box = add(parent, "div", { class: "zoomable", tabindex: 0, "data-keep": name, role: "group", "aria-label": "Chart: use the arrow keys, + and -" });
  const own = (views[name] ??= { ranges: whole, focus: String(focus) }), pointers = new Map();
  const lengthOf = ([low, high]) => high - low;
  let chart, hasMoved = false;

  function show(ranges) {
    own.ranges = ranges;
    box.classList.toggle("zoomed", lengthOf(ranges[0]) < 0.999 * lengthOf(whole[0]));
    box.replaceChildren();
    chart = draw(box, ranges);
  }
  const move = (shifts) => show(own.ranges.map((range, k) => placed(range[0] + shifts[k], lengthOf(range), whole[k])));
  const zoom = (scale, centre) => show(own.ranges.map((range, k) => {
    const length = Math.min(Math.max(lengthOf(range) * scale, lengthOf(whole[k]) / closest), lengthOf(whole[k]));
    return placed(centre[k] - ((centre[k] - range[0]) / lengthOf(range)) * length, length, whole[k]);
  }));
  const middle = () => own.ranges.map((range, k) => (focus && within(focus[k], range) ? focus[k] : (range[0] + range[1]) / 2));

  const buttons = { "Zoom in": () => zoom(0.5, middle()), "Zoom out": () => zoom(2, middle()), "Show all": () => show(whole) };
  for (const [text, act] of Object.entries(buttons)) add(tools, "button", {}, text).addEventListener("click", act);
  add(tools, "span", { class: "quiet" }, "Pinch, or Ctrl and the wheel, to zoom; drag to move.");
  box.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoom(event.deltaY < 0 ? 0.8 : 1.25, pointed(chart, event));
  }, { passive: false });
  box.addEventListener("keydown", (event) => {
    const arrow = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] }[event.key];
    const scale = { "+": 0.5, "=": 0.5, "-": 2 }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey || !(scale || arrow?.slice(0, whole.length).some(Boolean))) return;
    event.preventDefault();
    if (scale) zoom(scale, middle());
    else if (step) step(...arrow);
    else move(own.ranges.map((range, k) => (arrow[k] * lengthOf(range)) / 4));
  });

  // The box captures the pointer, since the drawing under it is replaced as it moves.
  box.addEventListener("pointerdown", (event) => {
    if (!pointers.size) hasMoved = false;
    pointers.set(event.pointerId, event);
    box.setPointerCapture(event.pointerId);
  });
  box.addEventListener("pointermove", (event) => {
    const before = pointers.get(event.pointerId), other = [...pointers.values()].find((each) => each !== before);
    const apart = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
    if (!before || (!hasMoved && apart(before, event) < 5)) return;
    hasMoved = at("tip").hidden = true;
    pointers.set(event.pointerId, event);
    if (other) zoom(apart(before, other) / (apart(event, other) || 1), pointed(chart, other));
    else move(pointed(chart, before).map((v, k) => v - pointed(chart, event)[k]));
  });
  box.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  box.addEventListener("pointerup", (event) => {
    const [x, y] = pointed(chart, event);
    if (pointers.delete(event.pointerId) && !hasMoved && within(x, chart.x) && within(y, chart.y)) pick?.(x, y, chart);
  });

  const isLost = focus && own.focus !== String(focus) && own.ranges.some((range, k) => !within(focus[k], range));
  own.focus = String(focus);
  show(isLost ? own.ranges.map((range, k) => placed(focus[k] - lengthOf(range) / 2, lengthOf(range), whole[k])) : own.ranges);
  return tools;
}

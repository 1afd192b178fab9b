// The page's one state. What is chosen also stands in the address, so that it can be passed on.

const PAGE_ROWS = 200;
const state = { column: 2, rising: false, colouring: "outlyingness", nRows: PAGE_ROWS, filter: null };
const currentLevel = () => data.levels[state.level];
const flagged = () => (currentLevel().flagged ??= [...listed].filter((position) => kindOf(position)).sort((a, b) => strangeness(b) - strangeness(a)));

function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1)), level = data.levels.findIndex(({ u }) => u === given.get("u"));
  const position = /^\d+$/.test(given.get("curve")) ? +given.get("curve") : Infinity;
  state.level = level < 0 ? data.levels.length - 1 : level;
  state.event = data.inTime?.events[given.get("event") - 1] ?? data.inTime?.events[0];
  at("search").value = given.get("find") ?? "";
  const found = given.has("find") ? likeliest() : undefined;
  state.chosen = position < catalogue.size ? position : found ?? data.examples[0]?.position ?? null;
  return position < catalogue.size || found !== undefined;
}

function writeAddress() {
  const event = data.inTime?.events.indexOf(state.event) ?? -1;
  const fields = [["curve", state.chosen], ["u", data.levels.length > 1 ? currentLevel().u : null], ["event", event > 0 ? event + 1 : null]];
  const hash = `#${new URLSearchParams(fields.filter(([, value]) => value !== null))}`;
  // A walk with the arrow keys is one step for the button Back.
  if (hash !== location.hash) history[window.event?.type === "keydown" && location.hash ? "replaceState" : "pushState"](null, "", hash);
}

function choose(position) {
  state.chosen = position;
  writeAddress();
  for (const line of document.querySelectorAll("tr[data-position]")) line.setAttribute("aria-selected", line.dataset.position === String(position));
  redrawing(() => {
    drawOverview();
    drawChosen();
  });
}

// A row of a table that can be chosen. Tab reaches the table, and the arrow keys its rows.
function tableLine(body, cells, act, attributes = {}) {
  const line = add(body, "tr", { tabindex: body.children.length ? -1 : 0, ...attributes });
  for (const text of cells) add(line, "td", {}, text);
  line.addEventListener("click", act);
  line.addEventListener("keydown", (event) => {
    const next = { ArrowDown: line.nextElementSibling, ArrowUp: line.previousElementSibling }[event.key];
    if (!next && event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    if (next) next.focus();
    else act();
  });
  return line;
}

function curveLine(body, position, cells) {
  const act = () => {
    choose(position);
    const { top, bottom } = at("chosen").getBoundingClientRect();
    if (top > innerHeight - 120 || bottom < 120) at("chosen").scrollIntoView();
  };
  return tableLine(body, cells, act, { "data-position": position, "aria-selected": position === state.chosen });
}

function swatch(cell, colour) {
  const node = add(cell, "span", { class: "swatch" });
  node.style.background = colour;
  cell.prepend(node);
}

function radio(parent, name, text, checked, act) {
  const label = add(parent, "label"), input = add(label, "input", { type: "radio", name, "data-keep": `${name} ${text}` });
  input.checked = checked;
  input.addEventListener("change", () => redrawing(act));
  label.append(` ${text}`);
  return label;
}

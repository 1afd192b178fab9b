// The labels, places and figures of the curves, by their flat position. See catalogue.py.

const catalogue = data.catalogue, listed = unpack(catalogue.positions);
const rowOf = new Map(Array.from(listed, (position, row) => [position, row]));
const examples = new Map(data.examples.map((example) => [example.position, example]));
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const KINDS = ["", "magnitude", "shape", "residual"];
const NAMES = { magnitude: "magnitude", shape: "shape", residual: "new pattern", "": "not flagged" };
const LEFT_OUT = ["", "no values", "it has gaps", "it is constant", "it was judged before"];
const [latitudes, longitudes] = catalogue.labels.filter((part) => part.kind === "position");

// Where a curve stands among the texts of one part of the labels; undefined if that is not known.
const indexIn = (part, position) => (part.byRow ? rowOf.get(position) : Math.floor(position / part.stride) % part.size);
const textOf = (part, k) => part.prefix + (part.range ? part.range[0] + k * part.range[1] : part.texts[k]);
const isNamed = (position) => rowOf.has(position) || !(catalogue.places || catalogue.labels.some((part) => part.byRow));

// [latitude, longitude], or nothing.
function placeOf(position) {
  if (latitudes) return [latitudes, longitudes].map((part) => part.values[indexIn(part, position)]);
  return catalogue.places && rowOf.has(position) ? catalogue.places.map((own) => unpack(own)[rowOf.get(position)]) : null;
}

function labelOf(position) {
  if (!isNamed(position)) return `position ${position}`;
  const parts = catalogue.labels.map((part) => textOf(part, indexIn(part, position)));
  return [...(catalogue.places ? [positionText(...placeOf(position))] : []), ...parts].join(", ");
}

// One of outlyingness, depth, depth_rank and outlier_kind; NaN if the page lacks it.
function figure(name, position, level = state.level) {
  const row = rowOf.get(position);
  return row === undefined || unpack(catalogue.status)[row] ? NaN : unpack(catalogue.levels[level][name])[row];
}

function tagOf(name, position) {
  const tag = catalogue.tags[name];
  return tag && rowOf.has(position) ? tag.names[unpack(tag.codes)[rowOf.get(position)]] : "";
}

const kindOf = (position, level) => KINDS[figure("outlier_kind", position, level)] ?? "";
const colourOf = (position) => colours[kindOf(position)] ?? "#333";
const isJudged = (position) => !Number.isNaN(figure("depth", position));
const outlyingnessText = (value) => (value < 1000 ? value.toFixed(2) : short(value));
// Flagged curves come first, then the others by outlyingness, and last those without figures.
const strangeness = (position) => (isJudged(position) ? Math.min(figure("outlyingness", position), 1e30) ** 0.1 + 1e4 * !!kindOf(position) : -1);

// The verdict in a few words.
function verdictOf(position) {
  const row = rowOf.get(position), suspect = tagOf("suspect", position);
  if (row === undefined && catalogue.isWhole) return "left out: no values";
  if (row === undefined) return catalogue.levels[state.level].beyond > 1 ? "not on this page" : "not flagged, or left out";
  const verdict = isJudged(position) ? NAMES[kindOf(position)] : `left out: ${LEFT_OUT[unpack(catalogue.status)[row]]}`;
  return suspect ? `${verdict}; suspect: ${suspect}` : verdict;
}

function summaryOf(position) {
  const figures = isJudged(position) ?
    `outlyingness ${outlyingnessText(figure("outlyingness", position))}, depth ${short(figure("depth", position), 2)}, ` : "";
  return `${labelOf(position)}: ${figures}${verdictOf(position)}`;
}

function kilometres([north, east], [otherNorth, otherEast]) {
  const radians = Math.PI / 180, half = (angle) => Math.sin((angle * radians) / 2) ** 2;
  return 12742 * Math.asin(Math.sqrt(half(north - otherNorth) + Math.cos(north * radians) * Math.cos(otherNorth * radians) * half(east - otherEast)));
}

// The listed curves that lie nearest to a place, among those that pass a test.
function listedNear(place, passes = () => true) {
  const nearest = bestOf(listed, (position) => (passes(position) ? -kilometres(placeOf(position), place) : NaN));
  if (nearest === undefined) return [];
  const [north, east] = placeOf(nearest);
  return [...listed.filter((position) => placeOf(position)[0] === north && placeOf(position)[1] === east)];
}

// The curves of the cell that is nearest to a place, such as one for each year.
function curvesAt(place) {
  if (!latitudes) return listedNear(place);
  const apart = [(v) => v - place[0], (v) => ((v - place[1]) % 360 + 540) % 360 - 180];
  const [row, column] = [latitudes, longitudes].map((part, axis) => bestOf(part.values.keys(), (k) => -Math.abs(apart[axis](part.values[k]))));
  let positions = [row * latitudes.stride + column * longitudes.stride];
  const others = new Map(catalogue.labels.filter((part) => part.kind !== "position" && part.size > 1).map((part) => [part.stride, part.size]));
  for (const [stride, size] of others) positions = positions.flatMap((first) => Array.from({ length: size }, (_, k) => first + k * stride));
  return positions;
}

// Compares two curves by their labels: numbers by size, and dates in time.
const collator = new Intl.Collator("en", { numeric: true });
function byLabel(one, other) {
  for (const part of catalogue.labels) {
    if (!part.range && !part.ranks) {
      const numbers = part.values ?? part.texts.map(Number), areNumbers = numbers.every(Number.isFinite);
      const order = [...part.texts.keys()].sort((a, b) => (areNumbers ? numbers[a] - numbers[b] : collator.compare(part.texts[a], part.texts[b])));
      part.ranks = new Uint32Array(order.length);
      order.forEach((k, rank) => (part.ranks[k] = rank && part.texts[k] === part.texts[order[rank - 1]] ? part.ranks[order[rank - 1]] : rank));
    }
    const [a, b] = [one, other].map((position) => (part.range ? indexIn(part, position) * part.range[1] : part.ranks[indexIn(part, position)]));
    if (a !== b) return a - b;
  }
  return one - other;
}

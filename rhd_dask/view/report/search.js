// Finding curves by a position, a date, or words of their labels. Each search gives the positions
// found, and a remark.

const MOST_SEARCHED = 3e6, MOST_FOUND = 200_000;
const NUMBER = String.raw`([-+]?\d+(?:\.\d+)?)\s*°?\s*`;
const plain = (text) => text.toLowerCase().replaceAll("°", "").replaceAll("−", "-");

// The place that a text names, and the rest of the text; or nothing.
function placeIn(text) {
  const named = (name, sides) => new RegExp(String.raw`(?:^|[\s,;])(?:${name}\w*\s*[=:]?\s*${NUMBER}([${sides}])?|${NUMBER}([${sides}]))(?![a-z])`);
  const found = [named("lat", "ns"), named("lon", "ew")].map((pattern) => pattern.exec(text.replace(/([ns])(?=\d)/, "$1 ")));
  if (found.every(Boolean)) {
    const place = found.map((match) => +(match[1] ?? match[3]) * ("sw".includes(match[2] ?? match[4] ?? "+") ? -1 : 1));
    return [place, found.reduce((rest, match) => rest.replace(match[0], " "), text.replace(/([ns])(?=\d)/, "$1 "))];
  }
  const bare = new RegExp(String.raw`^\s*${NUMBER}[,;\s]\s*${NUMBER}(?:[,;\s](.*))?$`).exec(text);
  return bare && Math.abs(bare[1]) <= 90 && Math.abs(bare[2]) <= 360 ? [[+bare[1], +bare[2]], bare[3] ?? ""] : null;
}

// A test of whether a curve has each of the words in its label, its group or its verdict's tags.
function having(text) {
  const words = text.split(/[\s,;]+/).filter(Boolean);
  const tests = words.map((word) => {
    const inParts = catalogue.labels.map((part) => {
      const known = new Int8Array(part.size ?? listed.length);
      return (position) => {
        const k = indexIn(part, position);
        return k !== undefined && (known[k] ||= plain(textOf(part, k)).includes(word) ? 1 : -1) > 0;
      };
    });
    const inTags = Object.entries(catalogue.tags).map(([name, { names, codes }]) => {
      const known = names.map((own) => own && plain(name === "suspect" ? `suspect ${own}` : own).includes(word));
      return (position) => known[unpack(codes)[rowOf.get(position)]];
    });
    return [...inParts, ...inTags];
  });
  return (position) => tests.every((own) => own.some((test) => test(position)));
}

function searchNear(place, rest) {
  let found = curvesAt(place), remark = "";
  const nearest = found.some(isJudged) || (latitudes && !catalogue.isWhole) ? [] : listedNear(place, isJudged);
  if (nearest.length) {
    remark = `The cell there has no verdict; the nearest that has one is ${count(Math.round(kilometres(placeOf(nearest[0]), place)))} km away.`;
    found = [...found.slice(0, 1), ...nearest];
  } else if (found.length && kilometres(placeOf(found[0]), place) >= 1) {
    const among = latitudes || catalogue.isWhole ? "" : " with figures on this page";
    remark = `The nearest cell${among} is ${count(Math.round(kilometres(placeOf(found[0]), place)))} km away.`;
  }
  return [found.filter(having(rest)), remark];
}

function searchWords(text) {
  const found = [], passes = having(text), isEvery = catalogue.size <= MOST_SEARCHED && isNamed(-1);
  const [only] = catalogue.labels, number = +text.replace(/^.*=/, "");
  if (!isEvery && catalogue.labels.length === 1 && only.range) {
    const position = (number - only.range[0]) / only.range[1];
    if (Number.isInteger(position) && within(position, [0, catalogue.size - 1]) && !rowOf.has(position)) found.push(position);
  }
  for (let k = 0; k < (isEvery ? catalogue.size : listed.length); k++) {
    const position = isEvery ? k : listed[k];
    if (passes(position) && (rowOf.has(position) || found.length < MOST_FOUND)) found.push(position);
  }
  const withValues = found.filter((position) => rowOf.has(position));
  if (catalogue.isWhole && withValues.length) return [withValues, ""];
  if (!isEvery && !catalogue.isWhole) return [found, `Only the ${count(listed.length)} most outlying were searched.`];
  return [found, found.length >= MOST_FOUND ? "There may be more, which are not flagged." : ""];
}

// A date that is no curve's own lies in a curve's year, near another's date, or outside the record.
function searchAround(text) {
  const date = /\b(\d{4})(?:-(\d\d)(?:-(\d\d))?)?\b/.exec(text), part = catalogue.labels.find(({ kind }) => kind === "date" || kind === "year");
  if (!date || !part) return null;
  const dayOf = (own) => own.slice(0, 10).split("-").reduce((sum, field, k) => sum + (field - 1) * [372, 31, 1][k], 0);
  const days = part.texts.map(dayOf), year = date[1] - (+date[2] < data.firstMonth), day = dayOf(date[0]);
  const sizes = part.values ?? days, [first, last] = [-1, 1].map((sign) => bestOf(sizes.keys(), (k) => sign * sizes[k]));
  const k = part.values ? part.values.indexOf(year) : bestOf(days.keys(), (own) => -Math.abs(days[own] - day));
  const slack = part.values ? 0 : (days[last] - days[first]) / Math.max(days.length - 1, 1);
  if (k < 0 || !(part.values || within(day, [days[first] - slack / 2, days[last] + slack / 2]))) {
    return { remark: `${date[0]} is outside the record, which runs from ${part.texts[first]} to ${part.texts[last]}.` };
  }
  return { text: text.replace(date[0], part.texts[k]), remark: part.values ? "" : `No curve is of ${date[0]}; the nearest is of ${part.texts[k]}.` };
}

function search(typed) {
  const text = plain(typed), run = (own) => (data.map && placeIn(own) ? searchNear(...placeIn(own)) : searchWords(own));
  const [found, remark] = run(text), around = found.length ? null : searchAround(text);
  if (!around) return [found, remark];
  const [near, more] = around.text ? run(around.text) : [[], ""];
  return [near, `${around.remark} ${more}`.trim()];
}

// What Enter chooses: the curve whose label was typed, or the most outlying of those found.
function likeliest() {
  const typed = plain(at("search").value.trim()), [found] = search(typed);
  const isTyped = (position) => [typed, `${catalogue.labels[0]?.prefix}${typed}`].includes(plain(labelOf(position)));
  return found.find(isTyped) ?? bestOf(found, strangeness);
}

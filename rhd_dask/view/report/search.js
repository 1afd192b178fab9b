// Finding curves by a position, a date, or words of their labels. Each search gives the positions
// found, and a remark.

const MOST_SEARCHED = 3e6, MOST_FOUND = 200_000;
const NUMBER = String.raw`([-+]?(?:\d+(?:\.\d+)?|\.\d+))\s*`;
const plain = (text) => text.normalize("NFD").toLowerCase().replace(/[°º"“”()\u0300-\u036f]/g, "").replaceAll("−", "-");
const timePart = catalogue.labels.find(({ kind }) => kind === "date" || kind === "year");

// With its dates written as the labels have them. An order such as 01/02/2003 is left alone.
function withIsoDates(text) {
  const month = `(${MONTHS.join("|").toLowerCase()})[a-z]*\\.?`, two = (field) => String(field).padStart(2, "0");
  const numberOf = (name) => two(MONTHS.findIndex((own) => own.toLowerCase() === name) + 1);
  return text
    .replace(new RegExp(String.raw`\b(\d\d?)\.? ${month},? (\d{4})`), (_, d, m, y) => `${y}-${numberOf(m)}-${two(d)}`)
    .replace(new RegExp(String.raw`\b${month} (?:(\d\d?),? )?(\d{4})`), (_, m, d, y) => `${y}-${numberOf(m)}${d ? `-${two(d)}` : ""}`)
    .replace(/\b(\d\d?)\.(\d\d?)\.(\d{4})\b/, (_, d, m, y) => `${y}-${two(m)}-${two(d)}`)
    .replace(/\b(\d{4})([-/.])(\d\d?)\2(\d\d?)t?/, (_, y, __, m, d) => `${y}-${two(m)}-${two(d)} `)
    .replace(/\b(\d{4})\/\d\d(\d\d)\b/, "$1/$2");
}

// The place that a text names, and the rest of the text; or nothing.
function placeIn(typed) {
  const text = typed.replace(/\b(north|south|east|west)\b/g, (word) => word[0]).replace(/(\d),(\d+\s*[nsew]\b)/g, "$1.$2")
    .replace(/(^|[\s,])([nsew])\s*([\d.]+)(?=,?\s*[nsew]\s*\d|\s*$)/g, (all, before, side, value, _, whole) => (/^\s*[ns]\s*\d/.test(whole) ? `${before}${value}${side}` : all))
    .replace(/(\d[ns])(?=\d)/, "$1 ");
  const named = (name, sides) => new RegExp(String.raw`(?:^|[\s,;])(?:${name}[a-z]*\s*[=:]?\s*${NUMBER}([${sides}])?|${NUMBER}([${sides}]))(?![a-z])`);
  const found = [named("lat", "ns"), named("lon", "ew")].map((pattern) => pattern.exec(text));
  if (found.every(Boolean)) {
    const place = found.map((match) => ("sw".includes(match[2] ?? match[4] ?? "+") ? -Math.abs(match[1] ?? match[3]) : +(match[1] ?? match[3])));
    return [place, found.reduce((rest, match) => rest.replace(match[0], " "), text)];
  }
  const bare = new RegExp(String.raw`^\s*${NUMBER}[,;\s]\s*${NUMBER}(?:\s(.*))?$`).exec(text);
  return bare && Math.abs(bare[1]) <= 90 && Math.abs(bare[2]) <= 360 ? [[+bare[1], +bare[2]], bare[3] ?? ""] : null;
}

// A test of whether a curve has each of the words in its label, its tags or its verdict.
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
    const isVerdict = (position) => kindOf(position) && ["flagged", "outlier", ...NAMES[kindOf(position)].split(" ")].includes(word);
    return [...inParts, ...inTags, isVerdict];
  });
  return (position) => tests.every((own) => own.some((test) => test(position)));
}

function searchNear(place, rest) {
  let found = curvesAt(place), remark = "";
  const nearest = found.some(isJudged) || (latitudes && !catalogue.isWhole) ? [] : listedNear(place, isJudged);
  const [x, y] = [((place[1] - data.map.extent[0]) % 360 + 360) % 360 + data.map.extent[0], place[0]];
  if (latitudes && !(within(x, rangesOf(data.map)[0]) && within(y, rangesOf(data.map)[1]))) {
    found = nearest.length ? nearest : found;
    remark = `That is outside the grid; the nearest cell is ${count(Math.round(kilometres(placeOf(found[0]), place)))} km away.`;
  } else if (nearest.length) {
    remark = `The cell there has no verdict; the nearest that has one is ${count(Math.round(kilometres(placeOf(nearest[0]), place)))} km away.`;
    found = [...found.slice(0, 1), ...nearest];
  } else if (found.length && kilometres(placeOf(found[0]), place) >= 1) {
    const among = latitudes || catalogue.isWhole ? "" : " with figures on this page";
    remark = `The nearest cell${among} is ${count(Math.round(kilometres(placeOf(found[0]), place)))} km away.`;
  }
  found = found.filter(having(rest));
  return [found, found.length ? remark : ""];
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
  const date = /(?:^|\s)((\d{4})(?:-(0[1-9]|1[0-2])(?:-(0[1-9]|[12]\d|3[01]))?)?)(?:\s+\d\d?:[\d:]+)?(?=$|[\s,])/.exec(text);
  if (!date || !timePart || (timePart.byRow && !catalogue.isWhole)) return null;
  const { texts, values: years } = timePart, instead = (own, remark = "") => ({ text: text.replace(date[0], ` ${own}`), remark });
  if (!years && texts.some((own) => own.startsWith(date[1]))) return instead(date[1]); // whatever its time of day
  const dayOf = (own) => own.slice(0, 10).split("-").reduce((sum, field, k) => sum + (field - 1) * [372, 31, 1][k], 0);
  const sizes = years ?? texts.map(dayOf), wanted = years ? date[2] - (+date[3] < data.firstMonth) : dayOf(date[1]);
  const [first, last] = [-1, 1].map((sign) => bestOf(sizes.keys(), (k) => sign * sizes[k]));
  const slack = years ? 0 : (sizes[last] - sizes[first]) / Math.max(sizes.length - 1, 1) / 2;
  if (!within(wanted, [sizes[first] - slack, sizes[last] + slack])) {
    return { remark: `${date[1]} is outside the record, which runs from ${texts[first]} to ${texts[last]}.` };
  }
  const k = bestOf(sizes.keys(), (own) => -Math.abs(sizes[own] - wanted));
  return instead(texts[k], sizes[k] === wanted ? `${date[1]} lies in ${texts[k]}.` : `No curve is of ${date[1]}; the nearest is of ${texts[k]}.`);
}

function search(typed) {
  const text = (timePart ? withIsoDates(plain(typed)) : plain(typed)).replace(/\s*=\s*/g, "=");
  const run = (own) => (data.map && placeIn(own) ? searchNear(...placeIn(own)) : searchWords(own));
  const [found, remark] = run(text), around = found.length ? null : searchAround(text);
  if (found.length) return [found, remark];
  if (around && !around.text) return [[], around.remark];
  const [near, more] = around ? run(around.text) : [[]];
  if (near.length) return [near, `${around.remark} ${more}`.trim()];
  const forms = [...(data.map ? ["a position as 2.5S 277.5E"] : []), ...(timePart ? ["a date as 2010-07-04"] : []), "words of a curve's name in this table"];
  return [[], `${remark} Nothing has all of that. Give ${forms.join(", or ")}.`.trim()];
}

// A test of whether a curve has a label that is the typed text, whole.
function beingTyped() {
  const words = plain(at("search").value).trim().split(/\s*=\s*|[\s,]+/), last = words.at(-1), all = words.join(" ");
  return (position) => isNamed(position) && catalogue.labels.some((part) =>
    [last, all].includes(plain(textOf(part, indexIn(part, position)).slice(part.prefix.length))));
}

// What Enter chooses: the most outlying of the curves with that very label, or else of those found.
// A number is an id, and no part of another's.
function likeliest() {
  const [found] = search(at("search").value.trim()), exact = found.filter(beingTyped());
  const isId = !timePart && !data.map && /(^|[\s=])\d+\s*$/.test(at("search").value) && found.length > 1;
  return bestOf(exact.length || isId ? exact : found, strangeness);
}

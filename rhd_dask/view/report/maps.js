// Maps: a raster of colours under axes of longitude and latitude.

const RAMPS = { // those of rhd_dask.plot: Blues, viridis_r and RdBu_r
  outlyingness: [[247, 251, 255], [198, 219, 239], [107, 174, 214], [33, 113, 181], [8, 48, 107]],
  depth: [[253, 231, 37], [94, 201, 98], [33, 145, 140], [59, 82, 139], [68, 1, 84]],
  signed: [[33, 102, 172], [146, 197, 222], [255, 255, 255], [244, 165, 130], [178, 24, 43]],
};

const rgbOf = (hex) => [1, 3, 5].map((k) => parseInt(hex.slice(k, k + 2), 16));
const degrees = (value, sides, decimals) => `${+Math.abs(value).toFixed(decimals)}°${sides[+(value < 0)]}`;
const positionText = (north, east, decimals = 3) => `${degrees(north, "NS", decimals)}, ${degrees(east, "EW", decimals)}`;

function rampColour(ramp, share) {
  const place = Math.min(Math.max(share, 0), 1) * (ramp.length - 1);
  const k = Math.min(Math.floor(place), ramp.length - 2);
  return ramp[k].map((c, i) => c + (place - k) * (ramp[k + 1][i] - c));
}

// colourAt(k) gives red, green and blue of pixel k, counted from the south-west; nothing for land.
function picture({ shape: [rows, columns] }, colourAt) {
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  const image = new ImageData(columns, rows), land = rgbOf(colours.land);
  image.data.fill(255);
  for (let k = 0; k < rows * columns; k++) {
    image.data.set(colourAt(k) || land, 4 * ((rows - 1 - Math.floor(k / columns)) * columns + (k % columns)));
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas.toDataURL();
}

const rangesOf = ({ extent }) => [extent.slice(0, 2), extent.slice(2)];

// The pixel at a place, and the position that it stands for.
function pixelAt(map, x, y) {
  const [west, east, south, north] = map.extent, [rows, columns] = map.shape;
  const row = Math.min(Math.floor(((y - south) / (north - south)) * rows), rows - 1);
  const column = Math.min(Math.floor(((x - west) / (east - west)) * columns), columns - 1);
  return [row * columns + column, map.north ? positionText(map.north[row], map.east[column]) : `Near ${positionText(y, x, 1)}`];
}

// A map keeps its proportions, unless it would be too flat to read.
function mapChart(parent, map, href, { tallest, label, view = rangesOf(map) }) {
  const [west, east, south, north] = map.extent, sides = MARGINS.left + MARGINS.right, room = widthOf(parent) - sides;
  const shape = (north - south) / (east - west), height = Math.min(Math.max(room * shape, room / 7, 110), tallest);
  const width = Math.min(room, Math.max(height / shape, 200)) + sides;
  const xTicks = roundTicks(...view[0], width / 80).map(([v]) => [v, short(v > 360 ? v - 360 : v, 8)]);
  const chart = frame(parent, { width, height: height + 46, x: view[0], y: view[1], xTicks, xName: "longitude (°E)", yName: "latitude (°N)", label });
  add(chart.plot, "image", { ...chart.box(map.extent), href, preserveAspectRatio: "none" });
  return chart;
}

// A map of values about 0. `extent`, if given, is outlined.
function signedMap(parent, packed, label, extent = null) {
  const map = data.raster, pixels = unpack(packed), [low, high] = span([pixels], 1e-12), reach = Math.max(-low, high);
  add(parent, "h3", {}, label);
  const href = picture(map, (k) => !Number.isNaN(pixels[k]) && rampColour(RAMPS.signed, 0.5 + pixels[k] / reach / 2));
  const chart = mapChart(parent, map, href, { tallest: 230, label });
  hover(chart, (x, y) => {
    const [k, name] = pixelAt(map, x, y);
    return `${name}: ${Number.isNaN(pixels[k]) ? "no value" : valueText(packed, k)}`;
  });
  const cell = (chart.box(map.extent).width / map.shape[1]) / 2;
  if (extent) add(chart.plot, "rect", { ...chart.box(extent, Math.max(cell, 3)), class: "departure", fill: "none", stroke: "#000", "stroke-width": 2 });
  key(parent, [[RAMPS.signed, `−${short(reach)}`, `+${short(reach)}`]]);
}

function noteCoarse(parent, map, kept) {
  if (map.isCoarse) note(parent, `Drawn at ${map.shape.join(" x ")} pixels, each from one cell; ${kept}.`);
}

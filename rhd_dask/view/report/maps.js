// Maps: a raster of colours under axes of longitude and latitude.

const RAMPS = { // those of rhd_dask.plot: Blues, viridis_r and RdBu_r
  outlyingness: [[247, 251, 255], [198, 219, 239], [107, 174, 214], [33, 113, 181], [8, 48, 107]],
  depth: [[253, 231, 37], [94, 201, 98], [33, 145, 140], [59, 82, 139], [68, 1, 84]],
  signed: [[33, 102, 172], [146, 197, 222], [255, 255, 255], [244, 165, 130], [178, 24, 43]],
};

const rgbOf = (hex) => [1, 3, 5].map((k) => parseInt(hex.slice(k, k + 2), 16));

function rampColour(ramp, share) {
  const place = Math.min(Math.max(share, 0), 1) * (ramp.length - 1);
  const k = Math.min(Math.floor(place), ramp.length - 2);
  return ramp[k].map((c, i) => c + (place - k) * (ramp[k + 1][i] - c));
}

// colourAt(k) gives red, green and blue of pixel k, counted from the south-west.
function picture({ shape: [rows, columns] }, colourAt) {
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  const image = new ImageData(columns, rows);
  image.data.fill(255);
  for (let k = 0; k < rows * columns; k++) {
    image.data.set(colourAt(k), 4 * ((rows - 1 - Math.floor(k / columns)) * columns + (k % columns)));
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas.toDataURL();
}

const rangesOf = ({ extent }) => [extent.slice(0, 2), extent.slice(2)];

// textAt(k) gives the words for pixel k.
function mapChart(parent, map, href, textAt, { width, tallest, label, view = rangesOf(map) }) {
  const [west, east, south, north] = map.extent, [rows, columns] = map.shape;
  const natural = ((width - 76) * (north - south)) / (east - west);
  const height = Math.min(Math.max(natural, width / 7), tallest) + 46;
  const chart = frame(parent, { width, height, x: view[0], y: view[1], xName: "longitude (°E)", yName: "latitude (°N)", label });
  add(chart.plot, "image", { ...chart.box(map.extent), href, preserveAspectRatio: "none" });
  hover(chart, (x, y) => {
    const row = Math.min(Math.floor(((y - south) / (north - south)) * rows), rows - 1);
    const column = Math.min(Math.floor(((x - west) / (east - west)) * columns), columns - 1);
    return `${Math.abs(y).toFixed(1)}°${y < 0 ? "S" : "N"}, ${Math.abs(x).toFixed(1)}°${x < 0 ? "W" : "E"}: ${textAt(row * columns + column)}`;
  });
  return chart;
}

// A map of values about 0. `extent`, if given, is outlined.
function signedMap(parent, map, values, label, land, extent = null) {
  const pixels = unpack(values), reach = Math.max(-values.low, values.high) || 1;
  const href = picture(map, (k) => (Number.isNaN(pixels[k]) ? rgbOf(land) : rampColour(RAMPS.signed, 0.5 + pixels[k] / reach / 2)));
  const textAt = (k) => (Number.isNaN(pixels[k]) ? "no value" : short(pixels[k], 2));
  const chart = mapChart(parent, map, href, textAt, { width: 574, tallest: 230, label });
  if (extent) add(chart.plot, "rect", { ...chart.box(extent, 6), class: "departure", fill: "none", stroke: "#000", "stroke-width": 2 });
  key(parent, [[RAMPS.signed, `${label}: −${short(reach, 2)}`, `+${short(reach, 2)}`]]);
}

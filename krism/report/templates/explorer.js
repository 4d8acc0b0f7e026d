"use strict";

const KEPT_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const PLOT = { left: 62, right: 508, top: 26, bottom: 336 };
const MOVES = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

const element = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const brief = (value) => {
  const rounded = Number(value.toPrecision(5));
  const extreme = rounded !== 0 && (Math.abs(rounded) >= 1e5 || Math.abs(rounded) < 1e-3);
  return extreme ? rounded.toExponential() : String(rounded);
};

function fromBase64(text) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return bytes;
}

async function inflate(text) {
  const stream = new Blob([fromBase64(text)]).stream();
  const unpacked = new Response(stream.pipeThrough(new DecompressionStream("deflate")));
  return new Uint8Array(await unpacked.arrayBuffer());
}

// The factors of the variance, as a cube of their own. Each byte is a logarithm.
async function loadVariance({ pixels, columns, bands }) {
  if (!element("errors")) return null;
  const { rank, stride, levels, ...packed } = JSON.parse(element("errors").textContent);
  const bytes = await inflate(packed.images);
  const [size, width] = [bytes.length / rank, Math.ceil(columns / stride)];
  const images = new Float32Array(rank * pixels);
  for (let p = 0; p < pixels; p++) {
    const place = Math.floor(p / columns / stride) * width + Math.floor((p % columns) / stride);
    for (let k = 0; k < rank; k++) images[k * pixels + p] = levels[bytes[k * size + place]];
  }
  const spectra = new Float64Array(fromBase64(packed.spectra).buffer);
  return { rank, pixels, columns, bands, images, spectra };
}

// The layout is that of packing.py: low bytes, then high bytes, with the sign in the lowest bit.
async function loadCube() {
  const cube = JSON.parse(element("factors").textContent);
  const bytes = await inflate(cube.images);
  const images = new Int16Array(bytes.length / 2);
  for (let i = 0; i < images.length; i++) {
    const folded = bytes[i] | (bytes[images.length + i] << 8);
    images[i] = (folded >>> 1) ^ -(folded & 1);
  }
  const spectra = new Float64Array(fromBase64(cube.spectra).buffer);
  const sized = { ...cube, pixels: cube.rows * cube.columns, bands: cube.wavelengths.length };
  return { ...sized, images, spectra, variance: await loadVariance(sized) };
}

function spectrumAt(cube, { row, column }) {
  const values = new Float64Array(cube.bands);
  for (let k = 0; k < cube.rank; k++) {
    const weight = cube.images[k * cube.pixels + row * cube.columns + column];
    for (let b = 0; b < cube.bands; b++) values[b] += weight * cube.spectra[k * cube.bands + b];
  }
  return values;
}

function bandAt(cube, band) {
  const values = new Float64Array(cube.pixels);
  for (let k = 0; k < cube.rank; k++) {
    const weight = cube.spectra[k * cube.bands + band];
    const image = cube.images.subarray(k * cube.pixels, (k + 1) * cube.pixels);
    for (let p = 0; p < values.length; p++) values[p] += weight * image[p];
  }
  return values;
}

// A few glints must not darken the picture, nor a small source on black be burnt out.
function whiteLevel(values) {
  const stride = Math.ceil(values.length / 20000);
  const sample = values.filter((_, index) => index % stride === 0).sort();
  const peak = values.reduce((a, b) => Math.max(a, b), 0);
  return Number(Math.max(sample[Math.floor(0.995 * sample.length)], peak / 20).toPrecision(3)) || 1;
}

// The linear red, green and blue of the cube, as a cube of three bands.
function inColour(cube, weights) {
  const spectra = new Float64Array(3 * cube.rank);
  for (let i = 0; i < spectra.length; i++) {
    const start = Math.floor(i / 3) * cube.bands;
    spectra[i] = weights.reduce((sum, rgb, b) => sum + rgb[i % 3] * cube.spectra[start + b], 0);
  }
  return { ...cube, spectra, bands: 3 };
}

// A few pixels around the point are averaged, so that its noise does not tint the picture.
function colourAround(colours, { row, column }) {
  const reach = Math.min(2, Math.floor(colours.rows / 100));
  const sum = [0, 0, 0];
  for (let y = Math.max(0, row - reach); y <= Math.min(colours.rows - 1, row + reach); y++) {
    for (let x = Math.max(0, column - reach); x <= Math.min(colours.columns - 1, column + reach); x++) {
      spectrumAt(colours, { row: y, column: x }).forEach((value, c) => (sum[c] += value));
    }
  }
  return sum;
}

function drawColour(colours, white) {
  const channels = white.map((level, c) => bandAt(colours, c).map((value) => value / level));
  const top = whiteLevel(channels[0].map((red, p) => Math.max(red, channels[1][p], channels[2][p])));
  const picture = new ImageData(colours.columns, colours.rows);
  const bytes = picture.data.fill(255);
  channels.forEach((values, c) => {
    for (let p = 0; p < values.length; p++) {
      const linear = values[p] / top;
      bytes[4 * p + c] = 255 * (linear <= 0.0031308 ? 12.92 * linear : 1.055 * linear ** (1 / 2.4) - 0.055);
    }
  });
  const canvas = Object.assign(document.createElement("canvas"), { width: picture.width, height: picture.height });
  canvas.getContext("2d").putImageData(picture, 0, 0);
  element("colour-picture").src = canvas.toDataURL();
}

function drawBand(cube, band) {
  const showsError = element("show-error")?.checked;
  const values = showsError ? bandAt(cube.variance, band).map(Math.sqrt) : bandAt(cube, band);
  const white = whiteLevel(values);
  const picture = new ImageData(cube.columns, cube.rows);
  const bytes = picture.data.fill(255);
  for (let p = 0; p < values.length; p++) {
    const level = 255 * Math.max(0, values[p] / white) ** (1 / 2.2);
    bytes[4 * p] = bytes[4 * p + 1] = bytes[4 * p + 2] = level;
  }
  element("band-picture").getContext("2d").putImageData(picture, 0, 0);
  const label = `${cube.wavelengths[band].toFixed(1)} nm`;
  element("band-nm").value = label;
  element("band").setAttribute("aria-valuetext", label);
  element("band-white").textContent = brief(white);
}

function ticks(low, high) {
  const rough = (high - low) / 6;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((multiple) => multiple * decade >= rough * 0.999);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function shape(name, attributes, text = "") {
  const node = document.createElementNS(element("plot").namespaceURI, name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

function drawSpectra(cube, points, band) {
  const spectra = points.map((point) => spectrumAt(cube, point));
  const errors = cube.variance ? points.map((point) => spectrumAt(cube.variance, point).map(Math.sqrt)) : [];
  const limits = errors.map((error, index) =>
    [-1.96, 1.96].map((times) => spectra[index].map((value, b) => value + times * error[b])),
  );
  const curves = [...spectra, ...limits.flat()];
  const low = Math.min(0, ...curves.map((values) => Math.min(...values)));
  const high = 1.05 * Math.max(0, ...curves.map((values) => Math.max(...values))) || (low ? 0 : 1);
  const first = Math.min(...cube.wavelengths);
  const span = Math.max(...cube.wavelengths) - first || 1;
  const x = (nm) => PLOT.left + ((nm - first) / span) * (PLOT.right - PLOT.left);
  const y = (value) => PLOT.bottom - ((value - low) / (high - low)) * (PLOT.bottom - PLOT.top);
  const outline = (values) => cube.wavelengths.map((nm, b) => `${x(nm)},${y(values[b])}`);
  const cursor = x(cube.wavelengths[band]);
  element("plot").replaceChildren(
    ...ticks(low, high).flatMap((value) => [
      shape("line", { class: "grid", x1: PLOT.left, x2: PLOT.right, y1: y(value), y2: y(value) }),
      shape("text", { x: PLOT.left - 6, y: y(value) + 4, "text-anchor": "end" }, brief(value)),
    ]),
    ...ticks(first, first + span).map((nm) =>
      shape("text", { x: x(nm), y: PLOT.bottom + 19, "text-anchor": "middle" }, brief(nm)),
    ),
    shape("line", { class: "cursor", x1: cursor, x2: cursor, y1: PLOT.top, y2: PLOT.bottom }),
    ...limits.map(([lower, upper], index) =>
      shape("polygon", {
        class: "interval",
        style: points[index].colour ? `fill: ${points[index].colour}` : "",
        points: [...outline(lower), ...outline(upper).reverse()].join(" "),
      }),
    ),
    ...spectra.map((values, index) =>
      shape("polyline", {
        class: "trace",
        style: points[index].colour ? `stroke: ${points[index].colour}` : "",
        points: outline(values).join(" "),
      }),
    ),
  );
  element("value").value = brief(spectra[0][band]);
  if (cube.variance) element("error").value = brief(Number(errors[0][band].toPrecision(2)));
}

function drawMarkers(cube, points) {
  for (const old of document.querySelectorAll(".marker")) old.remove();
  for (const view of document.querySelectorAll(".view")) {
    for (const { row, column, colour } of points) {
      const marker = view.appendChild(document.createElement("span"));
      marker.className = "marker";
      marker.style.top = `${(100 * (row + 0.5)) / cube.rows}%`;
      marker.style.left = `${(100 * (column + 0.5)) / cube.columns}%`;
      marker.style.background = colour ?? "none";
    }
  }
  element("legend").replaceChildren(
    ...points.slice(1).map(({ row, column, colour }) => {
      const entry = document.createElement("span");
      entry.style.borderColor = colour;
      entry.textContent = `row ${row}, column ${column}`;
      return entry;
    }),
  );
}

function saveCsv(cube, points) {
  const spectra = points.map((point) => spectrumAt(cube, point));
  const lines = [
    ["wavelength_nm", ...points.map(({ row, column }) => `row_${row}_column_${column}`)],
    ...cube.wavelengths.map((nm, b) => [nm, ...spectra.map((values) => values[b].toPrecision(6))]),
  ];
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([lines.join("\r\n"), "\r\n"], { type: "text/csv" }));
  link.download = "spectra.csv";
  link.click();
}

function explore(cube) {
  let point;
  let kept = [];
  const band = () => element("band").valueAsNumber;
  const elsewhere = ({ row, column }) => row !== point.row || column !== point.column;

  function redraw() {
    drawSpectra(cube, [point, ...kept], band());
    drawMarkers(cube, [point, ...kept]);
  }
  function choose(row, column) {
    point = {
      row: clamp(Math.floor(row) || 0, 0, cube.rows - 1),
      column: clamp(Math.floor(column) || 0, 0, cube.columns - 1),
    };
    element("row").value = point.row;
    element("column").value = point.column;
    redraw();
  }
  function keep() {
    kept = kept.filter(elsewhere).slice(1 - KEPT_COLOURS.length);
    const colour = KEPT_COLOURS.find((free) => kept.every((other) => other.colour !== free));
    kept.push({ ...point, colour });
    redraw();
  }

  for (const view of document.querySelectorAll(".view")) {
    view.onpointerdown = view.onpointermove = (event) => {
      if (event.buttons !== 1) return;
      const box = view.getBoundingClientRect();
      choose(
        ((event.clientY - box.top) / box.height) * cube.rows,
        ((event.clientX - box.left) / box.width) * cube.columns,
      );
    };
    view.onkeydown = (event) => {
      if (event.key === "Enter") keep();
      if (!(event.key in MOVES)) return;
      event.preventDefault();
      const [down, right] = MOVES[event.key].map((step) => step * (event.shiftKey ? 10 : 1));
      choose(point.row + down, point.column + right);
    };
  }
  element("row").onchange = element("column").onchange = () =>
    choose(element("row").valueAsNumber, element("column").valueAsNumber);
  element("band").oninput = () => {
    drawBand(cube, band());
    redraw();
  };
  element("show-error")?.addEventListener("change", () => drawBand(cube, band()));
  const balances = JSON.parse(element("balances").textContent);
  element("balance").onchange = () => drawColour(inColour(cube, balances[element("balance").value]), [1, 1, 1]);
  element("make-white").onclick = () => {
    const colours = inColour(cube, balances.none);
    const white = colourAround(colours, point);
    const usable = Math.min(...white) > 0;
    element("status").textContent = usable ? "" : "This point is too dark or too colourful to be white.";
    if (!usable) return;
    element("balance").value = "a point";
    drawColour(colours, white);
  };
  element("keep").onclick = keep;
  element("clear").onclick = () => {
    kept = [];
    redraw();
  };
  element("save").onclick = () => saveCsv(cube, [point, ...kept.filter(elsewhere)]);

  drawBand(cube, band());
  choose(cube.rows / 2, cube.columns / 2);
  element("status").textContent = "";
}

element("status").textContent = "Unpacking the factors…";
loadCube()
  .then(explore)
  .catch((error) => {
    element("status").textContent = `This browser cannot show the spectra (${error}). Use a newer one.`;
  });

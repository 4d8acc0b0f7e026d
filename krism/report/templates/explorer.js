"use strict";

const KEPT_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const PLOT = { left: 62, right: 508, top: 26, bottom: 336 };
const MOVES = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
// The half width of a 95% interval, and how many upper quartiles of deviation make a band noisy.
const DEVIATIONS = 1.96;
const NOISY = 4;
const ALIKE_DEG = 5;
const UNLIKE_DEG = 20;

const element = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const brief = (value) => {
  const rounded = Number(value.toPrecision(5));
  const extreme = rounded !== 0 && (Math.abs(rounded) >= 1e5 || Math.abs(rounded) < 1e-3);
  return extreme ? rounded.toExponential() : String(rounded);
};
const largest = (values) => values.reduce((a, b) => (b > a ? b : a), -Infinity);
const smallest = (values) => values.reduce((a, b) => (b < a ? b : a), Infinity);
const say = (text) => (element("status").textContent = text);

const scene = JSON.parse(element("scene").textContent);
const PIXELS = scene.rows * scene.columns;
const LEVELS = new Map();

// ---- Cubes. Each is `rank` images and as many spectra, as explorer.py packs them.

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

// The factors of the variance are a cube of their own, and each byte is a logarithm.
async function loadVariance(packed, bands) {
  if (!packed) return null;
  const bytes = await inflate(packed.images);
  const images = new Float32Array(bytes.length);
  for (let i = 0; i < images.length; i++) images[i] = scene.errorLevels[bytes[i]];
  return { rank: packed.rank, bands, images, spectra: new Float64Array(fromBase64(packed.spectra).buffer) };
}

// The low bytes come first and then the high ones, with the sign in the lowest bit.
async function loadCube(index = 0) {
  const cube = scene.factors[index];
  const bytes = await inflate(cube.images);
  const images = new Int16Array(bytes.length / 2);
  for (let i = 0; i < images.length; i++) {
    const folded = bytes[i] | (bytes[images.length + i] << 8);
    images[i] = (folded >>> 1) ^ -(folded & 1);
  }
  const spectra = new Float64Array(fromBase64(cube.spectra).buffer);
  const bands = cube.wavelengths.length;
  return { ...cube, images, spectra, bands, variance: await loadVariance(scene.errors[index], bands) };
}

// The mean over a box, which by default is one pixel.
function spectrumAt(cube, { row, column, height = 1, width = 1 }) {
  const values = new Float64Array(cube.bands);
  for (let k = 0; k < cube.rank; k++) {
    let sum = 0;
    for (let y = row; y < row + height; y++) {
      const start = k * PIXELS + y * scene.columns + column;
      for (let p = start; p < start + width; p++) sum += cube.images[p];
    }
    const weight = sum / (height * width);
    for (let b = 0; b < cube.bands; b++) values[b] += weight * cube.spectra[k * cube.bands + b];
  }
  return values;
}

// Each pixel's sum of the cube's images, under one weight for each.
function mixture(cube, weightOf) {
  const values = new Float64Array(PIXELS);
  for (let k = 0; k < cube.rank; k++) {
    const [weight, image] = [weightOf(k), cube.images.subarray(k * PIXELS, (k + 1) * PIXELS)];
    for (let p = 0; p < PIXELS; p++) values[p] += weight * image[p];
  }
  return values;
}

const bandAt = (cube, band) => mixture(cube, (k) => cube.spectra[k * cube.bands + band]);
const along = (cube, k, spectrum) => spectrum.reduce((sum, value, b) => sum + value * cube.spectra[k * cube.bands + b], 0);

// The spectra are orthogonal, so a pixel's length follows from its factors alone.
function anglesTo(cube, spectrum) {
  if (!cube.squares) {
    cube.squares = new Float64Array(PIXELS);
    for (let k = 0; k < cube.rank; k++) {
      const weight = along(cube, k, cube.spectra.subarray(k * cube.bands, (k + 1) * cube.bands));
      for (let p = 0; p < PIXELS; p++) cube.squares[p] += weight * cube.images[k * PIXELS + p] ** 2;
    }
  }
  const length = Math.hypot(...spectrum);
  return mixture(cube, (k) => along(cube, k, spectrum)).map(
    (overlap, p) => (Math.acos(Math.min(1, overlap / (length * Math.sqrt(cube.squares[p])))) * 180) / Math.PI,
  );
}

// A pixel or a box of one run, with its spectrum, its deviation and, if known, the truth.
function measure(cubes, place) {
  const [cube, truth] = [cubes[place.run], cubes[scene.runs.length]];
  return {
    ...place,
    values: spectrumAt(cube, place),
    std: cube.variance && spectrumAt(cube.variance, place).map(Math.sqrt),
    truth: truth && { wavelengths: truth.wavelengths, values: spectrumAt(truth, place) },
  };
}

// ---- Pictures. The runs of a series share each scale, so that a change of brightness shows.

// A few glints must not darken the picture, nor a small source on black be burnt out.
function whiteLevel(values) {
  const stride = Math.ceil(values.length / 20000);
  const sample = values.filter((_, index) => index % stride === 0).sort();
  return Number(Math.max(sample[Math.floor(0.995 * sample.length)], largest(values) / 20, 0).toPrecision(3));
}

// Going through every run takes time, so the level is kept while its `key` stays the same.
function sharedLevel(runs, key, valuesOf) {
  if (!LEVELS.has(key)) LEVELS.set(key, largest(runs.map((cube) => whiteLevel(valuesOf(cube)))) || 1);
  return LEVELS.get(key);
}

function paint(canvas, fill) {
  const picture = new ImageData(scene.columns, scene.rows);
  const bytes = picture.data.fill(255);
  for (let p = 0; p < PIXELS; p++) fill(bytes, 4 * p, p);
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function drawColour(runs, run, weights) {
  const columns = [0, 1, 2].map((c) => weights.map((rgb) => rgb[c]));
  const channelsOf = (cube) => columns.map((column) => mixture(cube, (k) => along(cube, k, column)));
  const brightest = ([r, g, b]) => r.map((red, p) => Math.max(red, g[p], b[p]));
  const [channels, top] = [channelsOf(runs[run]), sharedLevel(runs, weights, (cube) => brightest(channelsOf(cube)))];
  const canvas = Object.assign(document.createElement("canvas"), { width: scene.columns, height: scene.rows });
  paint(canvas, (bytes, at, p) => {
    for (let c = 0; c < 3; c++) {
      const linear = channels[c][p] / top;
      bytes[at + c] = 255 * (linear <= 0.0031308 ? 12.92 * linear : 1.055 * linear ** (1 / 2.4) - 0.055);
    }
  });
  element("colour-picture").src = canvas.toDataURL();
}

// The weights that make a place white, or null. A lone pixel's noise would tint the picture.
function weightsForWhite(cube, { row, column, height, width }) {
  const reach = height * width > 1 ? 0 : Math.min(2, Math.floor(scene.rows / 100));
  const [top, left] = [Math.max(0, row - reach), Math.max(0, column - reach)];
  const spectrum = spectrumAt(cube, {
    row: top,
    column: left,
    height: Math.min(scene.rows, row + height + reach) - top,
    width: Math.min(scene.columns, column + width + reach) - left,
  });
  const plain = scene.balances.none;
  const white = [0, 1, 2].map((c) => spectrum.reduce((sum, value, b) => sum + value * plain[b][c], 0));
  return smallest(white) > 0 ? plain.map((rgb) => rgb.map((weight, c) => weight / white[c])) : null;
}

function drawBand(runs, run, band) {
  const deviation = (cube) => (cube.variance ? bandAt(cube.variance, band).map(Math.sqrt) : new Float64Array(PIXELS));
  const showsError = element("show-error")?.checked;
  const valuesOf = showsError ? deviation : (cube) => bandAt(cube, band);
  const values = valuesOf(runs[run]);
  const white = sharedLevel(runs, `${band} ${showsError}`, (cube) => (cube === runs[run] ? values : valuesOf(cube)));
  paint(element("band-picture"), (bytes, at, p) => {
    const level = 255 * Math.abs(values[p] / white) ** (1 / 2.2);
    bytes[at] = values[p] < 0 ? 0 : level;
    bytes[at + 1] = values[p] < 0 ? 0.4 * Math.min(level, 255) : level;
    bytes[at + 2] = level;
  });
  element("band-white").textContent = brief(white);
  element("band-range").textContent = [smallest, largest].map((end) => brief(Number(end(values).toPrecision(3)))).join(" to ");
  element("angle-scale").textContent = "";
}

function drawSimilar(cube, spectrum) {
  const angles = anglesTo(cube, spectrum);
  paint(element("band-picture"), (bytes, at, p) => {
    const level = 255 * (1 - angles[p] / UNLIKE_DEG);
    bytes[at] = bytes[at + 1] = level;
    bytes[at + 2] = angles[p] <= ALIKE_DEG ? 0 : level;
  });
  const alike = angles.filter((angle) => angle <= ALIKE_DEG).length;
  element("angle-scale").textContent =
    `${alike} pixels, in yellow, are within ${ALIKE_DEG}° of this spectrum, whatever their brightness. ` +
    `The rest fade to black at ${UNLIKE_DEG}°.`;
}

function drawMarkers(places) {
  for (const old of document.querySelectorAll(".marker")) old.remove();
  for (const view of document.querySelectorAll(".view")) {
    for (const { row, column, height, width, colour } of places) {
      const marker = view.appendChild(document.createElement("span"));
      const [down, across] = [scene.rows, scene.columns].map((size) => (pixels) => `${(100 * pixels) / size}%`);
      const isBox = height * width > 1;
      marker.className = isBox ? "marker box" : "marker";
      Object.assign(
        marker.style,
        isBox
          ? { top: down(row), left: across(column), height: down(height), width: across(width), borderColor: colour }
          : { top: down(row + 0.5), left: across(column + 0.5), background: colour },
      );
    }
  }
}

// ---- The chart.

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

// What the axis must hold: every interval but a noisy band's, and every value that is not noise.
function extent({ values, std, truth }) {
  const held = [...(truth?.values ?? [])];
  if (!std) return [...held, ...values];
  const usual = std.toSorted()[Math.floor(0.75 * (std.length - 1))];
  values.forEach((value, b) => {
    const reach = DEVIATIONS * std[b];
    if (std[b] <= NOISY * usual) held.push(value - reach, value + reach);
    else if (Math.abs(value) > reach) held.push(value);
  });
  return held;
}

function drawSpectra(wavelengths, spectra, band) {
  const held = spectra.flatMap(extent);
  const low = Math.min(0, smallest(held));
  const high = 1.05 * Math.max(0, largest(held)) || (low ? 0 : 1);
  const first = smallest(wavelengths);
  const span = largest(wavelengths) - first || 1;
  const x = (nm) => PLOT.left + ((nm - first) / span) * (PLOT.right - PLOT.left);
  const y = (value) => PLOT.bottom - ((value - low) / (high - low)) * (PLOT.bottom - PLOT.top);
  const outline = (values, bands = wavelengths) => bands.map((nm, b) => `${x(nm)},${y(values[b])}`);
  const limit = ({ values, std }, sign) => values.map((value, b) => value + sign * DEVIATIONS * std[b]);
  const curve = (name, kind, style, points) =>
    shape(name, { class: kind, style, points: points.join(" "), "clip-path": "url(#frame)" });
  const [cursor, doubted] = [x(wavelengths[band]), spectra.filter(({ std }) => std)];
  element("plot").replaceChildren(
    ...ticks(low, high).flatMap((value) => [
      shape("line", { class: "grid", x1: PLOT.left, x2: PLOT.right, y1: y(value), y2: y(value) }),
      shape("text", { x: PLOT.left - 6, y: y(value) + 4, "text-anchor": "end" }, brief(value)),
    ]),
    ...ticks(first, first + span).map((nm) =>
      shape("text", { x: x(nm), y: PLOT.bottom + 19, "text-anchor": "middle" }, brief(nm)),
    ),
    shape("line", { class: "cursor", x1: cursor, x2: cursor, y1: PLOT.top, y2: PLOT.bottom }),
    ...doubted.map((one) =>
      curve("polygon", "interval", `fill: ${one.colour}`, [...outline(limit(one, -1)), ...outline(limit(one, 1)).reverse()]),
    ),
    ...spectra.map(({ values, colour }) => curve("polyline", "trace", `stroke: ${colour}`, outline(values))),
    ...spectra
      .filter(({ truth }) => truth)
      .map(({ truth, colour }) => curve("polyline", "trace truth", `stroke: ${colour}`, outline(truth.values, truth.wavelengths))),
  );
  const limits = doubted.flatMap((one) => [limit(one, -1), limit(one, 1)]);
  const beyond = wavelengths.filter((_, b) => limits.some((values) => values[b] < low || values[b] > high));
  element("off-chart").textContent = beyond.length
    ? `The interval runs off the chart in ${beyond.length} noisy band${beyond.length > 1 ? "s, first" : ","} at ${beyond[0].toFixed(1)} nm.`
    : "";
  const [{ values, std }] = spectra;
  element("value").value = brief(values[band]);
  if (element("error")) element("error").value = std ? brief(Number(std[band].toPrecision(2))) : "unknown";
}

// ---- Kept spectra.

function describe({ row, column, height, width, run }) {
  const where =
    height * width > 1
      ? `rows ${row} to ${row + height - 1}, columns ${column} to ${column + width - 1}`
      : `row ${row}, column ${column}`;
  return scene.axes.length ? `run ${run + 1}, ${where}` : where;
}

// The command counts the pixels of the whole field, of which a cube may be a part.
function measureCommand({ row, column, height, width }) {
  const span = ([first, step], start, size) => [first + step * start, first + step * (start + size)];
  const box = [...span(scene.field.rows, row, height), ...span(scene.field.columns, column, width)];
  return `krism measure --region ${box.join(" ")}${scene.flags} --out region.csv`;
}

function legendEntry(spectrum, remove) {
  const make = (name, properties) => Object.assign(document.createElement(name), properties);
  const name = make("input", { type: "text", value: spectrum.name, ariaLabel: `The name of ${describe(spectrum)}` });
  name.oninput = () => (spectrum.name = name.value.trim());
  const entry = make("li", { style: `border-color: ${spectrum.colour}` });
  entry.append(name, describe(spectrum), make("button", { type: "button", textContent: "Remove", onclick: remove }));
  return entry;
}

// The layout is that of krism.files.spectra.write_spectra.
function saveCsv(wavelengths, kept) {
  if (!kept.length) return say("Nothing is kept yet. Press Keep at each spectrum that is to be saved.");
  const taken = ["wavelength_nm", ...kept.flatMap(({ name }) => [name, `${name}_std`])];
  const bad = kept.find(({ name }) => !name || taken.indexOf(name) !== taken.lastIndexOf(name));
  if (bad) return say(`Give the spectrum of ${describe(bad)} a name of its own.`);
  say("");
  const columns = kept.flatMap(({ name, values, std }) => [[name, values], ...(std ? [[`${name}_std`, std]] : [])]);
  const notes = { units: scene.units, run: [...new Set(kept.map(({ run }) => scene.runs[run]))].join(" ") };
  const rows = [
    ...Object.entries(notes).map(([key, note]) => [`# ${key}: ${note}`.replace(/\s+/g, " ").trim()]),
    // A spreadsheet would run a name that begins as a formula does.
    ["wavelength_nm", ...columns.map(([name]) => name.replace(/^(?=[=+\-@'])/, "'"))],
    ...wavelengths.map((nm, b) => [String(nm), ...columns.map(([, values]) => values[b].toPrecision(6))]),
  ];
  const quoted = (cell) => (/[",]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
  const text = rows.map((row) => `${row.map(quoted).join(",")}\r\n`).join("");
  // Excel takes a file for UTF-8 only if it has a byte-order mark.
  const mark = /[^\x00-\x7f]/.test(text) ? "\ufeff" : "";
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([mark, text], { type: "text/csv" }));
  link.download = "spectra.csv";
  link.click();
}

// ---- The controls.

function explore(cubes) {
  const [runs, { wavelengths }] = [cubes.slice(0, scene.runs.length), cubes[0]];
  let chosen = { run: 0, height: 1, width: 1, colour: "var(--ink)" };
  let kept = [];
  let weights = scene.balances[element("balance").value];
  const band = () => element("band").valueAsNumber;

  function drawGrey() {
    const showsSimilar = element("show-similar").checked;
    element("band-scale").hidden = showsSimilar;
    if (showsSimilar) drawSimilar(runs[chosen.run], chosen.values);
    else drawBand(runs, chosen.run, band());
    const label = `${wavelengths[band()].toFixed(1)} nm`;
    element("band-nm").value = label;
    element("band").setAttribute("aria-valuetext", label);
  }
  function redraw() {
    drawSpectra(wavelengths, [chosen, ...kept], band());
    drawMarkers([{ ...chosen, colour: "" }, ...kept]);
    say("");
  }
  function choose(changes) {
    const wanted = { ...chosen, ...changes };
    const whole = (value, low, high) => clamp(Math.floor(value) || 0, low, high);
    const [height, width] = [whole(wanted.height, 1, scene.rows), whole(wanted.width, 1, scene.columns)];
    const [row, column] = [whole(wanted.row, 0, scene.rows - height), whole(wanted.column, 0, scene.columns - width)];
    chosen = measure(cubes, { ...wanted, row, column, height, width });
    for (const key of ["row", "column", "height", "width"]) element(key).value = chosen[key];
    element("command").textContent = measureCommand(chosen);
    if (element("show-similar").checked) drawGrey();
    redraw();
  }
  function setKept(spectra) {
    kept = spectra;
    const entries = kept.map((one) => legendEntry(one, () => setKept(kept.filter((other) => other !== one))));
    element("legend").replaceChildren(...entries);
    redraw();
  }
  function keep() {
    if (kept.some((one) => describe(one) === describe(chosen))) return say("This spectrum is kept already.");
    // Past the chosen colours, steps of the golden angle keep the hues apart.
    const colours = [...KEPT_COLOURS, ...kept.map((_, n) => `hsl(${n * 137.5} 65% 42%)`)];
    const colour = colours.find((free) => kept.every((other) => other.colour !== free));
    setKept([...kept, { ...chosen, colour, name: describe(chosen).replace(/\W+/g, "_") }]);
  }
  function showRun(run) {
    scene.axes.forEach(({ labels, places }, n) => {
      element(`axis-${n}`).value = places[run];
      element(`axis-${n}-label`).value = element(`axis-${n}`).ariaValueText = labels[places[run]];
    });
    if (scene.axes.length) {
      element("run").textContent = `Run ${run + 1} of ${runs.length}. ${scene.runs[run]}`;
      drawColour(runs, run, weights);
    }
    choose({ run });
    drawGrey();
  }

  for (const view of document.querySelectorAll(".view")) {
    let anchor = null;
    view.onpointerdown = view.onpointermove = (event) => {
      if (event.buttons !== 1) return (anchor = null);
      const box = view.getBoundingClientRect();
      const row = clamp(Math.floor(((event.clientY - box.top) / box.height) * scene.rows), 0, scene.rows - 1);
      const column = clamp(Math.floor(((event.clientX - box.left) / box.width) * scene.columns), 0, scene.columns - 1);
      if (event.type === "pointerdown") {
        anchor = { row, column };
        if (event.isTrusted) view.setPointerCapture(event.pointerId);
      }
      if (!anchor) return;
      choose({
        row: Math.min(row, anchor.row),
        column: Math.min(column, anchor.column),
        height: Math.abs(row - anchor.row) + 1,
        width: Math.abs(column - anchor.column) + 1,
      });
    };
    view.onkeydown = (event) => {
      if (event.key === "Enter") keep();
      if (!(event.key in MOVES)) return;
      event.preventDefault();
      const [down, right] = MOVES[event.key].map((step) => step * (event.shiftKey ? 10 : 1));
      choose({ row: chosen.row + down, column: chosen.column + right });
    };
  }
  for (const key of ["row", "column", "height", "width"]) {
    element(key).onchange = () => choose({ [key]: element(key).valueAsNumber });
  }
  // A scan need not fill its grid, so a slider finds the nearest run at its new place.
  scene.axes.forEach((axis, n) => {
    element(`axis-${n}`).oninput = ({ target }) => {
      const apart = (run) => scene.axes.reduce((sum, { places }) => sum + Math.abs(places[run] - places[chosen.run]), 0);
      const there = [...runs.keys()].filter((run) => axis.places[run] === target.valueAsNumber);
      showRun(there.sort((a, b) => apart(a) - apart(b))[0]);
    };
  });
  element("band").oninput = () => {
    drawGrey();
    redraw();
  };
  const switches = [element("show-error"), element("show-similar")].filter(Boolean);
  for (const one of switches) {
    one.onchange = () => {
      for (const other of switches) other.checked &&= other === one;
      drawGrey();
    };
  }
  element("balance").onchange = () => {
    drawColour(runs, chosen.run, (weights = scene.balances[element("balance").value]));
    say("");
  };
  element("make-white").onclick = () => {
    const found = weightsForWhite(runs[chosen.run], chosen);
    say(found ? "" : "This point is too dark or too colourful to be white.");
    if (!found) return;
    element("balance").value = "a point";
    drawColour(runs, chosen.run, (weights = found));
  };
  element("keep").onclick = keep;
  element("clear").onclick = () => setKept([]);
  element("save").onclick = () => saveCsv(wavelengths, kept);

  [chosen.row, chosen.column] = scene.start;
  showRun(0);
}

say("Unpacking the factors…");
scene.factors = JSON.parse(element("factors").textContent);
Promise.all(scene.factors.map((_, index) => loadCube(index)))
  .then(explore)
  .catch((error) => say(`This browser cannot show the spectra (${error}). Use a newer one.`));

// Steps through the slices that explorer.py packed. Users' text is only ever set as text.
"use strict";

const data = JSON.parse(document.getElementById("explorer-data").textContent);
const [slider, chooser, canvas] = ["slice", "map", "picture"].map((id) => document.getElementById(id));
const layers = data.groups.flatMap((group) => group.layers);
const unpacked = new Map();
let chosen = null; // the row and column of the voxel that was clicked

async function integers(text) {
  const packed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const planes = bytes[0];
  const values = new Int32Array((bytes.length - 1) / planes);
  for (let i = 0; i < values.length; i++) {
    let value = 0;
    for (let plane = 0; plane < planes; plane++) value |= bytes[1 + plane * values.length + i] << (8 * plane);
    values[i] = (value >>> 1) ^ -(value & 1);
  }
  return values;
}

function fromThreeDigits(code) {
  if (code >= 0 && code <= 2) return [0, NaN, Infinity][code];
  const decade = Math.floor(Math.abs(code) / 1000) + data.least_decade;
  return Number(`${code % 1000}e${decade - 2}`);
}

async function unpack(index) {
  const [inside, numbers, bends, residuals, phases, shares] = await Promise.all(data.slices[index].arrays.map(integers));
  let count = 0;
  const voxelAt = inside.map((isInside) => (isInside ? count++ : -1));
  const starts = new Map(data.columns.map((name, position) => [name, position * count]));
  const stored = (name, voxel) => numbers[starts.get(name) + voxel];
  const value = (name, voxel) => (starts.has(name) ? fromThreeDigits(stored(name, voxel)) : undefined);

  function curves(voxel) {
    const step = value("step", voxel);
    const fitted = data.models.map((_, model) => {
      let [level, slope] = [0, 0];
      return data.positions.map((_, sample) => {
        slope += bends[(model * data.positions.length + sample) * count + voxel];
        level += slope;
        return level * step;
      });
    });
    const signal = fitted.at(-1).map((level, sample) => level + residuals[sample * count + voxel] * step);
    // The data's phase comes first, and then each model's.
    const phaseOf = (row) => phases.length > 0 && data.positions.map((_, sample) => phases[(row * data.positions.length + sample) * count + voxel] * data.phase_step);
    const spectrumOf = (row) => data.spectra.grid.map((_, time, grid) => shares[(row * grid.length + time) * count + voxel] * data.spectra.step);
    return { fitted, signal, phaseOf, spectrumOf };
  }
  return { voxelAt, stored, value, curves };
}

function element(tag, parent, text = "", attributes = {}) {
  const inChart = tag === "svg" || parent instanceof SVGElement;
  const node = inChart ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  node.textContent = text;
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return parent.appendChild(node);
}

function emptied(id) {
  const node = document.getElementById(id);
  node.replaceChildren();
  return node;
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const shown = (value) => (value === undefined || Number.isNaN(value) ? "–" : String(value).replace("Infinity", "∞"));

function colour(layer, slice, voxel) {
  const value = slice.value(layer.name, voxel);
  if (layer.legend.length) {
    const entry = layer.legend.find(([code]) => code === value);
    return entry ? [...entry[1].match(/\w\w/g).map((pair) => parseInt(pair, 16)), 255] : [0, 0, 0, 0];
  }
  if (Number.isNaN(value)) return [0, 0, 0, 0];
  const [low, high] = layer.limits;
  const palette = data.palettes[layer.palette];
  const level = clamp(((layer.log ? Math.log10(value) : value) - low) / (high - low || 1), 0, 1) || 0;
  const { hidden, whole, faintest } = data.fading;
  const known = layer.information ? clamp((slice.value(layer.information, voxel) - hidden) / (whole - hidden), 0, 1) : 1;
  return [...palette[Math.round(level * (palette.length - 1))], 255 * (faintest + (1 - faintest) * known)];
}

function drawMap(layer, slice) {
  const image = new ImageData(data.width, data.rows);
  slice.voxelAt.forEach((voxel, pixel) => voxel >= 0 && image.data.set(colour(layer, slice, voxel), 4 * pixel));
  canvas.getContext("2d").putImageData(image, 0, 0);

  const stops = data.palettes[layer.palette].filter((_, i) => i % 15 === 0).map((rgb) => `rgb(${rgb})`);
  emptied("bar").style.background = layer.legend.length ? "none" : `linear-gradient(to right, ${stops})`;
  const ticks = emptied("ticks");
  if (!layer.legend.length) layer.ticks.forEach((tick) => element("span", ticks, tick));
  for (const [, fill, name] of layer.legend) {
    const entry = element("span", ticks);
    element("i", entry).style.background = fill;
    entry.append(name);
  }
}

function scale(values, start, end) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const margin = 0.05 * (most - least) || 0.5;
  const [low, high] = [least - margin, most + margin];
  const rough = (high - low) / (1 + Math.abs(end - start) / 50);
  const step = [1, 2, 5, 10].map((factor) => factor * 10 ** Math.floor(Math.log10(rough))).find((size) => size >= rough);
  const ticks = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) ticks.push(Number((n * step).toPrecision(8)));
  return { ticks, at: (value) => start + ((end - start) * (value - low)) / (high - low) };
}

const [LEFT, RIGHT] = [62, 392];
const pen = ({ colour, dashes }) => ({ stroke: colour, "stroke-width": 1.6, "stroke-dasharray": dashes.join(" ") });

function newChart(end, ticks, label) {
  const svg = element("svg", document.getElementById("curves"), "", { width: 400, height: end + 40, viewBox: `0 0 400 ${end + 40}`, "font-size": 11, role: "img" });
  ticks.forEach(([x, text]) => element("text", svg, text, { x, y: end + 15, "text-anchor": "middle" }));
  element("text", svg, label, { x: (LEFT + RIGHT) / 2, y: end + 34, "text-anchor": "middle" });
  return svg;
}

// There is a line for each of the models. `xs` are in pixels.
function drawPane(svg, xs, models, { label, top, bottom, dots, lines }) {
  const y = scale([...dots, ...lines.flat(), ...(dots.length ? [] : [0])], bottom, top);
  for (const tick of y.ticks) {
    element("path", svg, "", { d: `M${LEFT} ${y.at(tick)}H${RIGHT}`, stroke: "#e6e6e6" });
    element("text", svg, tick, { x: LEFT - 5, y: y.at(tick) + 4, "text-anchor": "end" });
  }
  dots.forEach((value, i) => {
    const dot = element("circle", svg, "", { cx: xs[i], cy: y.at(value), r: 2.5, fill: "#444" });
    element("title", dot, Number(value.toPrecision(6)));
  });
  lines.forEach((line, model) => {
    const points = line.map((value, i) => `${xs[i]},${y.at(value)}`).join(" ");
    element("polyline", svg, "", { points, fill: "none", ...pen(models[model]) });
  });
  element("rect", svg, "", { x: LEFT, y: top, width: RIGHT - LEFT, height: bottom - top, fill: "none", stroke: "#555" });
  element("text", svg, label, { x: -(top + bottom) / 2, y: 11, transform: "rotate(-90)", "text-anchor": "middle" });
}

function drawLegend(svg, models, top) {
  models.forEach((model, row) => {
    element("path", svg, "", { d: `M${RIGHT - 38} ${top + 14 * row - 4}h30`, ...pen(model) });
    element("text", svg, model.name, { x: RIGHT - 42, y: top + 14 * row, "text-anchor": "end" });
  });
}

function drawCurves(signal, phase, models) {
  const end = phase ? 500 : 350;
  const x = scale(data.positions, LEFT, RIGHT);
  emptied("curves");
  const svg = newChart(end, x.ticks.map((tick) => [x.at(tick), tick]), data.axis_label);
  const panes = [
    { label: phase ? "magnitude" : "signal", top: 4, bottom: 235, dots: signal, lines: models.map((model) => model.curve) },
    { label: "residual", top: 245, bottom: 350, dots: [], lines: models.map((model) => model.curve.map((v, i) => signal[i] - v)) },
  ];
  if (phase) panes.push({ label: "phase − line (rad)", top: 360, bottom: end, dots: phase, lines: models.map((model) => model.phase) });
  panes.forEach((pane) => drawPane(svg, data.positions.map(x.at), models, pane));
  const endsHigh = signal.at(-1) > (Math.min(...signal) + Math.max(...signal)) / 2;
  drawLegend(svg, models, endsHigh ? 240 - 14 * models.length : 20);
}

function drawSpectra(models) {
  const { grid, ticks, labels } = data.spectra;
  const x = scale(grid, LEFT, RIGHT);
  const svg = newChart(140, ticks.map(([place, text]) => [x.at(place), text]), labels[0]);
  drawPane(svg, grid.map(x.at), models, { label: labels[1], top: 4, bottom: 140, dots: [], lines: models.map((model) => model.shares) });
  drawLegend(svg, models, 20);
}

function fillTable(slice, voxel) {
  const columns = { "": "least squares", _sd: "sd" };
  if (data.columns.some((name) => name.endsWith("_median"))) {
    Object.assign(columns, { _median: "posterior median", _low: "2.5%", _high: "97.5%", _information: "information" });
  }
  const parent = emptied("numbers");
  for (const model of data.models) {
    const table = element("table", parent);
    sizes.observe(table);
    const headings = element("tr", table);
    const probability = slice.value(`${model.name}_probability`, voxel);
    const odds = probability === undefined ? "" : `, probability ${probability.toFixed(2)}`;
    element("th", headings, model.name + odds).style.color = model.colour;
    Object.values(columns).forEach((heading) => element("th", headings, heading));
    for (const [name, title] of model.rows) {
      const row = element("tr", table);
      element("td", row, title);
      for (const ending of Object.keys(columns)) {
        const value = slice.value(name + ending, voxel);
        element("td", row, value === undefined ? "" : shown(value), value === undefined ? {} : { "data-map": name + ending });
      }
    }
  }
}

function showVoxel(layer, slice) {
  const marker = document.getElementById("marker");
  marker.style.left = `${(100 * (chosen.column + 0.5)) / data.width}%`;
  marker.style.top = `${(100 * (chosen.row + 0.5)) / data.rows}%`;
  const voxel = slice.voxelAt[chosen.row * data.width + chosen.column];
  if (voxel < 0) {
    ["curves", "numbers"].forEach(emptied);
    emptied("voxel").append("outside the mask");
    return;
  }
  const value = slice.value(layer.name, voxel);
  const meaning = layer.legend.find(([code]) => code === value)?.[2] ?? shown(value);
  const position = ["i", "j", "k"].map((axis) => slice.stored(axis, voxel)).join(", ");
  emptied("voxel").append(`voxel (${position}); ${layer.title}: ${meaning}`);
  const { signal, fitted, phaseOf, spectrumOf } = slice.curves(voxel);
  const models = data.models.map((model, i) => ({ ...model, curve: fitted[i], phase: phaseOf(i + 1) }));
  drawCurves(signal, phaseOf(0), models.filter(({ name }) => !Number.isNaN(slice.value(`${name}_mse`, voxel))));
  if (data.spectra) drawSpectra(data.spectra.models.map((name, row) => ({ ...models.find((model) => model.name === name), shares: spectrumOf(row) })));
  fillTable(slice, voxel);
}

async function show() {
  const index = Number(slider.value);
  if (!unpacked.has(index)) unpacked.set(index, unpack(index));
  const slice = await unpacked.get(index);
  if (index !== Number(slider.value)) return; // the user has moved on meanwhile
  if (!chosen) {
    const filled = [...slice.voxelAt.keys()].filter((pixel) => slice.voxelAt[pixel] >= 0);
    const place = (pixel) => ({ row: Math.floor(pixel / data.width), column: pixel % data.width });
    const distance = ({ row, column }) => Math.hypot(row - 0.4 * data.rows, column - 0.35 * data.width);
    chosen = filled.map(place).reduce((a, b) => (distance(b) < distance(a) ? b : a), { row: 0, column: 0 });
  }
  const layer = layers.find(({ name }) => name === chooser.value);
  drawMap(layer, slice);
  showVoxel(layer, slice);
  emptied("caption").append(data.slices[index].caption);
}

function choose(row, column) {
  chosen = { row: clamp(Math.floor(row), 0, data.rows - 1), column: clamp(Math.floor(column), 0, data.width - 1) };
  show();
}

for (const group of data.groups) {
  const options = element("optgroup", chooser, "", { label: group.title });
  group.layers.forEach((layer) => element("option", options, `${layer.title} – ${group.title}`, { value: layer.name }));
}
Object.assign(canvas, { width: data.width, height: data.rows });
Object.assign(slider, { max: data.slices.length - 1, value: data.central, disabled: data.slices.length < 2 });
[slider, chooser].forEach((control) => control.addEventListener("input", show));
canvas.addEventListener("click", (event) => {
  const box = canvas.getBoundingClientRect();
  choose(((event.clientY - box.top) / box.height) * data.rows, ((event.clientX - box.left) / box.width) * data.width);
});
canvas.addEventListener("keydown", (event) => {
  const move = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key];
  if (!move) return;
  event.preventDefault();
  choose(chosen.row + move[0], chosen.column + move[1]);
});
document.getElementById("explorer").hidden = false;
show();

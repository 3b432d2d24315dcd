// The genes' data, and what the table and the plots share. Users' ids and labels reach the page only through textContent.
"use strict";
const byId = (id) => document.getElementById(id);

// Each number comes as the three high bytes of a 32-bit float, in four letters.
const float = new DataView(new ArrayBuffer(4));
function numberAt(text, row) {
  const bytes = atob(text.slice(4 * row, 4 * row + 4));
  for (let byte = 0; byte < 3; byte++) float.setUint8(byte, bytes.charCodeAt(byte));
  return Number.isFinite(float.getFloat32(0)) ? float.getFloat32(0) : null;
}

// The studies' columns stay packed, since they may hold millions of numbers and only one gene's are shown.
const data = JSON.parse(byId("gene-data").textContent);
for (const [name, text] of Object.entries(data.columns)) data.columns[name] = data.gene.map((_, row) => numberAt(text, row));
const hasCalls = "called" in data.columns;
const hasForecast = "prob_replicate" in data.columns;
const groupOf = (row) => data.groups[data.group[row]];
const [INK, SOFT, GRID] = ["#1c2128", "#57606a", "#e6e9ed"];
const FONT = "Helvetica, Arial, sans-serif";

const fixed = (digits) => (x) => (x === null ? "–" : x.toFixed(digits).replace("-", "−"));
const signed = (digits) => (x) => (x > 0 ? "+" : "") + fixed(digits)(x);
const small = (x) => (x === null ? "–" : x > 0 && x < 0.001 ? x.toExponential(0).replace("-", "−") : x.toFixed(3));
const fromLog = (evidence) => (evidence === null ? null : 10 ** -evidence);
const smallFromLog = (evidence) => small(fromLog(evidence));
const percent = (x) => (x === null ? "–" : x > 0.995 ? ">99%" : `${Math.round(100 * x)}%`);
const counted = (n) => n.toLocaleString("en");

function add(parent, tag, text, attributes = {}) {
  const element = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  element.textContent = text;
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

// Its style is all in attributes, so that it looks the same when saved.
function newSvg() {
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  for (const [name, value] of Object.entries({ "font-family": FONT, "font-size": 12, fill: INK })) svg.setAttribute(name, value);
  return svg;
}

function sized(svg, width, height) {
  for (const [name, value] of Object.entries({ width, height, viewBox: `0 0 ${width} ${height}` })) svg.setAttribute(name, value);
  return svg;
}

const ruler = Object.assign(document.createElement("canvas").getContext("2d"), { font: `12px ${FONT}` });
const widthOf = (text) => ruler.measureText(text).width;

function ticks(low, high, most) {
  const magnitude = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = magnitude * [1, 2, 5, 10].find((factor) => (high - low) / (factor * magnitude) <= most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => +((first + i) * step).toPrecision(3));
}

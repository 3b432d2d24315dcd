// The genes' data, and what the table and the plots share. Users' ids and labels reach the page only through textContent.
"use strict";
const byId = (id) => document.getElementById(id);

// The inverse of packing.py. A tenth of a unit stands for the digits that were cut, so that rounding meets no false tie.
const LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
function numberAt({ letters, digits, leastPower, text }, row) {
  let code = 0;
  for (const letter of text.slice(letters * row, letters * (row + 1))) code = 64 * code + LETTERS.indexOf(letter);
  if (code < 2) return code ? 0 : null;
  const [size, lowest] = [(code - 2) >> 1, 10 ** (digits - 1)];
  const power = leastPower + Math.floor(size / (9 * lowest)) - digits + 1;
  return Number(`${code % 2 ? "-" : ""}${lowest + (size % (9 * lowest))}.1e${power}`);
}

function decompressed(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length).map((_, place) => binary.charCodeAt(place));
  return new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).json();
}

// The studies' columns stay packed, since they may hold millions of numbers and only one gene's are shown.
const data = JSON.parse(byId("gene-data").textContent);
data.columns = Object.fromEntries(Object.entries(data.packedColumns).map(([name, packed]) => [name, data.gene.map((_, row) => numberAt(packed, row))]));
const hasCalls = "called" in data.columns;
const hasForecast = "prob_replicate" in data.columns;
const groupOf = (row) => data.groups[data.group[row]];
const [INK, SOFT, GRID] = ["#1c2128", "#57606a", "#e6e9ed"];
const FONT = "Helvetica, Arial, sans-serif";

const fixed = (digits) => (x) => (x === null ? "–" : x.toFixed(digits).replace("-", "−"));
const signed = (digits) => (x) => (x > 0 ? "+" : "") + fixed(digits)(x);
const small = (x) => (x === 0 ? "<1e−300" : x !== null && x < 0.001 ? x.toExponential(0).replace("-", "−") : fixed(3)(x));
const percent = (x) => (x === null ? "–" : x > 0.995 ? ">99%" : `${Math.round(100 * x)}%`);
const counted = (n) => n.toLocaleString("en");
const countOf = (n, noun) => `${counted(n)} ${noun}${n === 1 ? "" : "s"}`;
const fileName = (...words) => words.join(" ").replace(/[^\p{L}\p{N}.-]+/gu, "_").slice(0, 100).replace(/_$/, "");

function add(parent, tag, text, attributes = {}) {
  const element = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  element.textContent = text;
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

function showNotes(parent, notes) {
  parent.replaceChildren();
  for (const note of notes) add(parent, "p", note);
}

// The nodes of a name that may wrap after an underscore.
const breakable = (name) => name.split(/(?<=_)/).flatMap((word) => [word, document.createElement("wbr")]);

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

// The lines of a text. They end at a space or an underscore where they can, and nothing is cut off.
function wrapped(text, room) {
  const lines = [""];
  for (const piece of text.split(/(?<=[ _])/).flatMap((word) => (widthOf(word) > room ? [...word] : word))) {
    if (widthOf(lines.at(-1) + piece.trimEnd()) > room) lines.push("");
    lines[lines.length - 1] += piece;
  }
  return lines.map((line) => line.trimEnd());
}

function ticks(low, high, most) {
  const magnitude = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = magnitude * [1, 2, 5, 10].find((factor) => (high - low) / (factor * magnitude) <= most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => +((first + i) * step).toPrecision(3));
}

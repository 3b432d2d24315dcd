// One slice of the voxels at a time, with a slider and a play button.
"use strict";
const map = JSON.parse(document.getElementById("voxel-data").textContent);
const decode = (text) => new Int16Array(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
const voxels = Object.fromEntries(Object.entries(map.arrays).map(([name, text]) => [name, decode(text)]));
const [canvas, method, slider, play, caption] = ["map-canvas", "map-method", "slice", "play", "map-status"].map((id) => document.getElementById(id));
const cell = Math.max(1, Math.floor(Math.min(1400 / map.width, 1000 / map.height)));
canvas.width = cell * map.width;
canvas.height = cell * map.height;

const members = map.slices.map(() => []);
voxels.slice.forEach((slice, voxel) => members[slice].push(voxel));
const isCalled = (voxel) => (voxels.calls[voxel] >> Number(method.value)) & 1;

function draw() {
  const context = canvas.getContext("2d");
  const here = members[slider.value];
  const called = here.filter(isCalled);
  const box = (voxel) => [voxels.column[voxel] * cell, (map.height - 1 - voxels.row[voxel]) * cell, cell, cell];
  const paint = (voxel, strength) => {
    const ink = voxels.z[voxel] < 0 ? [0, 90, 170] : [200, 30, 30];
    context.fillStyle = `rgb(${ink.map((value) => Math.round(238 + (value - 238) * strength))})`;
    context.fillRect(...box(voxel));
  };
  context.clearRect(0, 0, canvas.width, canvas.height);
  for (const voxel of here) paint(voxel, 0.4 * Math.min(Math.abs(voxels.z[voxel]) / 400, 1));
  for (const voxel of called) paint(voxel, 1);
  context.lineWidth = cell / 10;
  for (const voxel of called) context.strokeRect(...box(voxel));
  caption.textContent = `${map.slices[slider.value]}: ${called.length} of ${here.length} voxels called.`;
}

canvas.closest("figure").toSvg = () => {
  const [width, height, HEADING] = [canvas.width / 2, canvas.height / 2, 24];
  const picture = `<image y="${HEADING}" width="${width}" height="${height}" href="${canvas.toDataURL()}"/>`;
  const markup = `<svg xmlns="http://www.w3.org/2000/svg" width="${Math.max(width, 500)}" height="${height + HEADING}">${picture}<text y="16" font-family="Arial, sans-serif" font-size="12"/></svg>`;
  const svg = new DOMParser().parseFromString(markup, "image/svg+xml").documentElement;
  svg.lastChild.textContent = `${caption.textContent} ${method.selectedOptions[0].text}`;
  return svg;
};

let timer = null;
function setPlaying(playing) {
  clearInterval(timer);
  timer = playing ? setInterval(advance, 450) : null;
  play.textContent = playing ? "Pause" : "Play";
}
function advance() {
  slider.value = (Number(slider.value) + 1) % members.length;
  draw();
}
play.onclick = () => setPlaying(timer === null);
slider.oninput = () => {
  setPlaying(false);
  draw();
};
method.onchange = draw;
play.hidden = slider.hidden = members.length === 1;

const counts = members.map((here) => here.filter(isCalled).length);
slider.value = Math.max(...counts) ? counts.indexOf(Math.max(...counts)) : members.length >> 1;
draw();

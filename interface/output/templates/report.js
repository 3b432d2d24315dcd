// The gene table and the forest plot. Users' ids and labels reach the page only through textContent.
"use strict";
const data = JSON.parse(document.getElementById("gene-data").textContent);
const byId = (id) => document.getElementById(id);
const PAGE_SIZE = 15;

const fixed = (digits) => (x) => (x === null ? "–" : x.toFixed(digits).replace("-", "−"));
const signed = (digits) => (x) => (x > 0 ? "+" : "") + fixed(digits)(x);
const small = (x) => (x < 0.001 ? x.toExponential(0).replace("-", "−") : x.toFixed(3));
const shortened = (text) => (text.length > 14 ? `${text.slice(0, 13)}…` : text);
const columns = [
  { title: "Gene", values: data.gene, ascending: true },
  ...data.annotations.slice(0, 1).map(([title, values]) => ({ title, values, ascending: true, format: shortened })),
  { title: "Called", values: data.evidence && data.direction, format: (x) => ["down", "no", "up"][x + 1], coloured: true },
  { title: "Log FC", values: data.columns.log_fold_change, format: signed(2), coloured: true },
  { title: "q-value", values: data.columns.q_value, format: small, ascending: true },
  { title: "s-value", values: data.columns.s_value, format: small, ascending: true },
  { title: "Effect", values: data.columns.effect, format: signed(2), coloured: true },
  { title: "±", values: data.columns.effect_sd, format: fixed(2), ascending: true },
  { title: "z", values: data.columns.z, format: signed(1) },
  { title: "Studies", values: data.columns.studies, format: fixed(0) },
  { title: "Agree", values: data.columns.prob_concordant, format: fixed(2) },
  { title: "Differ", values: data.columns.prob_discordant, format: fixed(2) },
].filter((column) => column.values);
const lowerCase = data.gene.map((gene) => gene.toLowerCase());
const names = data.gene.map((_, row) => [lowerCase[row], ...data.annotations.map(([, values]) => values[row].toLowerCase())]);
const view = { rows: [], leftOut: [], page: 0, sort: null, ascending: false, chosen: 0 };

function add(parent, tag, text, attributes = {}) {
  const namespace = tag === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI;
  const element = parent.appendChild(document.createElementNS(namespace, tag));
  element.textContent = text;
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

function findRows() {
  const query = byId("search").value.trim().toLowerCase();
  const terms = new Set([query, ...query.split(/[\s,;]+/).filter(Boolean)]);
  // One word matches any part of an id or name. In a list, each word must be a whole one, or one of those joined by /// or ;.
  const whole = (id) => terms.has(id) || id.split(/\/\/\/|;/).some((part) => terms.has(part.trim()));
  const matches = (id) => id.includes(query) || whole(id);
  const direction = Number(byId("filter").value);
  view.rows = [...lowerCase.keys()].filter((row) => names[row].some(matches) && (!direction || data.direction[row] === direction));
  view.leftOut = query ? data.leftOut.filter((gene) => whole(gene.toLowerCase())) : [];
  if (view.sort) {
    const values = view.sort.values === data.gene ? lowerCase : view.sort.values;
    const sign = view.ascending ? 1 : -1;
    view.rows.sort((a, b) => sign * ((values[a] > values[b]) - (values[a] < values[b])));
  } else if (query) {
    view.rows.sort((a, b) => names[b].some(whole) - names[a].some(whole));
  }
  view.page = 0;
  if (view.rows.length) view.chosen = view.rows[0];
  drawTable();
  drawGene();
}

function drawTable() {
  const body = byId("gene-table").tBodies[0];
  const first = view.page * PAGE_SIZE;
  const shown = view.rows.slice(first, first + PAGE_SIZE);
  body.replaceChildren();
  for (const row of shown) {
    const line = add(body, "tr", "", { class: row === view.chosen ? "chosen" : "" });
    add(add(line, "td", ""), "button", data.gene[row], { type: "button", title: data.gene[row] });
    for (const column of columns.slice(1)) {
      const colour = column.coloured ? ["down", "", "up"][data.direction[row] + 1] : "";
      add(line, "td", column.format(column.values[row]), { class: colour });
    }
    line.onclick = () => {
      view.chosen = row;
      for (const other of body.rows) other.classList.toggle("chosen", other === line);
      drawGene();
      byId("gene-view").scrollIntoView({ block: "nearest" });
    };
  }
  const count = (n) => n.toLocaleString("en");
  const found = shown.length ? `${count(first + 1)}–${count(first + shown.length)} of ${count(view.rows.length)}.` : "No fitted gene matches.";
  const leftOut = view.leftOut.length ? ` Left out, being in too few studies: ${view.leftOut.join(", ")}.` : "";
  byId("count").textContent = found + leftOut;
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + PAGE_SIZE >= view.rows.length;
}

function drawGene() {
  const panel = byId("gene-view");
  const row = view.chosen;
  const [cases, controls] = data.classes;
  panel.replaceChildren();
  panel.hidden = view.rows.length === 0;
  add(panel, "h3", data.gene[row]);
  const described = data.annotations.filter(([, values]) => values[row]).map(([title, values]) => `${title}: ${values[row].slice(0, 200)}`);
  if (described.length) add(panel, "p", described.join(" · "), { class: "key" });
  const call = [`Lower in ${cases}`, "Not called", `Higher in ${cases}`][data.direction[row] + 1];
  const of = (name) => data.columns[name][row];
  const size = data.evidence
    ? `log fold change ${signed(2)(of("log_fold_change"))} ± ${fixed(2)(of("log_fold_change_sd"))}, q-value ${small(of("q_value"))}`
    : `${signed(2)(of("effect"))} ± ${fixed(2)(of("effect_sd"))} sd, s-value ${small(of("s_value"))}`;
  add(panel, "p", `${call}: ${size}.`);
  document.dispatchEvent(new Event("genechosen"));
  drawForest(panel, row);
  const key = `Difference ${cases} − ${controls}, in each study's own units, with 95% intervals. `;
  add(panel, "p", key + "● The model's estimate, which draws on all studies. □ The raw difference.", { class: "key" });
  if (row in data.zeroVariance) {
    add(panel, "p", `One class has zero variance in ${data.zeroVariance[row]}, so that was raised to a floor.`, { class: "key" });
  }
}

function drawForest(panel, row) {
  const [left, right, width, rowHeight] = [112, 330, 380, 40];
  const bottom = rowHeight * data.studies.length;
  const intervals = (study) => [[study.estimate[row], study.margin[row]], [study.raw[row], study.rawMargin[row]]];
  const ends = data.studies.flatMap(intervals).flatMap(([centre, margin]) => [centre - margin, centre + margin]);
  const low = Math.min(0, ...ends);
  const span = Math.max(0, ...ends) - low || 1;
  const x = (value) => left + 6 + ((value - low) / span) * (right - left - 12);
  const svg = add(panel, "svg", "", { viewBox: `0 0 ${width} ${bottom + 24}`, role: "img", "aria-label": "Forest plot" });

  const magnitude = 10 ** Math.floor(Math.log10(span / 5));
  const step = magnitude * [1, 2, 5, 10].find((factor) => span / (factor * magnitude) <= 5);
  for (let tick = Math.ceil(low / step); tick * step <= low + span; tick++) {
    const at = x(tick * step);
    add(svg, "line", "", { x1: at, x2: at, y1: 0, y2: bottom + 4, stroke: tick ? "#e6e9ed" : "#1c2128" });
    add(svg, "text", String(+(tick * step).toPrecision(3)).replace("-", "−"), { x: at, y: bottom + 18, "text-anchor": "middle" });
  }
  data.studies.forEach((study, index) => {
    const middle = (index + 0.5) * rowHeight;
    const name = study.name.length > 16 ? `${study.name.slice(0, 7)}…${study.name.slice(-8)}` : study.name;
    add(add(svg, "text", name, { x: 0, y: middle + 4 }), "title", study.name);
    if (study.estimate[row] === null) {
      add(svg, "text", "not measured", { x: width, y: middle + 4, "text-anchor": "end", fill: "#57606a" });
      return;
    }
    intervals(study).forEach(([centre, margin], isRaw) => {
      const y = middle + (isRaw ? 7 : -7);
      const colour = isRaw ? "#6e7781" : "#0067a3";
      add(svg, "line", "", { x1: x(centre - margin), x2: x(centre + margin), y1: y, y2: y, stroke: colour, "stroke-width": isRaw ? 1 : 2 });
      if (isRaw) add(svg, "rect", "", { x: x(centre) - 3.5, y: y - 3.5, width: 7, height: 7, fill: "white", stroke: colour });
      else add(svg, "circle", "", { cx: x(centre), cy: y, r: 4, fill: colour });
      add(svg, "text", signed(2)(centre), { x: width, y: y + 4, "text-anchor": "end", fill: colour });
    });
  });
}

const heading = byId("gene-table").tHead.rows[0];
for (const column of columns) {
  const cell = add(heading, "th", "", { scope: "col" });
  add(cell, "button", column.title, { type: "button" }).onclick = () => {
    view.ascending = view.sort === column ? !view.ascending : Boolean(column.ascending);
    view.sort = column;
    for (const other of heading.cells) other.removeAttribute("aria-sort");
    cell.setAttribute("aria-sort", view.ascending ? "ascending" : "descending");
    findRows();
  };
}
byId("search").oninput = byId("filter").onchange = findRows;
for (const [id, step] of [["previous", -1], ["next", 1]]) {
  byId(id).onclick = () => {
    view.page += step;
    drawTable();
  };
}
findRows();

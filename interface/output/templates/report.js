// The gene table, and the panel of the chosen gene. It follows genes.js and forest.js.
const PAGE_SIZE = 15;

const shortened = (text) => (text.length > 14 ? `${text.slice(0, 13)}…` : text);
const directions = data.gene.map((_, row) => groupOf(row).direction);
const replicable = directions.map((direction, row) => (groupOf(row).replicable ? direction : 0));
const way = (direction) => ["down", "no", "up"][direction + 1];
const columns = [
  { title: "Gene", values: data.gene, ascending: true },
  ...data.annotations.slice(0, 1).map(([title, values]) => ({ title, values, ascending: true, format: shortened })),
  { title: "Called", values: hasCalls && directions, format: way, signs: directions },
  { title: "Replicable", values: hasForecast && replicable, format: way, signs: replicable },
  { title: "Chance", values: data.columns.prob_replicate, format: percent },
  { title: "Log FC", values: data.columns.log_fold_change, format: signed(2), signs: directions },
  { title: "q-value", values: data.columns.q_evidence?.map((x) => 10 ** -x), format: small, ascending: true },
  { title: "s-value", values: data.columns.s_value, format: small, ascending: true },
  { title: "I²", values: data.columns.i2, format: percent },
  { title: "Effect", values: data.columns.effect, format: signed(2), signs: directions },
  { title: "±", values: data.columns.effect_sd, format: fixed(2), ascending: true },
  { title: "z", values: data.columns.z, format: signed(1) },
  { title: "Studies", values: data.columns.studies, format: fixed(0) },
  { title: "Agree", values: data.columns.prob_concordant, format: fixed(2) },
  { title: "Differ", values: data.columns.prob_discordant, format: fixed(2) },
].filter((column) => column.values);
const FILTERS = {
  "": () => true,
  called: (row) => directions[row],
  1: (row) => directions[row] > 0,
  "-1": (row) => directions[row] < 0,
  replicable: (row) => replicable[row],
  "replicable-up": (row) => replicable[row] > 0,
  "replicable-down": (row) => replicable[row] < 0,
  "called-only": (row) => directions[row] && !replicable[row],
};
const lowerCase = data.gene.map((gene) => gene.toLowerCase());
const names = data.gene.map((_, row) => [lowerCase[row], ...data.annotations.map(([, values]) => values[row].toLowerCase())]);
const view = { rows: [], leftOut: [], page: 0, sort: null, ascending: false, chosen: 0, set: null };

function findRows() {
  const query = byId("search").value.trim().toLowerCase();
  const terms = new Set([query, ...query.split(/[\s,;]+/).filter(Boolean)]);
  // One word matches any part of an id or name. In a list, each word must be a whole one, or one of those joined by /// or ;.
  const whole = (id) => terms.has(id) || id.split(/\/\/\/|;/).some((part) => terms.has(part.trim()));
  const matches = (id) => id.includes(query) || whole(id);
  const passes = FILTERS[byId("filter").value];
  view.rows = [...lowerCase.keys()].filter((row) => names[row].some(matches) && passes(row) && (view.set?.has(row) ?? true));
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
      const colour = column.signs ? ["down", "", "up"][column.signs[row] + 1] : "";
      add(line, "td", column.format(column.values[row]), { class: colour });
    }
    line.onclick = () => {
      view.chosen = row;
      for (const other of body.rows) other.classList.toggle("chosen", other === line);
      drawGene();
      byId("gene-view").scrollIntoView({ block: "nearest" });
    };
  }
  const found = shown.length ? `${counted(first + 1)}–${counted(first + shown.length)} of ${counted(view.rows.length)}.` : "No fitted gene matches.";
  const leftOut = view.leftOut.length ? ` Left out, being in too few studies: ${view.leftOut.join(", ")}.` : "";
  byId("count").textContent = found + leftOut;
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + PAGE_SIZE >= view.rows.length;
}

function drawGene() {
  const [words, row] = [byId("gene-words"), view.chosen];
  byId("gene-view").hidden = view.rows.length === 0;
  words.replaceChildren();
  add(words, "h3", data.gene[row]);
  const described = data.annotations.filter(([, values]) => values[row]).map(([title, values]) => `${title}: ${values[row].slice(0, 200)}`);
  if (described.length) add(words, "p", described.join(" · "), { class: "key" });
  if (row in data.zeroVariance) {
    add(words, "p", `One class has zero variance in ${data.zeroVariance[row]}, so that was raised to a floor.`, { class: "key" });
  }
  byId("forest-plot").replaceChildren(forestPlot(row));
  byId("forest").dataset.name = `forest_${data.gene[row].replace(/[^\p{L}\p{N}.-]+/gu, "_").slice(0, 60)}`;
  document.dispatchEvent(new Event("genechosen"));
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

// The gene table, and the panel of the chosen gene. It follows genes.js, subgroups.js and forest.js.
const PAGE_SIZE = 15;

const shortened = (text) => (text.length > 14 ? `${text.slice(0, 13)}…` : text);
const directions = data.gene.map((_, row) => groupOf(row).direction);
const replicable = directions.map((direction, row) => (groupOf(row).replicable ? direction : 0));
const way = (direction) => ["down", "no", "up"][direction + 1];
function declared({ name, title, format }) {
  const values = data.columns[name];
  if (format === "percent") return { title, values, format: percent };
  if (format === "p") return { title, values: values.map(fromLog), format: small, ascending: true };
  if (format !== "direction") {
    const [isSigned, digits] = [format[0] === "+", +format.at(-2)];
    return { title, values, format: (isSigned ? signed : fixed)(digits), signs: isSigned && directions };
  }
  const signs = directions.map((direction, row) => direction * values[row]);
  return { title, values: signs, format: way, signs };
}
const annotations = data.annotations.map(([title, values]) => [title, allGenes.map((_, row) => values[row] ?? "")]);
const naming = [
  { title: "Gene", values: allGenes, ascending: true },
  ...annotations.slice(0, 1).map(([title, values]) => ({ title, values, ascending: true, format: shortened })),
];
const overallColumns = [...naming, ...data.table.map(declared)];
function columnsOf(kind) {
  const of = (name) => allGenes.map((_, row) => numberAt(kind.columns[name], row));
  const signs = allGenes.map((_, row) => callIn(kind, row));
  const holding = signs.map((sign, row) => (isReplicableIn(kind, row) ? sign : 0));
  return [
    ...naming,
    { title: "Called", values: signs, format: way, signs },
    { title: "Replicable", values: holding, format: way, signs: holding },
    { title: "Log FC", values: of("log_fold_change"), format: signed(2), signs },
    { title: "Lower", values: of("lower"), format: fixed(2) },
    { title: "Upper", values: of("upper"), format: fixed(2) },
    { title: "q-value", values: of("q_value").map(fromLog), format: small, ascending: true },
    declared(data.table.find(({ name }) => name === "q_by")),
  ];
}
const FILTERS = {
  "": () => true,
  called: (row) => directions[row],
  1: (row) => directions[row] > 0,
  "-1": (row) => directions[row] < 0,
  replicable: (row) => replicable[row],
  "replicable-up": (row) => replicable[row] > 0,
  "replicable-down": (row) => replicable[row] < 0,
  "called-only": (row) => directions[row] && !replicable[row],
  depends: (row) => differing.has(row),
};
const menu = byId("filter");
kinds.forEach((kind, index) => {
  const options = add(menu, "optgroup", "", { label: `${by.column}: ${kind.name}` });
  for (const [name, label, signs] of [["called", "Called", [1, -1]], ["up", "Called up", [1]], ["down", "Called down", [-1]]]) {
    const [value, passes] = [`${name}-in-${index}`, (row) => signs.includes(callIn(kind, row))];
    FILTERS[value] = passes;
    add(options, "option", `${label} in ${kind.name} (${counted([...allGenes.keys()].filter(passes).length)})`, { value, "data-kind": index });
  }
});
const lowerCase = allGenes.map((gene) => gene.toLowerCase());
const names = allGenes.map((_, row) => [lowerCase[row], ...annotations.map(([, values]) => values[row].toLowerCase())]);
const view = { rows: [], leftOut: [], page: 0, sort: null, ascending: false, chosen: 0, set: null, kind: null, columns: [] };

function findRows() {
  const query = byId("search").value.trim().toLowerCase();
  const terms = new Set([query, ...query.split(/[\s,;]+/).filter(Boolean)]);
  // One word matches any part of an id or name. In a list, each word must be a whole one, or one of those joined by /// or ;.
  const whole = (id) => terms.has(id) || id.split(/\/\/\/|;/).some((part) => terms.has(part.trim()));
  const matches = (id) => id.includes(query) || whole(id);
  const kind = kinds[menu.selectedOptions[0].dataset.kind];
  if (kind !== view.kind) showColumnsOf(kind);
  const passes = (row) => (isFitted(row) || kind || query) && FILTERS[menu.value](row);
  view.rows = [...lowerCase.keys()].filter((row) => names[row].some(matches) && passes(row) && (view.set?.has(row) ?? true));
  view.leftOut = query ? data.leftOut.filter((gene) => whole(gene.toLowerCase()) && !view.rows.some((row) => allGenes[row] === gene)) : [];
  if (kind || menu.value === "depends") {
    const evidence = new Map(view.rows.map((row) => [row, kind ? numberAt(kind.columns.p_value, row) : data.columns.q_by[row]]));
    view.rows.sort((a, b) => evidence.get(b) - evidence.get(a));
  }
  if (view.sort) {
    const values = view.sort.values === allGenes ? lowerCase : view.sort.values;
    const sign = view.ascending ? 1 : -1;
    const isBlank = (row) => (values[row] ?? null) === null;
    view.rows.sort((a, b) => isBlank(a) - isBlank(b) || sign * ((values[a] > values[b]) - (values[a] < values[b])));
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
    add(add(line, "td", ""), "button", allGenes[row], { type: "button", title: allGenes[row] });
    const hasColumns = isFitted(row) || view.kind;
    if (!hasColumns) add(line, "td", resultsInGroups(row), { class: "text", colspan: view.columns.length - 1 });
    for (const column of hasColumns ? view.columns.slice(1) : []) {
      const colour = column.signs ? ["down", "", "up"][column.signs[row] + 1] : "";
      add(line, "td", column.format(column.values[row] ?? null), { class: colour });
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
  const unfitted = view.rows.filter((row) => !isFitted(row)).length;
  const ofGroups = unfitted ? ` In by_group.csv only, and so not in the volcano plot: ${counted(unfitted)}.` : "";
  byId("count").textContent = found + ofGroups + leftOut;
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + PAGE_SIZE >= view.rows.length;
}

function drawGene() {
  const [words, row] = [byId("gene-words"), view.chosen];
  byId("gene-view").hidden = view.rows.length === 0;
  words.replaceChildren();
  add(words, "h3", allGenes[row]);
  const described = annotations.filter(([, values]) => values[row]).map(([title, values]) => `${title}: ${values[row].slice(0, 200)}`);
  if (described.length) add(words, "p", described.join(" · "), { class: "key" });
  if (row in data.zeroVariance) {
    add(words, "p", `One class has zero variance in ${data.zeroVariance[row]}, so that was raised to a floor.`, { class: "key" });
  }
  byId("forest-plot").replaceChildren(forestPlot(row));
  byId("forest").dataset.name = `forest_${allGenes[row].replace(/[^\p{L}\p{N}.-]+/gu, "_").slice(0, 60)}`;
  document.dispatchEvent(new Event("genechosen"));
}

// Those of one group, or without one those of all studies.
function showColumnsOf(kind) {
  Object.assign(view, { kind, sort: null, columns: kind ? columnsOf(kind) : overallColumns });
  byId("gene-table").caption.textContent = kind ? `The results within ${kind.name}, as in by_group.csv. Lower and Upper are the 95% interval.` : "";
  const heading = byId("gene-table").tHead.rows[0];
  heading.replaceChildren();
  for (const column of view.columns) {
    const cell = add(heading, "th", "", { scope: "col" });
    add(cell, "button", column.title, { type: "button" }).onclick = () => {
      view.ascending = view.sort === column ? !view.ascending : Boolean(column.ascending);
      view.sort = column;
      for (const other of heading.cells) other.removeAttribute("aria-sort");
      cell.setAttribute("aria-sort", view.ascending ? "ascending" : "descending");
      findRows();
    };
  }
}

byId("search").oninput = menu.onchange = findRows;
for (const [id, step] of [["previous", -1], ["next", 1]]) {
  byId(id).onclick = () => {
    view.page += step;
    drawTable();
  };
}
findRows();

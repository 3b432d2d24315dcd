// The gene table, and the panel of the chosen gene. It follows search.js and forest.js.
const [PAGE_SIZE, NARROWEST_FOREST] = [15, 320];
const isByKeyboard = (click) => click.detail === 0;

const shortened = (text) => (text.length > 14 ? `${text.slice(0, 13)}…` : text);
const directions = data.gene.map((_, row) => groupOf(row).direction);
const replicable = directions.map((direction, row) => (groupOf(row).replicable ? direction : 0));
const way = (direction) => ["down", "no", "up"][direction + 1];
function declared({ name, title, format }) {
  const values = data.columns[name];
  if (format === "percent") return { title, values, format: percent };
  if (format === "p") return { title, values, format: small, ascending: true };
  if (format !== "direction") {
    const [isSigned, digits] = [format[0] === "+", +format.at(-2)];
    return { title, values, format: (isSigned ? signed : fixed)(digits), signs: isSigned && directions };
  }
  const signs = directions.map((direction, row) => (values[row] ? direction : 0));
  return { title, values: signs, format: way, signs };
}
const naming = [
  { title: "Gene", values: textsOf.map(([gene]) => gene), ascending: true },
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
    { title: "q-value", values: of("q_value"), format: small, ascending: true },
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
const [search, menu, panel] = ["search", "filter", "gene-view"].map(byId);
kinds.forEach((kind, index) => {
  const options = add(menu, "optgroup", "", { label: `${by.column}: ${kind.name}` });
  for (const [name, label, signs] of [["called", "Called", [1, -1]], ["up", "Called up", [1]], ["down", "Called down", [-1]]]) {
    const value = `${name}-in-${index}`;
    FILTERS[value] = (row) => signs.includes(callIn(kind, row));
    add(options, "option", `${label} in ${kind.name}`, { value, "data-kind": index });
  }
});
for (const option of menu.options) option.dataset.name = option.text;
const geneSets = new Map(data.sets.flat().map((set) => [set.name, set]));
function rowsOf(set) {
  let row = 0;
  return new Set(set.steps.map((step) => (row += step)));
}

// The sort is a column's place, and the set is a name. The named rows are those that the search asks for by a whole id.
const view = { page: 0, sort: null, ascending: false, chosen: null, set: null, rows: [], named: new Set(), kind: null, columns: [] };

// In words, what narrows the table, besides the search.
const selection = () => [view.set, menu.value && menu.selectedOptions[0].dataset.name].filter(Boolean);

// The menu counts each list within the set.
function showSet(name) {
  view.set = name;
  const rows = [...(name === null ? allGenes.keys() : rowsOf(geneSets.get(name)))];
  for (const option of menu.options) {
    const inList = rows.filter((row) => (isFitted(row) || option.dataset.kind) && FILTERS[option.value](row));
    option.text = `${option.dataset.name} (${counted(inList.length)})`;
  }
  byId("chosen-set").hidden = name === null;
  byId("chosen-set-name").replaceChildren(...breakable(name ?? ""));
}

function findRows() {
  const [query, kind] = [search.value.trim(), kinds[menu.selectedOptions[0].dataset.kind]];
  if (kind !== view.kind) showColumnsOf(kind);
  const { named, containing } = searched(query);
  const members = view.set === null ? null : rowsOf(geneSets.get(view.set));
  const passes = (row) => row !== undefined && (isFitted(row) || kind || query) && FILTERS[menu.value](row) && (members?.has(row) ?? true);
  view.named = new Set([...named.values()].flat().map((gene) => rowOf.get(gene)).filter(passes));
  view.rows = [...new Set([...view.named, ...containing.filter(passes)])].sort((a, b) => a - b);
  sortRows();
  // A gene whose name only contains the query is never shown in place of the one that was asked for.
  Object.assign(view, { page: 0, chosen: view.rows.find((row) => !query || view.named.has(row)) ?? null });

  const notes = searchNotes(named, view.rows);
  if (query && !view.named.size && view.rows.length) notes.push(`The table has other genes whose names contain “${query}”.`);
  showNotes(byId("search-notes"), notes);
  byId("exported").textContent = "";
}

function sortRows() {
  const byValues = (values, sign) =>
    view.rows.sort((a, b) => ((values[a] ?? null) === null) - ((values[b] ?? null) === null) || sign * ((values[a] > values[b]) - (values[a] < values[b])));
  if (view.kind) byValues(allGenes.map((_, row) => numberAt(view.kind.columns.p_value, row)), 1);
  else if (menu.value === "depends") byValues(data.columns.q_by, 1);
  const column = view.columns[view.sort];
  if (column) byValues(column.values, view.ascending ? 1 : -1);
  else view.rows.sort((a, b) => view.named.has(b) - view.named.has(a));
  [...byId("gene-table").tHead.rows[0].cells].forEach((cell, place) => {
    cell.ariaSort = place !== view.sort ? null : view.ascending ? "ascending" : "descending";
  });
}

function drawTable() {
  const body = byId("gene-table").tBodies[0];
  const first = view.page * PAGE_SIZE;
  const shown = view.rows.slice(first, first + PAGE_SIZE);
  body.replaceChildren();
  for (const row of shown) {
    const line = add(body, "tr", "", { class: row === view.chosen ? "chosen" : "" });
    const button = add(add(line, "td", ""), "button", allGenes[row], { type: "button", title: allGenes[row] });
    const hasColumns = isFitted(row) || view.kind;
    if (!hasColumns) add(line, "td", resultsInGroups(row), { class: "text", colspan: view.columns.length - 1 });
    for (const column of hasColumns ? view.columns.slice(1) : []) {
      const colour = column.signs ? ["down", "", "up"][column.signs[row] + 1] : "";
      add(line, "td", column.format(column.values[row] ?? null), { class: colour });
    }
    line.onclick = (event) => {
      view.chosen = row;
      for (const other of body.rows) other.classList.toggle("chosen", other === line);
      drawGene();
      panel.scrollIntoView({ block: "nearest" });
      if (isByKeyboard(event)) button.scrollIntoView({ block: "nearest" });
      remember();
    };
  }
  const found = shown.length ? `${counted(first + 1)}–${counted(first + shown.length)} of ${counted(view.rows.length)}.` : "No genes to show.";
  const unfitted = view.rows.filter((row) => !isFitted(row)).length;
  const ofGroups = unfitted ? ` In by_group.csv only, and so not in the volcano plot: ${counted(unfitted)}.` : "";
  byId("count").textContent = found + ofGroups;
  // A button that is truly disabled would drop the focus.
  byId("previous").ariaDisabled = first === 0;
  byId("next").ariaDisabled = first + PAGE_SIZE >= view.rows.length;
  byId("export").hidden = !shown.length;
}

function drawGene() {
  const [words, row] = [byId("gene-words"), view.chosen];
  panel.style.setProperty("--held-height", row === null ? `${panel.offsetHeight}px` : "0"); // or the search would jump
  words.replaceChildren();
  byId("forest-plot").replaceChildren();
  byId("forest").hidden = row === null;
  if (row === null) {
    add(words, "p", "Choose a gene in the table to see it study by study.", { class: "key" });
  } else {
    add(words, "h3", allGenes[row]);
    const described = annotations.filter(([, values]) => values[row]).map(([title, values]) => `${title}: ${values[row].slice(0, 200)}`);
    if (described.length) add(words, "p", described.join(" · "), { class: "key" });
    if (row in data.zeroVariance) {
      add(words, "p", `One class has zero variance in ${data.zeroVariance[row]}, so that was raised to a floor.`, { class: "key" });
    }
    byId("forest-plot").append(forestPlot(row, Math.max(byId("forest-plot").clientWidth, NARROWEST_FOREST)));
    byId("forest").dataset.name = fileName("forest", allGenes[row]);
  }
  document.dispatchEvent(new Event("genechosen"));
}

// Those of one group, or without one those of all studies.
function showColumnsOf(kind) {
  Object.assign(view, { kind, sort: null, columns: kind ? columnsOf(kind) : overallColumns });
  byId("gene-table").caption.textContent = kind ? `The results within ${kind.name}, as in by_group.csv. Lower and Upper are the 95% interval.` : "";
  const heading = byId("gene-table").tHead.rows[0];
  heading.replaceChildren();
  view.columns.forEach((column, sort) => {
    add(add(heading, "th", "", { scope: "col" }), "button", column.title, { type: "button" }).onclick = () => {
      Object.assign(view, { sort, ascending: view.sort === sort ? !view.ascending : Boolean(column.ascending) });
      refresh();
    };
  });
}

function drawView() {
  drawTable();
  drawGene();
  remember();
}

function refresh() {
  findRows();
  drawView();
}

// Shows all the genes of a set, or with null those of the fit.
function chooseSet(name) {
  showSet(name);
  search.value = menu.value = "";
  refresh();
}

// The browser's history keeps the view, for going back to the page. The file may have been written anew since.
function remember() {
  const { set, sort, ascending, page } = view;
  history.replaceState({ query: search.value, filter: menu.value, set, sort, ascending, page, gene: allGenes[view.chosen] }, "");
}

function restore({ query = "", filter = "", set = null, sort = null, ascending, page = 0, gene }) {
  [search.value, menu.value] = [query, filter];
  if (menu.selectedIndex < 0) menu.value = "";
  showColumnsOf(kinds[menu.selectedOptions[0].dataset.kind]);
  showSet(geneSets.has(set) ? set : null);
  Object.assign(view, { sort, ascending });
  findRows();
  if (page * PAGE_SIZE < view.rows.length) view.page = page;
  if (view.rows.includes(rowOf.get(gene))) view.chosen = rowOf.get(gene);
  drawView();
}

search.oninput = menu.onchange = refresh;
// By itself, a browser leaves a heading half hidden where the table scrolls sideways.
byId("gene-table").onkeyup = ({ key, target }) => {
  if (key === "Tab") target.scrollIntoView({ block: "nearest", inline: "nearest" });
};
byId("all-genes").onclick = (event) => {
  chooseSet(null);
  if (isByKeyboard(event)) search.focus();
};
for (const [button, step] of [[byId("previous"), -1], [byId("next"), 1]]) {
  button.onclick = () => {
    if (button.ariaDisabled === "true") return;
    view.page += step;
    drawTable();
    button.scrollIntoView({ block: "nearest" });
    remember();
  };
}
{
  const earlier = history.state ?? {};
  restore(earlier);
  idsUnpacked.finally(() => {
    if (earlier.query) restore(earlier);
    search.disabled = false;
  });
  let width = innerWidth;
  addEventListener("resize", () => {
    if (width !== innerWidth) drawGene();
    width = innerWidth;
  });
  addEventListener("hashchange", remember);
}

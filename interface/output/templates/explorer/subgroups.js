// What the page shows of --by: each group's results, and a gene's sentences. It follows genes.js.
const by = data.by;
const kinds = by?.groups ?? [];
// The genes that only a group has come after the fitted ones, and have none of their columns.
const allGenes = [...data.gene, ...(by?.unfitted ?? [])];
const isFitted = (row) => row < data.gene.length;
const differing = new Set(by?.differs);
const callIn = (kind, row) => ({ d: -1, D: -1, u: 1, U: 1 })[kind.calls[row]] ?? 0;
const isReplicableIn = (kind, row) => "DU".includes(kind.calls[row]);
const numbersAt = (columns, row) => Object.fromEntries(Object.entries(columns).map(([name, column]) => [name, numberAt(column, row)]));

function dependenceNotes(row) {
  if (!by || !isFitted(row)) return [];
  const [q, slope] = [data.columns.q_by[row], by.slopes && numbersAt(by.slopes, row)];
  const notes = [q === null ? by.words.untested : `${by.words[differing.has(row) ? "differs" : "alike"]} (q = ${small(q)}).`];
  if (!slope || slope.lower === null) return notes;
  const [centre, low, high] = [slope.log_fold_change, slope.lower, slope.upper].map((x) => String(+x.toPrecision(2)).replaceAll("-", "−"));
  return [...notes, `${by.words.slope} ${slope.log_fold_change > 0 ? "+" : ""}${centre} (${low}, ${high}).`];
}

function groupCallNotes(row) {
  return [["up", 1], ["down", -1]].flatMap(([side, sign]) => {
    const called = kinds.filter((kind) => callIn(kind, row) === sign).map((kind) => kind.name);
    return called.length ? [`${by.words[side]} ${called.join(", ")}.`] : [];
  });
}

// In the table, this stands in place of an unfitted gene's columns.
function resultsInGroups(row) {
  const results = kinds.flatMap((kind) => {
    const own = numbersAt(kind.columns, row);
    if (own.log_fold_change === null) return [];
    return `${kind.name}: ${signed(2)(own.log_fold_change)}, q = ${small(own.q_value)}, ${callIn(kind, row) ? "called" : "not called"}`;
  });
  return `Only in ${results.join("; ")}.`;
}

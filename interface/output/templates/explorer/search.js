// From what is typed or pasted to genes, by any id that the run knows, and why any are absent. It follows subgroups.js.
const rowOf = new Map(allGenes.map((gene, row) => [gene, row]));
const reasonOf = new Map();
const otherIds = [];
const idsUnpacked = decompressed(data.ids).then(({ ofFitted, leftOut }) => {
  ofFitted.forEach((ids, row) => otherIds.push([data.gene[row], ids]));
  for (const { reason, genes, ids } of leftOut) {
    genes.forEach((gene, place) => {
      reasonOf.set(gene, reason);
      otherIds.push([gene, ids[place]]);
    });
  }
  indexes = null;
});

const annotations = data.annotations.map(([title, values]) => [title, allGenes.map((_, row) => values[row] ?? "")]);
const keyOf = (id) => id.trim().toLowerCase().replace(/^((?:ens[a-z]*|[nx][mr]_)\d+)\.\d+$/, "$1"); // without a version
const textsOf = allGenes.map((gene, row) => [gene, ...annotations.map(([, values]) => values[row])].map((text) => text.toLowerCase()));

// A compound id, such as TP53|7157, counts whole and by its parts.
const JOINT = /\/\/\/|[;|]/;
function indexOf(genesAndTexts) {
  const index = new Map();
  for (const [gene, text] of genesAndTexts) {
    for (const id of text.split("; ").flatMap((one) => (JOINT.test(one) ? [one, ...one.split(JOINT)] : one))) {
      const key = keyOf(id);
      if (!index.has(key)) index.set(key, [gene]);
      else if (index.get(key).at(-1) !== gene) index.get(key).push(gene);
    }
  }
  index.delete("");
  return index;
}

// A gene's own id goes before another's alias. The indexes are made at the first search, since they can be large.
let indexes = null;
function genesNamed(term) {
  indexes ??= [
    indexOf([...new Set([...allGenes, ...reasonOf.keys()])].map((gene) => [gene, gene])),
    indexOf([...annotations.flatMap(([, values]) => allGenes.map((gene, row) => [gene, values[row]])), ...otherIds]),
  ];
  return [...new Set(indexes.find((index) => index.has(keyOf(term)))?.get(keyOf(term)))];
}

// A list may be pasted from a sentence, or from R or Python. Quotes and brackets stay only if they are part of an id.
function termsOf(query) {
  const bare = (word) => word.replace(/^(?:c\(|['‘“([{])+|['’”)\]}.]+$/g, "");
  return query.split(/[\s,;"]+/).map((word) => (genesNamed(word).length ? word : bare(word))).filter(Boolean);
}

// The genes that each term names, and the rows that only contain the query.
function searched(query) {
  const lowerCase = query.toLowerCase();
  const containing = [...allGenes.keys()].filter((row) => textsOf[row].some((text) => text.includes(lowerCase)));
  const isPhrase = query && (containing.length || genesNamed(query).length);
  return { named: new Map((isPhrase ? [query] : termsOf(query)).map((term) => [term, genesNamed(term)])), containing };
}

const UNKNOWN = "Not found, by any id that this run knows";
function searchNotes(named, rows) {
  const [shown, notes] = [new Set(rows), new Map()];
  const note = (heading, name) => (notes.get(heading) ?? notes.set(heading, []).get(heading)).push(name);
  for (const [term, genes] of named) {
    const found = genes.filter((gene) => shown.has(rowOf.get(gene)));
    const nameOf = (gene) => (keyOf(gene) === keyOf(term) ? gene : `${term} (${gene})`);
    if (!genes.length) note(UNKNOWN, term);
    else if (found.length === 1 && nameOf(found[0]) !== found[0]) note("Found by another id", nameOf(found[0]));
    for (const gene of found.length ? [] : genes) {
      note(reasonOf.has(gene) ? `Left out, since it ${reasonOf.get(gene)}` : "Fitted, but not in this list", nameOf(gene));
    }
  }
  const sentences = [...notes].map(([heading, names]) => `${heading}: ${names.join(", ")}.`);
  const knowsOneId = !annotations.length && !otherIds.some(([, ids]) => ids);
  return notes.has(UNKNOWN) && knowsOneId ? [...sentences, "It knows only the ids of its files. With --id-map, it would also know aliases."] : sentences;
}

"""How often each warning of the audit fires on real studies, with and without a fault.

Run ``python -m benchmarks.audit DATA [--runs 40]``, or with ``--only memory`` for its peak memory.
docs/audit.md has the results.
"""

import argparse
import tracemalloc
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import crossde
from benchmarks.real_studies import read
from benchmarks.replication.trials import some_genes
from crossde.studies.alignment import shuffled_labels
from crossde.studies.evidence import summary_of
from crossde.studies.study import AnyStudy, ResultTable, Study

GENES = 3000
WARNINGS = {
    "against": "runs against",
    "no other": "agrees with no other",
    "shared": "seem to share",
    "same results": "from the same samples",
    "outlier": "(outlier)",
    "label": "(looks like the other class)",
    "reads": "(few reads)",
    "overlap": "genes in common",
    "factors": "hidden factors",
}
_WITH_STAGE = ("GSE11237", "GSE12225", "GSE16125", "GSE24549", "GSE24550", "TCGA_READ")
Draw = Callable[[np.random.Generator], list]


@cache
def collection(data: Path, name: str) -> list:
    if name == "stage":
        files = [data / "colorectal_arrays" / f"{one}.csv.gz" for one in _WITH_STAGE]
        return some_genes(crossde.read_studies(files, "spread", "III-IV"), GENES)[0]
    return some_genes(read(data, name), GENES)[0]


@cache
def yeast(data: Path) -> Study:
    """The good replicates."""
    sheet = pd.read_csv(data / "yeast" / "snf2.samples.csv", index_col="sample").query("bad_replicate == 'no'")
    counts = pd.read_csv(data / "yeast" / "snf2.csv.gz", index_col=0)[sheet.index].iloc[::2]
    return crossde.read_studies({"a": counts, "b": counts}, "strain", "Snf2", samples=sheet[["strain"]])[0]


def disjoint(study: Study, generator: np.random.Generator, sizes: tuple[int, int] = (2, 6)) -> list[Study]:
    """Two to four small studies, as far as the samples last."""
    classes = [generator.permutation(study.is_case.index[study.is_case == side]) for side in (False, True)]
    size = generator.integers(sizes[0], sizes[1] + 1)
    count = min(generator.integers(2, 5), min(map(len, classes)) // size)
    parts = [np.concatenate([members[n * size :][:size] for members in classes]) for n in range(count)]
    return [replace(study, name=f"part{n}", expression=study.expression[part]) for n, part in enumerate(parts)]


def shuffled(studies: list[Study], generator: np.random.Generator) -> list[Study]:
    return [replace(study, is_case=shuffled_labels(study, generator)) for study in studies]


def as_table(study: Study) -> ResultTable:
    estimate, se, z, degrees, *_ = summary_of(study).evidence_of(study.expression.index)
    genes = pd.DataFrame({"estimate": estimate, "se": se, "z": z}, study.expression.index).dropna()
    return ResultTable(name=f"{study.name}_table", genes=genes, degrees=float(np.nanmedian(degrees)))


def flipped(study: AnyStudy) -> AnyStudy:
    if isinstance(study, Study):
        return replace(study, is_case=~study.is_case)
    return replace(study, genes=study.genes.assign(estimate=-study.genes["estimate"], z=-study.genes["z"]))


def with_copy(studies: list[Study], generator: np.random.Generator, by_gene: bool) -> list[Study]:
    """A sample of the first study replaces one of its class in the second, which is then put on another scale."""
    first, second, *rest = studies
    values = second.expression.copy()
    sample = generator.choice(first.is_case.index[first.is_case])
    values[second.is_case.idxmax()] = first.expression[sample]
    if by_gene:
        values += generator.normal(size=(len(values), 1))
        values += 0.2 * values.std(axis=1).to_numpy()[:, None] * generator.normal(size=values.shape)
    return [first, replace(second, expression=1.3 * values + 2, library_sizes=None), *rest]


def with_wrong_label(studies: list[Study]) -> list[Study]:
    first, *rest = studies
    return [replace(first, is_case=first.is_case ^ (np.arange(len(first.is_case)) == 0)), *rest]


def trials(data: Path) -> Iterator[tuple[str, Draw]]:
    real = partial(collection, data)

    def one_changed(name: str, change: Callable, generator: np.random.Generator) -> list:
        chosen = generator.integers(len(real(name)))
        return [change(study) if n == chosen else study for n, study in enumerate(real(name))]

    def unrelated(generator: np.random.Generator) -> list:
        pools = [real(name) for name in ("psoriasis_tables", "obesity_tables")]
        first, second = (pool[generator.integers(len(pool))] for pool in pools)
        return [first, flipped(second) if generator.random() < 0.5 else second]

    for name in ("stage", "bladder", "colorectal", "glioma"):
        yield f"{name}, shuffled", lambda g, name=name: shuffled(real(name), g)
    for name in ("stage", "bladder", "colorectal"):
        yield f"{name}, shuffled, as tables", lambda g, name=name: list(map(as_table, shuffled(real(name), g)))
    yield "bladder, shuffled, with hidden factors", lambda g: shuffled(real("bladder")[1:], g)
    yield "bladder, all but one shuffled", lambda g: [real("bladder")[0], *shuffled(real("bladder")[1:], g)]
    yield "yeast, disjoint", lambda g: disjoint(yeast(data), g)
    yield "yeast, disjoint, shuffled", lambda g: shuffled(disjoint(yeast(data), g), g)
    yield "yeast, disjoint, as tables", lambda g: list(map(as_table, disjoint(yeast(data), g)))
    yield "blaveri, disjoint", lambda g: disjoint(real("bladder")[0], g, (3, 12))
    yield "psoriasis and obesity tables", unrelated
    yield "bladder, one shuffled", lambda g: one_changed("bladder", lambda study: shuffled([study], g)[0], g)
    for name in ("bladder", "psoriasis_tables", "obesity_tables"):
        yield f"FAULT {name}, one flipped", partial(one_changed, name, flipped)
    yield "FAULT yeast, one flipped", lambda g: [flipped((parts := disjoint(yeast(data), g))[0]), *parts[1:]]
    yield "FAULT yeast, a wrong label", lambda g: with_wrong_label(disjoint(yeast(data), g, (4, 6)))
    yield "FAULT yeast, with its own table", lambda g: [*(parts := disjoint(yeast(data), g)), as_table(parts[0])]
    yield "FAULT yeast, a rescaled copy", lambda g: with_copy(disjoint(yeast(data), g), g, False)
    yield "FAULT yeast, a renormalised copy", lambda g: with_copy(disjoint(yeast(data), g), g, True)
    yield "FAULT blaveri, a renormalised copy", lambda g: with_copy(disjoint(real("bladder")[0], g, (6, 12)), g, True)


def fired(studies: list[AnyStudy], hidden_factors: int) -> list[str]:
    said = " ".join(crossde.check(studies, hidden_factors=hidden_factors).warnings)
    return [kind for kind, words in WARNINGS.items() if words in said]


def peak_memory(samples: int, genes: int = 500) -> int:
    """The most bytes that the audit holds at once, for two studies of that many samples, with one in both."""
    generator, is_case = np.random.default_rng(0), pd.Series(np.arange(samples) % 2 == 0)
    values = generator.normal(size=(2, genes, samples)) + generator.normal(8, 1, (genes, 1))
    values[1, :, 0] = values[0, :, 0]
    studies = [Study(name, pd.DataFrame(own), is_case) for name, own in zip("ab", values, strict=True)]
    tracemalloc.start()
    try:
        crossde.check(studies)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=int, default=40, help="for each trial without a fault; a third as many with one")
    parser.add_argument("--only", default="", help="words in the names of the trials to run")
    given = parser.parse_args()
    for name, draw in trials(given.data):
        if given.only in name:
            runs = given.runs // 3 if name.startswith("FAULT") else given.runs
            factors = 2 if "hidden factors" in name else 0
            counts = Counter(kind for run in range(runs) for kind in fired(draw(np.random.default_rng(run)), factors))
            print(f"{name}, of {runs} runs: {dict(counts)}", flush=True)
    for name in ("stage", "bladder", "colorectal", "glioma", "psoriasis_tables", "obesity_tables"):
        if given.only in f"{name}, as published":
            found = crossde.check(collection(given.data, name))
            print(f"{name}, as published:", [text[:100] for text in found.warnings])
    if given.only in "memory":
        peak_memory(10)  # so that imports do not count
        few, many = peak_memory(400), peak_memory(4000)
        print(f"memory: {few / 1e6:.0f} MB for 400 samples, {many / 1e6:.0f} MB for 4,000; {many / few:.1f} times")


if __name__ == "__main__":
    main()

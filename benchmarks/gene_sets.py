"""The gene sets' tables of docs/validation.md, and their cost.

    python -m benchmarks.gene_sets [PART ...] --data DATA [--collections NAME ...] [--runs N]

limma's camera and cameraPR are run if R has it. Run nothing else beside the part "cost".
"""

import argparse
import subprocess
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

import crossde
from benchmarks import real_studies
from benchmarks.planted.methods import ALPHA, rscript_with
from benchmarks.xde_runs import fit_command, write_studies
from crossde.models.frequentist.genes import pooled_test
from crossde.models.frequentist.genes.set_test import set_test
from crossde.studies.alignment import align, shuffled_labels
from crossde.studies.evidence import for_pooled_test, summary_of
from crossde.studies.matching.set_matching import matched_sets

FILES = {"hallmarks": "h.all.v7.0.symbols.gmt.gz", "Reactome": "ReactomePathways.gmt.gz"}
PARTS = ("shuffled", "planted", "true labels", "cost")
PLANTED_SETS, PLANTED_SHARE, PLANTED_EFFECT = {"hallmarks": 5, "Reactome": 15}, 0.5, 0.4


def trial(studies: list, genes: pd.Index, members: sparse.csr_array, sets: int, seed: int) -> tuple[list, np.ndarray]:
    """Shuffled labels, and half of the genes of some sets moved one way. It also says which sets have such a gene."""
    generator, effect = np.random.default_rng([sets, seed]), pd.Series(0.0, genes)
    for chosen in generator.choice(members.shape[0], sets, replace=False):
        own = members[[chosen]].indices
        effect.iloc[own[generator.random(len(own)) < PLANTED_SHARE]] = generator.choice([-1, 1]) * PLANTED_EFFECT
    changed = []
    for study in studies:
        values, is_case = study.expression, shuffled_labels(study, generator)[study.is_case.index]
        shift = effect.reindex(values.index, fill_value=0) * values.std(axis=1).fillna(0)
        shift *= generator.uniform(0.6, 1.4, len(shift))
        changed.append(replace(study, expression=values + np.outer(shift, is_case), is_case=is_case))
    return changed, members @ (effect.to_numpy() != 0) > 0


def of_genes(studies: list, genes: pd.Index) -> pooled_test.PooledTest:
    with mock.patch.object(pooled_test, "SHUFFLES", 2):  # the sets need none of the genes' q-values
        return pooled_test.pooled_test(
            [for_pooled_test(study, summary_of(study).evidence_of(genes), genes) for study in studies],
            0,
            np.random.default_rng(0),
        )


def ours(genes: pooled_test.PooledTest, members: sparse.csr_array, seed: int) -> np.ndarray:
    test = set_test(members, genes, np.random.default_rng(seed))
    return test.q <= max(ALPHA, test.least_q)


def in_r(members: sparse.csr_array, suffix: str, inputs: list[np.ndarray]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        lines = (" ".join(map(str, own + 1)) for own in np.split(members.indices, members.indptr[1:-1]))
        Path(folder, "sets.txt").write_text("\n".join(lines) + "\n")
        for number, numbers in enumerate(inputs):
            numbers.astype(float).tofile(Path(folder, f"{number}.{suffix}"))
        subprocess.run([rscript_with("limma"), Path(__file__).with_suffix(".R"), folder], check=True)
        return np.array([np.fromfile(Path(folder, f"{number}.result")) for number in range(len(inputs))])


def camera_with_stouffer(runs: list[list], genes: pd.Index, members: sparse.csr_array) -> np.ndarray:
    """camera takes no missing values, so those become the gene's mean."""
    inputs = []
    for study in (study for studies in runs for study in studies):
        values = study.expression.where(study.expression.notna(), study.expression.mean(axis=1), axis=0).reindex(genes)
        inputs.append(np.concatenate([values.shape, study.is_case, values.to_numpy().ravel()]))
    z = in_r(members, "values", inputs).reshape(len(runs), len(runs[0]), -1)
    weight = np.array([[study.is_case.sum() * (~study.is_case).mean()] for study in runs[0]]) * ~np.isnan(z)
    return np.nansum(np.sqrt(weight) * z, axis=1) / np.sqrt(weight.sum(axis=1).clip(1e-9))


def step_up(z: np.ndarray) -> np.ndarray:
    return stats.false_discovery_control(2 * special.ndtr(-np.abs(z)), axis=1) <= ALPHA


def error_rates(data: Path, name: str, is_planted: bool, runs: int) -> None:
    studies = real_studies.read(data, name)
    aligned, shuffled = align(studies, crossde.Settings()), []
    for collection, file in FILES.items():
        members = matched_sets(data / "genesets" / file, aligned).members
        if is_planted or not shuffled:  # both collections can share the shuffles
            sets = PLANTED_SETS[collection] * is_planted
            shuffled, has_effect = zip(
                *(trial(studies, aligned.genes, members, sets, seed) for seed in range(runs)), strict=True
            )
            tests = [of_genes(own, aligned.genes) for own in shuffled]
        lists = {"crossde": np.array([ours(test, members, seed) for seed, test in enumerate(tests)])}
        as_tables = (test._replace(scores=[None] * len(studies)) for test in tests[:30])
        if not is_planted:
            lists["as tables"] = np.array([ours(test, members, 0) for test in as_tables])
        if rscript_with("limma"):
            lists["cameraPR"] = step_up(in_r(members, "z", [test.z for test in tests[:30]]))
            if is_planted:
                lists["camera, Stouffer"] = step_up(camera_with_stouffer(list(shuffled), aligned.genes, members))
        for method, called in lists.items():
            count = called.sum(axis=1)
            found = f"{np.count_nonzero(count)} of {len(count)} runs call a set; median {np.median(count):.0f}"
            if is_planted:
                right = np.sum(called & has_effect[: len(called)], axis=1)
                wrong = 100 * (count - right) / count.clip(1)
                found = f"{wrong.mean():.1f} ± {stats.sem(wrong):.1f}% / {right.mean():.1f}"
            print(f"| {name} | {collection} | {method} | {found} |", flush=True)


def true_labels(data: Path, name: str) -> None:
    for collection, file in FILES.items():
        sets = crossde.fit(real_studies.read(data, name), quick=True, gene_sets=data / "genesets" / file).gene_sets
        first = ", ".join(f"{gene_set} ({z:+.1f})" for gene_set, z in sets["z"].head(3).items())
        print(f"| {name} | {collection} | {sets['called'].sum()} called, {sets['replicable'].sum()} hold | {first} |")


def cost() -> None:
    """15,000 sets of 10 to 500 genes, in five studies of 20,000."""
    generator, (studies, effect) = np.random.default_rng(0), crossde.simulate_studies(20_000, 5, 20)
    with tempfile.TemporaryDirectory() as scratch:
        folder, gmt = Path(scratch, "studies"), Path(scratch, "sets.gmt")
        sizes = np.exp(generator.uniform(np.log(10), np.log(500), 15_000)).astype(int)
        sets = ("\t".join(effect.index.to_numpy()[generator.integers(len(effect), size=size)]) for size in sizes)
        gmt.write_text("".join(f"set{number}\t\t{genes}\n" for number, genes in enumerate(sets)))
        write_studies(studies, folder)
        for flags in ([], ["--gene-sets", gmt]) * 2:
            run = fit_command(folder, Path(scratch), "--quick", *flags)
            print(f"{'With' if flags else 'Without'} sets: {run['whole']:.1f} s, {run['gigabytes']:.2f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--collections", nargs="+", default=["bladder", "colorectal", "hypoxia"])
    parser.add_argument("--runs", type=int, help="100 with shuffled labels, and 20 with planted effects")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in given.parts or PARTS:
        print(f"\n{part}")
        if part == "cost":
            cost()
        for name in given.collections * (part != "cost"):
            if part == "true labels":
                true_labels(given.data, name)
            else:
                error_rates(given.data, name, part == "planted", given.runs or (20 if part == "planted" else 100))


if __name__ == "__main__":
    main()

"""The figures of docs/designs.md that compare counts and linear models with edgeR and limma.

python -m benchmarks.limma_peer agreement --data DATA    # TMM factors, moderated t, and fits from counts and tables
python -m benchmarks.limma_peer speed                    # 60,000 genes × 1,000 samples
"""

import argparse
import multiprocessing
import resource
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import crossde

# Each collection's case, and its design as the keywords of read_studies.
COLLECTIONS: dict[str, tuple[str, dict]] = {
    "airway": ("treated", {"pair": "cell_line"}),
    "pasilla": ("treated", {"covariates": "library_type"}),
    "sex_batch": ("female", {"covariates": "batch"}),
    "colorectal": ("tumour", {"pair": "patient_inferred"}),
}
_GENES, _SAMPLES = 60_000, 1000
_PEER_GENES, _PEER_GENES_IN_PAIRS = 6000, 200  # limma's time is in proportion, and hours for all genes in pairs


class Peer(NamedTuple):
    table: pd.DataFrame  # topTable's
    library_sizes: np.ndarray  # the effective ones
    seconds: float


def limma(values: pd.DataFrame, is_case: pd.Series, covariates: pd.DataFrame, are_counts: bool) -> Peer:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.asarray(values, float).T.tofile(folder / "values")
        covariates.assign(is_case=is_case.astype(int)).loc[values.columns].to_csv(folder / "design.csv", index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder, str(are_counts)], check=True)
        table, numbers = pd.read_csv(folder / "table.csv", index_col=0), np.fromfile(folder / "numbers")
    return Peer(table.set_axis(values.index[table.index - 1]), numbers[1:], numbers[0])


def beside_limma(data: Path, name: str) -> list[tuple[crossde.Study, Peer]]:
    (case, design), found = COLLECTIONS[name], []
    files = sorted((data / name).glob("*.csv.gz"))
    studies = crossde.read_studies(files, "group", case, samples=data / name / "samples.csv", **design)
    for file, study in zip(files, studies, strict=True):
        values = pd.read_csv(file, index_col=0, keep_default_na=False, na_values="NA")
        columns = pd.concat([pd.DataFrame(index=values.columns), study.covariates, study.pair], axis=1)
        found.append((study, limma(values, study.is_case, columns, study.library_sizes is not None)))
    return found


def gaps(study: crossde.Study, peer: Peer) -> dict[str, float]:
    t = crossde.classical.linear_models([study]).set_index("gene")["t"]
    found = {
        "genes in one only": len(t.index.symmetric_difference(peer.table.index)),
        "r of t": t.corr(peer.table["t"]),
    }
    if study.library_sizes is not None:
        found["TMM"] = np.abs(study.library_sizes / peer.library_sizes - 1).max()
    return found


def agreement(data: Path) -> None:
    pairs = {name: beside_limma(data, name) for name in COLLECTIONS}
    print(
        pd.DataFrame({study.name: gaps(study, peer) for each in pairs.values() for study, peer in each}).T.to_string()
    )
    studies = [study for study, _ in pairs["colorectal"]]
    tables = crossde.read_studies({study.name: peer.table for study, peer in pairs["colorectal"]})
    fits = [crossde.fit(given, quick=True) for given in (studies, tables)]
    print(f"z from counts and from tables: r = {fits[0].genes['z'].corr(fits[1].genes['z']):.4f}")
    weights = [np.sqrt(len(study.is_case) * study.is_case.var(ddof=0)) for study in studies]
    z = pd.concat([weight * table.genes["z"] for weight, table in zip(weights, tables, strict=True)], axis=1).sum(
        axis=1
    )
    for name, fit in zip(("counts", "tables"), fits, strict=True):
        called = fit.genes["z"][fit.genes["called"]]
        opposed = (called * z[called.index] < 0).sum()
        print(f"{name}: {(called > 0).sum()} up, {(called < 0).sum()} down, {opposed} against Stouffer. {fit.verdict}")


def _large_study(is_paired: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    generator, samples = np.random.default_rng(0), pd.Index([f"s{number}" for number in range(_SAMPLES)])
    counts = np.empty((_GENES, _SAMPLES), np.int32)
    for block in np.split(counts, 60):
        block[:] = generator.poisson(generator.gamma(8, np.exp(generator.normal(3.5, 1, (len(block), 1))), block.shape))
    columns = {f"x{number}": generator.normal(size=_SAMPLES) for number in range(5)}
    sheet = pd.DataFrame(
        {"donor": [f"d{number // 2}" for number in range(_SAMPLES)]} if is_paired else columns, samples
    )
    return pd.DataFrame(counts, [f"g{number}" for number in range(_GENES)], samples), sheet


def _our_seconds_and_gigabytes(is_paired: bool) -> tuple[float, float]:
    counts, sheet = _large_study(is_paired)
    design = {"pair": "donor"} if is_paired else {"covariates": list(sheet)}
    began = time.perf_counter()
    studies = crossde.read_studies(counts, "group", 1, samples=sheet.assign(group=np.arange(_SAMPLES) % 2), **design)
    crossde.classical.linear_models(studies)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def speed() -> None:
    for is_paired in (False, True):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, gigabytes = pool.submit(_our_seconds_and_gigabytes, is_paired).result()
        counts, sheet = _large_study(is_paired)
        genes = _PEER_GENES_IN_PAIRS if is_paired else _PEER_GENES
        peer = limma(counts[:genes], pd.Series(np.arange(_SAMPLES) % 2, sheet.index), sheet, are_counts=True)
        print(
            f"{'500 pairs' if is_paired else 'five covariates'}: {seconds:.1f} s and {gigabytes:.1f} GB; "
            f"limma-voom {peer.seconds:.1f} s for {genes:,} genes; "
            f"ratio {seconds / (peer.seconds * _GENES / genes):.4f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=["agreement", "speed"])
    parser.add_argument("--data", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    speed() if given.measure == "speed" else agreement(given.data)

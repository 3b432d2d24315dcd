"""The planted-effects tables of docs/validation.md.

    python -m benchmarks.planted --data DATA [--collections NAME ...] [--designs NAME ...] [--runs FILE]

DATA holds a folder for each collection. limma and mashr are run if R has them; RSCRIPT_MASHR names another R for mashr.
--ranking adds the fits that explain the posterior's ranking, on the first collection.
"""

import argparse
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

from benchmarks.planted import methods
from benchmarks.planted.planting import DESIGNS, KINDS, LABELS, Planting
from benchmarks.planted.scoring import measure, summary


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--collections", nargs="+", choices=list(LABELS), default=["bladder", "colorectal"])
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--shuffles", type=int, default=30)
    parser.add_argument("--ranking", action="store_true")
    parser.add_argument("--runs", type=Path, help="a CSV file for the counts of every run")
    given = parser.parse_args()
    for package in ("limma", "mashr"):
        if not methods.rscript_with(package):
            print(f"R has no {package}, so it is left out.")
    tasks = [
        (
            Planting(given.data, name, design),
            kind,
            given.shuffles,
            given.ranking and (name, design, kind) == (given.collections[0], "all studies", "sparse"),
        )
        for design, name, kind in itertools.product(given.designs, given.collections, given.kinds)
        if design != "all genes" or (name, kind) == (given.collections[0], "null")
    ]
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers fill the cores
    finished = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for table in pool.map(measure, *zip(*tasks, strict=True)):
            finished.append(table)
            if given.runs:
                pd.concat(finished).to_csv(given.runs, index=False)
    for (design, name), runs in pd.concat(finished).groupby(["design", "collection"], sort=False):
        print(f"\n{name}, {design}\n{summary(runs).to_string()}")


if __name__ == "__main__":
    main()

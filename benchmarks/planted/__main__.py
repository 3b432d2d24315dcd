"""The planted-effects tables of docs/validation.md.

    python -m benchmarks.planted --data DATA [--collections NAME ...] [--designs NAME ...] [--methods NAME ...]

DATA holds a folder for each collection. limma and mashr are run if R has them; RSCRIPT_MASHR names another R for mashr.
The method "ranking" stands for the fits that explain the posterior's ranking, on bladder.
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
from benchmarks.planted.thinning import COUNT_DESIGNS, Thinning
from benchmarks.planted.yeast import YEAST_DESIGNS, YEAST_KINDS, Yeast

ALL_DESIGNS, ALL_KINDS = DESIGNS + COUNT_DESIGNS + YEAST_DESIGNS, (*KINDS, "real")
METHODS = [*methods.VARIANTS, "s_value", *methods.EFFECT_MODELS, "mashr", "ranking"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--collections", nargs="+", choices=list(LABELS), default=["bladder", "colorectal"])
    parser.add_argument("--designs", nargs="+", choices=ALL_DESIGNS, default=ALL_DESIGNS)
    parser.add_argument("--kinds", nargs="+", choices=ALL_KINDS, default=ALL_KINDS)
    parser.add_argument("--shuffles", type=int, default=30)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--runs", type=Path, help="a CSV file for the counts of every run")
    given = parser.parse_args()
    for package in ("limma", "edgeR", "mashr"):
        if not methods.rscript_with(package):
            print(f"R has no {package}, so it is left out.")
    tasks = [
        (
            (Thinning if design in COUNT_DESIGNS else Planting)(given.data, name, design),
            kind,
            given.shuffles,
            given.methods,
        )
        for design, name, kind in itertools.product(given.designs, given.collections, given.kinds)
        if design not in YEAST_DESIGNS
        and kind in KINDS
        and (design != "all genes" or (name, kind) == (given.collections[0], "null"))
        and (design not in COUNT_DESIGNS or name == "colorectal")
    ]
    tasks += [
        (Yeast(given.data, "yeast", design), kind, given.shuffles, given.methods)
        for design, kind in itertools.product(given.designs, given.kinds)
        if design in YEAST_DESIGNS and kind in YEAST_KINDS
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

"""Time and memory of reading 600,000 × 200 against 60,000 × 200, each in a process of its own.

With the arguments ``cells [csr] [csc] [dense]``: the peak memory of ``crossde check`` on 200,000 cells × 30,000 genes.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd

SAMPLES = 200
CELLS, GENES, DONORS = 200_000, 30_000, 20
STORED = 0.05  # the share of counts that are not 0
PROGRAM = """
import resource, sys, time
from crossde import read_studies
def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
before, began = peak(), time.perf_counter()
read_studies(sys.argv[1], "tissue", "tumour")
print(time.perf_counter() - began, peak() - before)
"""
CHECK = """
import atexit, pathlib, re
from crossde.cli import app
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]))
app()
"""


def measure(genes: int) -> np.ndarray:
    """Seconds, and gigabytes beyond those of the imports."""
    values = np.random.default_rng(0).normal(8, 2, (1000, SAMPLES))
    rows = [",".join(f"{value:.3f}" for value in row) for row in values]
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "x.csv").open("w") as file:
            file.write(",".join(["gene", *(f"s{n}" for n in range(SAMPLES))]) + "\n")
            file.writelines(f"g{n},{rows[n % len(rows)]}\n" for n in range(genes))
        labels = "".join(f"s{n},{'tumour' if n % 2 else 'normal'}\n" for n in range(SAMPLES))
        Path(folder, "x.samples.csv").write_text("sample,tissue\n" + labels)
        return np.array(subprocess.check_output([sys.executable, "-c", PROGRAM, folder]).split(), float)


def write_cells(path: Path, form: str) -> None:
    """Block by block, since the matrix does not fit in memory. The blocks repeat, which reading cannot exploit."""
    generator, donor = np.random.default_rng(0), np.arange(CELLS) % DONORS
    obs = pd.DataFrame({"donor": donor, "tissue": np.where(donor % 2, "tumour", "normal")}, map(str, range(CELLS)))
    anndata.AnnData(obs=obs, var=pd.DataFrame(index=[f"g{n}" for n in range(GENES)])).write_h5ad(path)
    lines, width = (GENES, CELLS) if form == "csc" else (CELLS, GENES)
    block = ((generator.random((125, width)) < STORED) * generator.integers(1, 5, (125, width))).astype(np.float32)
    repeats, (rows, columns) = lines // len(block), block.nonzero()
    with h5py.File(path, "r+") as file:
        if form == "dense":
            matrix = file.create_dataset("X", (CELLS, GENES), np.float32, chunks=block.shape, compression="lzf")
            matrix[: len(block)] = block
            mask, chunk = matrix.id.read_direct_chunk((0, 0))
            for number in range(1, repeats):
                matrix.id.write_direct_chunk((number * len(block), 0), chunk, mask)
            return
        group = file.create_group("X")
        group.attrs.update({"encoding-type": f"{form}_matrix", "encoding-version": "0.1.0", "shape": (CELLS, GENES)})
        group["indptr"] = np.append(0, np.tile(np.bincount(rows), repeats).cumsum())
        for name, part in (("data", block[rows, columns]), ("indices", columns.astype(np.int32))):
            stored = group.create_dataset(name, (repeats * len(part),), part.dtype)
            for number in range(repeats):
                stored[number * len(part) : (number + 1) * len(part)] = part


def measure_cells(form: str) -> float:
    """Gigabytes at the peak of the whole command, which reads the file as two studies. It needs Linux."""
    with tempfile.TemporaryDirectory() as folder:
        write_cells(Path(folder, "north.h5ad"), form)
        Path(folder, "south.h5ad").hardlink_to(Path(folder, "north.h5ad"))
        arguments = ["check", folder, "--label", "tissue", "--case", "tumour", "--unit", "donor"]
        return int(subprocess.check_output([sys.executable, "-c", CHECK, *arguments]).split()[-1]) * 1024 / 1e9


if __name__ == "__main__" and sys.argv[1:2] == ["cells"]:
    for form in sys.argv[2:] or ("csr", "csc", "dense"):
        print(f"{form}: {measure_cells(form):.2f} GB (target 4)", flush=True)
elif __name__ == "__main__":
    small, large = measure(60_000), measure(600_000)
    for name, index in (("seconds", 0), ("GB", 1)):
        print(f"{small[index]:.2f} and {large[index]:.2f} {name}: {large[index] / small[index]:.1f} x (target 12)")

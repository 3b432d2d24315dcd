"""Time and memory of reading 600,000 × 200 against 60,000 × 200, each in a process of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SAMPLES = 200
PROGRAM = """
import resource, sys, time
from crossde import read_studies
def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
before, began = peak(), time.perf_counter()
read_studies(sys.argv[1], "tissue", "tumour")
print(time.perf_counter() - began, peak() - before)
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


if __name__ == "__main__":
    small, large = measure(60_000), measure(600_000)
    for name, index in (("seconds", 0), ("GB", 1)):
        print(f"{small[index]:.2f} and {large[index]:.2f} {name}: {large[index] / small[index]:.1f} x (target 12)")

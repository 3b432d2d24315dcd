"""The classifiers against R's sda and sparseLDA and scikit-learn's LDA, at 200 samples × 22,283 genes.

    python benchmarks/discriminant_speed.py [METHOD ...]

Each method runs in a process of its own, so that its first call includes compilation.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

SAMPLES, GENES, CLASSES, LOADINGS = 200, 22_283, 3, 20
# The peer, its call in R, and how many times faster ours should be.
METHODS = {
    "ShrinkageLDA": ("sda", "sda::sda(x, y, verbose = FALSE)", 10),
    "FisherLDA": ("scikit-learn", None, 10),
    "SparseLDA": ("sparseLDA", f"sparseLDA::sda(sparseLDA::normalize(x)$Xc, y, lambda = 1e-6, stop = -{LOADINGS})", 3),
}


def simulated() -> tuple[np.ndarray, np.ndarray]:
    generator, y = np.random.default_rng(0), np.arange(SAMPLES) % CLASSES
    shared_factors = generator.standard_normal((SAMPLES, 10)) @ generator.normal(0, 0.2, (10, GENES))
    means = generator.normal(0, 0.5, (CLASSES, GENES)) * (np.arange(GENES) < 300)
    return generator.standard_normal((SAMPLES, GENES)) + shared_factors + means[y], y


def seconds(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def time_ours(name: str) -> dict[str, float]:
    from crossde import discriminant

    x, y = simulated()
    model = getattr(discriminant, name)()
    first, later = seconds(lambda: model.fit(x, y), 1), seconds(lambda: model.fit(x, y), 7)
    return {"first": first, "later": later, "fewer": seconds(lambda: model.fit(x[3:], y[3:]), 1)}


def time_peer(call: str | None) -> float:
    x, y = simulated()
    if call is None:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        return seconds(lambda: LinearDiscriminantAnalysis().fit(x, y), 3)
    with tempfile.TemporaryDirectory() as scratch:
        x.tofile(Path(scratch, "x"))
        script = (
            f"x <- matrix(readBin('x', 'double', {x.size}), {SAMPLES}, byrow = TRUE); set.seed(1); "
            f"colnames(x) <- paste0('g', 1:{GENES}); y <- factor((seq_len({SAMPLES}) - 1) %% {CLASSES}); "
            f"cat('\\n', median(replicate({1 if 'sparseLDA' in call else 3}, system.time({call})[['elapsed']])))"
        )
        done = subprocess.run(["Rscript", "-e", script], cwd=scratch, check=True, capture_output=True)
    return float(done.stdout.split()[-1])


def main(names: list[str]) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    print("| Method | First call | Later | Three samples fewer | Peer | Peer / later (target) |\n" + "|---" * 6 + "|")
    for name in names or METHODS:
        peer, call, target = METHODS[name]
        alone = [sys.executable, __file__, "--alone", name]
        child = subprocess.run(alone, env=environment, check=True, capture_output=True)
        ours, theirs = json.loads(child.stdout), time_peer(call)
        times = " | ".join(f"{value:.3f} s" for value in ours.values())
        print(f"| {name} | {times} | {peer}, {theirs:.2f} s | {theirs / ours['later']:.1f} (≥ {target}) |", flush=True)


if __name__ == "__main__":
    print(json.dumps(time_ours(sys.argv[2]))) if sys.argv[1:2] == ["--alone"] else main(sys.argv[1:])

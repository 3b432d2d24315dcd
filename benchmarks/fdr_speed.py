"""The fdr methods against R's locfdr, fdrtool and p.adjust, as ratios measured in one run.

    python benchmarks/fdr_speed.py

Each method runs in a process of its own, so that its first call and its peak memory are its own.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

MILLION, REPEATS = 1_000_000, 5
# Our call, R's call, and how many times faster ours should be.
METHODS = {
    "local fdr": ("local_fdr", "locfdr::locfdr(x, plot = 0)", 3),
    "Grenander": ("grenander_fdr", "fdrtool::fdrtool(x, plot = FALSE, verbose = FALSE)", 5),
    "BH": ("adjust", "p.adjust(x, 'BH')", 1),
    "Bayesian": ("bayes_fdr", None, None),
}


def values_for(function: str, tests: int) -> np.ndarray:
    from crossde import fdr

    generator = np.random.default_rng(0)
    z = generator.standard_normal(tests) + 3 * (generator.random(tests) < 0.05)
    return fdr.z_to_p(z) if function == "adjust" else z


def time_ours(function: str) -> dict[str, float]:
    from crossde import fdr

    def seconds(tests: int, repeats: int) -> float:
        values, times = values_for(function, tests), []
        for _ in range(repeats):
            began = time.perf_counter()
            getattr(fdr, function)(values)
            times.append(time.perf_counter() - began)
        return float(np.median(times))

    warnings.simplefilter("ignore")
    repeats = 1 if function == "bayes_fdr" else REPEATS
    timings = {"first": seconds(MILLION, 1), "later": seconds(MILLION, repeats), "new length": seconds(MILLION + 1, 1)}
    timings["ten million"] = seconds(10 * MILLION, repeats)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return timings | {"gigabytes": peak / 1e9}


def time_r(function: str, call: str) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        values_for(function, MILLION).tofile(Path(scratch, "x"))
        script = f"x <- readBin('x', 'double', {MILLION}); cat(median(replicate(3, system.time({call})[['elapsed']])))"
        return float(subprocess.run(["Rscript", "-e", script], cwd=scratch, check=True, capture_output=True).stdout)


def main() -> None:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    print("| Method | First call | Later | New length | R | R / ours (target) | 10 million / 1 million | Peak memory |")
    print("|---|---|---|---|---|---|---|---|")
    for name, (function, r_call, target) in METHODS.items():
        child = subprocess.run([sys.executable, __file__, function], env=environment, check=True, capture_output=True)
        ours, against = json.loads(child.stdout), "– | –"
        if r_call:
            r = time_r(function, r_call)
            against = f"{r:.3f} s | {r / ours['later']:.1f} ({target})"
        times = " | ".join(f"{ours[key]:.3f} s" for key in ("first", "later", "new length"))
        print(
            f"| {name} | {times} | {against} | {ours['ten million'] / ours['later']:.1f} | {ours['gigabytes']:.2f} GB |"
        )


if __name__ == "__main__":
    print(json.dumps(time_ours(sys.argv[1]))) if len(sys.argv) > 1 else main()

"""The shipped models of the effects: their LOO beside XDE's, and the cost of a whole call with an empty cache.

    python -m benchmarks.own_models [loo] [speed] [scaling] --data DATA [--before FOLDER]

FOLDER holds the crossde whose default fit is the yardstick. Their error rates are in benchmarks.planted.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import crossde
from benchmarks.planted.methods import EFFECT_MODELS
from benchmarks.real_studies import read
from benchmarks.xde_runs import BLADDER_LABELS, write_studies
from crossde.inference.diagnostics import import_arviz

_CALL = """
import crossde
if __name__ == "__main__":
    studies = crossde.read_studies({folder!r}, {label!r}, {case!r})
    fit = crossde.fit(studies, {model}, quick={quick}, out={out!r}, progress=False)
    print(fit.draws, fit.converged)
"""


def loo(data: Path, _: Path | None) -> Iterator[str]:
    """Of quick fits, whose draws are Laplace's. Each is given less XDE's, with the error of that difference."""
    for name in ("bladder", "glioma"):
        studies, pointwise = read(data, name), {}
        for model in ("shared", *EFFECT_MODELS):
            fit = crossde.fit(studies, getattr(crossde.models, model, model), quick=True, progress=False)
            found = import_arviz().loo(fit.to_arviz(log_likelihood=True, draws=100), pointwise=True)
            pointwise[model] = np.asarray(found.elpd_i if hasattr(found, "elpd_i") else found.loo_i)
            gain = pointwise[model] - pointwise["shared"]
            yield (
                f"{name}, {model}: {gain.sum():+,.0f} ± {gain.std() * len(gain) ** 0.5:,.0f}; largest k "
                f"{float(found.pareto_k.max()):.2f}; converged {fit.converged}"
            )


def _whole_call(folder: Path, model: str | None, quick: bool, package: Path | None = None) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as scratch:
        function, labels = model and f"crossde.models.{model}", BLADDER_LABELS[1::2]
        code = _CALL.format(
            folder=str(folder), label=labels[0], case=labels[1], model=function, quick=quick, out=scratch
        )
        variables = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
        variables |= {"PYTHONPATH": str(package)} if package else {}
        began = time.monotonic()
        child = subprocess.Popen([sys.executable, "-W", "ignore", "-c", code], env=variables, stdout=subprocess.PIPE)
        draws, converged = child.stdout.read().decode().split()
        gigabytes = os.wait4(child.pid, 0)[2].ru_maxrss / 1e6
        seconds = time.monotonic() - began
    return seconds, f"{seconds:.0f} s, {gigabytes:.2f} GB, {draws} draws, converged {converged}"


def speed(data: Path, before: Path | None) -> Iterator[str]:
    yardstick, said = _whole_call(data / "bladder", None, False, before)
    yield f"The default fit: {said}"
    for quick in (True, False):
        for model in EFFECT_MODELS:
            seconds, said = _whole_call(data / "bladder", model, quick)
            yield f"{model}{', quick' * quick}: {said}; {seconds / yardstick:.2f} times the default fit"


def scaling(*_: Path | None) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as scratch:
        folders = [
            write_studies(crossde.simulate_studies(genes, 3, 5)[0], Path(scratch, str(genes)))
            for genes in (10_000, 100_000)
        ]
        small, large = (_whole_call(folder, "normal_effects", False) for folder in folders)
    yield f"100,000 genes: {large[1]}. 10,000: {small[1]}. The ratio is {large[0] / small[0]:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", default=["loo", "speed", "scaling"])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--before", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for section in given.sections:
        for line in {"loo": loo, "speed": speed, "scaling": scaling}[section](given.data, given.before):
            print(line, flush=True)


if __name__ == "__main__":
    main()

"""The speed of the XDE fit, as ratios measured in one run. Run nothing else meanwhile.

    python -m benchmarks.xde [SECTION ...] [--data DATA] [--device gpu] [--plot FILE]

DATA holds the folders garber and bladder. Without it, or without R's XDE, the rows that need them are left out.
"""

import argparse
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import crossde
from benchmarks import xde_peers
from benchmarks.xde_runs import Rows, compared, fit_command, length, sampling_seconds, seconds_of, timed, write_studies

# From the section r-ess, which takes a quarter of an hour. R's time per iteration is measured in every run.
R_ESS_PER_ITERATION = 0.0006


class Benchmarks:
    def __init__(self, data: Path | None, device: str, scratch: Path, plot: Path | None) -> None:
        self.data, self.device, self.scratch, self.plot = data, device, scratch, plot

    def _garber(self) -> list[crossde.Study]:
        return crossde.read_studies(self.data / "garber", "histology", "squamous")

    def _three(self) -> list[crossde.Study]:
        """The genes that three bladder studies all have, as R's XDE needs."""
        files = [self.data / "bladder" / f"{name}.csv.gz" for name in ("dyrskjot", "smith", "stransky_u95av2")]
        studies = crossde.read_studies(files, "stage", "invasive")
        genes = sorted(set.intersection(*(set(study.expression.dropna().index) for study in studies)))
        return [crossde.Study(study.name, study.expression.loc[genes], study.is_case) for study in studies]

    def _command(self, folder: Path, *flags: object, cache: str = "cache", cores: int | None = None) -> dict:
        return fit_command(folder, self.scratch / cache, "--device", self.device, *flags, cores=cores)

    def against_r(self) -> Rows:
        if xde_peers.has_r():
            ours = timed(self._garber(), self.device, draws=4000)
            theirs = R_ESS_PER_ITERATION / xde_peers.r_seconds_per_iteration(self._garber(), 500)
            figures = f"{(rate := ours.ess_per_second):.0f} ({ours.worst()[1]}) and {theirs:.3f}"
            yield "ESS per second against R, garber", figures, f"{rate / theirs:,.0f}", "≥ 5,000"

    def peers(self) -> Rows:
        for name, studies, draws, nuts in (
            ("garber", self._garber(), 4000, (150, 300)),
            ("three bladder studies", self._three(), 1000, (40, 60)),
        ):
            ours = timed(studies, self.device, draws=draws)
            (ess, worst), floor, rate = ours.worst(), ours.likelihood_seconds(), ours.ess_per_second
            figures = f"{1e3 * floor:.2f} ms; the worst is {worst}, with {ess / (4 * draws):.2f} per draw"
            yield f"Likelihoods per effective draw, {name}", figures, f"{1 / rate / floor:.0f}", ""
            theirs = xde_peers.nuts_ess_per_second(ours.driver, ours.run, *nuts)
            yield (
                f"ESS per second against NUTS, {name}",
                f"{rate:.1f} and {theirs:.3f}",
                f"{rate / theirs:,.0f}",
                "≥ 10",
            )

    def documented(self) -> Rows:
        if xde_peers.has_r():
            ours = timed(self._three(), self.device, moves="documented", chains=1, warmup=0, draws=500).per_iteration
            theirs = xde_peers.r_seconds_per_iteration(self._three(), 40)
            figures = f"{1e3 * ours:.1f} and {1e3 * theirs:.0f} ms"
            yield (
                "Documented moves against R, per iteration, three bladder studies",
                figures,
                f"{theirs / ours:.0f}",
                "≥ 30",
            )

    def bladder(self) -> Rows:
        shared, per_study, double = (
            self._command(self.data / "bladder", *flags, cache=f"empty{number}")
            for number, flags in enumerate([(), ("--model", "per-study"), ("--precision", "double")])
        )
        yield "Per-study model against shared", length(per_study), f"{per_study['whole'] / shared['whole']:.2f}", "≤ 3"
        yield "Double precision against single", length(double), f"{double['whole'] / shared['whole']:.2f}", ""
        yield "Single precision, posterior", _agreement(shared["fit"], double["fit"]), "", "within error"

    def scaling(self) -> Rows:
        jax.config.update("jax_enable_compilation_cache", False)

        def one(genes: int, studies: int, samples: int = 20, draws: int = 100):
            simulated = crossde.simulate_studies(genes, studies, samples)[0]
            return timed(simulated, self.device, chains=1, warmup=0, draws=draws, precision="single")

        by_studies = {studies: one(2000, studies, draws=50 if studies > 5 else 300) for studies in (3, 5, 20)}
        by_genes = {2000: by_studies[3], 6000: one(6000, 3, draws=300), 60_000: one(60_000, 3, draws=50)}
        for measure, large, small, target in (
            ("60,000 genes against 6,000", by_genes[60_000], by_genes[6000], "≤ 11"),
            ("1,000 samples against 20", one(6000, 3, 1000, 300), by_genes[6000], "≤ 1.1"),
            ("20 studies against 5", by_studies[20], by_studies[5], "≤ 16"),
        ):
            yield (
                f"Iteration, {measure}",
                *compared(1e3 * large.per_iteration, 1e3 * small.per_iteration, "ms"),
                target,
            )
        compiling = (by_studies[studies].compile_seconds for studies in (20, 3))
        yield "Compiling, 20 studies against 3", *compared(*compiling, "s"), "≤ 3"
        memory = (_kernel_megabytes(by_genes[genes]) for genes in (60_000, 6000))
        yield "Memory of a chain, 60,000 genes against 6,000", *compared(*memory, "MB"), "≤ 11"
        jax.config.update("jax_enable_compilation_cache", True)
        if self.plot:
            _draw(by_genes, by_studies, self.plot)

    def genes(self) -> Rows:
        """The first row of ``scaling`` alone, three times."""
        small, large = (crossde.simulate_studies(genes, 3, 20)[0] for genes in (6000, 60_000))
        for _ in range(3):
            times = (
                1e3 * timed(studies, self.device, chains=1, warmup=0, draws=draws, precision="single").per_iteration
                for studies, draws in ((large, 100), (small, 600))
            )
            yield "Iteration, 60,000 genes against 6,000", *compared(*times, "ms"), "≤ 11"

    def further_draws(self) -> Rows:
        def milliseconds_per_draw(studies: int, draws: int) -> float:
            simulated, seconds = crossde.simulate_studies(2000, studies)[0], []
            for count in (25, 25, 25 + draws):  # the first compiles
                began = time.process_time()
                crossde.fit(simulated, chains=2, warmup=25, draws=count, device=self.device, progress=False)
                seconds.append(time.process_time() - began)
            return 1e3 * (seconds[2] - seconds[1]) / (2 * draws)

        with warnings.catch_warnings(action="ignore"):
            times = milliseconds_per_draw(20, 300), milliseconds_per_draw(5, 1500)
        yield "CPU time of further draws in `crossde.fit`, 20 studies against 5", *compared(*times, "ms"), "≤ 16"

    def start(self) -> Rows:
        folder = write_studies(crossde.simulate_studies(2000)[0], self.scratch / "start")
        first = self._command(folder, "--draws", 25, cache="empty")
        if hasattr(os, "sched_setaffinity") and first["device"]["platform"] == "cpu":
            two, one = (
                self._command(folder, "--draws", 1500, cache="empty", cores=cores)["seconds"] for cores in (2, 1)
            )
            yield "Four chains, one core against two: the whole fit", *compared(one, two, "s"), "≥ 1.7"
            one, two = (sampling_seconds(cores, self.scratch / "empty" / "compiled") for cores in (1, 2))
            yield "Four chains, one core against two: sampling alone", *compared(one, two, "s"), "≥ 1.7"
        commands = ([sys.executable, "-m", "crossde", "--help"], [sys.executable, "-c", "import jax"])
        medians = (np.median([seconds_of(command) for _ in range(7)]) for command in commands)
        yield "`crossde --help` against `import jax`", *compared(*medians, "s"), "≤ 0.5"

    def many_studies(self) -> Rows:
        folder = write_studies(crossde.simulate_studies(2000, 20)[0], self.scratch / "many")
        for model in ("per-study", "shared"):
            record = self._command(folder, "--model", model, "--precision", "single")
            table = record["fit"].hyperparameters
            worst = f"R-hat at most {table['r_hat'].max():.3f} ({table['r_hat'].idxmax()}), "
            worst += f"ESS from {table['ess_bulk'].min():.0f}"
            yield f"20 studies × 2,000 genes, {model}, single precision", f"{length(record)}; {worst}", "", "converged"

    def r_ess(self) -> Rows:
        yield "R's lowest ESS per iteration, garber", f"{xde_peers.r_ess_per_iteration(self._garber()):.5f}", "", ""

    def agreement(self) -> Rows:
        """The documented moves need too long a run on real data for the test suite."""
        tuning = {"rAndC2": 0.15, "rhoAndGamma2": 0.1, "b": 0.15, "a": 0.1, "thetaAndLambda": 0.2}
        for model in ("shared", "per-study"):
            fast = crossde.fit(self._garber(), model, draws=3_000, progress=False)
            slow = crossde.fit(
                self._garber(), model, "documented", warmup=8_000, draws=3_000, thin=20, tuning=tuning, progress=False
            )
            yield f"Documented moves against fast, garber, {model}", _agreement(fast, slow), "", "within error"


def _agreement(first: crossde.Fit, second: crossde.Fit) -> str:
    a, b = first.hyperparameters, second.hyperparameters
    apart = ((a["mean"] - b["mean"]) / np.hypot(a["mcse"], b["mcse"])).dropna()
    return (
        f"{len(apart)} means at most {apart.abs().max():.1f} standard errors apart "
        f"(rms {np.sqrt((apart**2).mean()):.2f}); "
        f"effects correlate at {first.genes['effect'].corr(second.genes['effect']):.5f}"
    )


def _kernel_megabytes(one) -> float:
    from crossde.inference.compilation import tuned_jit
    from crossde.inference.xde.driver import block_function

    with jax.enable_x64(True):
        arguments = (one.run.chains[0], one.driver.data, one.driver.thresholds, 1, 1)
        sizes = tuned_jit(block_function(one.driver.config)).lower(*arguments).compile().memory_analysis()
    return (sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes) / 1e6


def _draw(by_genes: dict, by_studies: dict, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3), layout="constrained")
    for axes, runs, name in zip(
        figure.subplots(1, 2, sharey=True),
        (by_genes, by_studies),
        ("genes, in 3 studies", "studies, of 2,000 genes"),
        strict=True,
    ):
        sizes, times = np.array(list(runs)), np.array([1e3 * run.per_iteration for run in runs.values()])
        axes.loglog(sizes, times, "o-", label="measured")
        axes.loglog(sizes, times[0] * sizes / sizes[0], ":", color="grey", label="in proportion")
        axes.minorticks_off()
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.set(xlabel=name)
    figure.axes[0].set_yticks([3, 10, 30, 100], ["3", "10", "30", "100"])
    figure.axes[0].set(ylabel="ms per iteration of a chain")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help="also genes; and many-studies, r-ess and agreement, which are long")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    sections = arguments.sections or [
        "start",
        "scaling",
        "further-draws",
        *(["bladder", "against-r", "peers", "documented"] * bool(arguments.data)),
    ]
    print("| Measure | Figures | Ratio | Target |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        benchmarks = Benchmarks(arguments.data, arguments.device, Path(scratch), arguments.plot)
        for section in sections:
            for row in getattr(benchmarks, section.replace("-", "_"))():
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()

"""Whole commands, timed side by side with an empty cache. Run nothing else meanwhile.

    python -m benchmarks.commands [SECTION ...] --data DATA [--before FOLDER]

FOLDER holds an earlier crossde, as from "pip install --no-deps --target FOLDER". The peer needs an R with limma and
mashr, which RSCRIPT_MASHR can name.
"""

import argparse
import subprocess
import sys
import tempfile
import timeit
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

import crossde
from benchmarks.planted import planting
from benchmarks.planted.methods import rscript_with
from benchmarks.xde_runs import BLADDER_LABELS, Rows, compared, fit_command, length, seconds_of, write_studies
from crossde.genes.lists import Pooling, tested
from crossde.studies.alignment import align

LABELS = {
    "garber": ("histology", "squamous"),
    **planting.LABELS,
    "psoriasis_tables": (),
    "obesity_tables": (),
    "colorectal_tables": (),
}
SECTIONS = ("quick", "full", "next-study", "few-differ", "check", "quick-scaling", "forecast", "agreement")


class Commands:
    def __init__(self, data: Path, before: Path | None, scratch: Path) -> None:
        self.data, self.before, self.scratch = data, before, scratch

    def _fit(self, folder: Path, *flags: object, cache: Path | None = None, **options: object) -> dict:
        return fit_command(folder, cache or Path(tempfile.mkdtemp(dir=self.scratch)), *flags, **options)

    def _peer(self, package: str) -> float | None:
        """The seconds that limma takes on bladder, alone or with mashr."""
        rscript, alone = rscript_with(package), ["alone"] * (package == "limma")
        arguments = [Path(__file__).with_name("peer.R"), self.data / "bladder", *LABELS["bladder"], *alone]
        return seconds_of([rscript, *arguments]) if rscript else None

    def quick(self) -> Rows:
        """Medians of five runs, taken in turn."""
        runs = [(self._fit(self.data / "bladder", "--quick"), self._peer("limma")) for _ in range(5)]
        idle = np.median([ours["whole"] for ours, _ in runs])
        yield "`--quick`, bladder", f"{idle:.1f} s, {runs[0][0]['gigabytes']:.2f} GB", "", ""
        if runs[0][1]:
            yield "The same against limma", *compared(idle, np.median([peer for _, peer in runs]), "s"), "≤ 2"
        with ExitStack() as busy:
            for _ in range(2):
                busy.callback(busy.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
            beside = np.median([self._fit(self.data / "bladder", "--quick")["whole"] for _ in range(3)])
        yield "Beside two busy processes, against idle", *compared(beside, idle, "s"), "≤ 2.5"
        yield from self._against_earlier(idle, "--quick")

    def full(self) -> Rows:
        """The median of five seeds, since the check at which the chains stop depends on the seed."""
        runs, peers = [], []
        for seed in range(5):
            runs.append(one := self._fit(self.data / "bladder", "--seed", seed))
            peers += [self._peer("mashr")] if seed % 2 == 0 else []
            yield f"The default fit, bladder, seed {seed}", f"{length(one)}, {one['gigabytes']:.2f} GB", "", "< 2 GB"
        ours = sorted(runs, key=lambda run: run["whole"])[2]
        yield "Its provisional answer", *compared(ours["to_provisional"], ours["whole"], "s"), ""
        if all(peers):
            yield "The whole fit against limma and mashr", *compared(ours["whole"], np.median(peers), "s"), "≤ 2"
        yield from self._against_earlier(ours["whole"])

    def next_study(self) -> Rows:
        """Four bladder studies are fitted, and the fifth is the new one. Medians of three runs, each with its page."""
        *fitted, new = sorted((self.data / "bladder").glob("*.csv.gz"))
        start, run, out = [sys.executable, "-m", "crossde"], self.scratch / "run", self.scratch / "next"
        lines = (
            ["fit", *fitted, *BLADDER_LABELS, "--quick", "--out", run],
            ["plan", run, "--out", out],
            ["confirm", run, new, *BLADDER_LABELS, "--out", out],
        )
        times = [[seconds_of([*start, *line, "--overwrite"]) for line in lines] for _ in range(3)]
        quick, *others = np.median(times, 0)
        for line, seconds in zip(lines[1:], others, strict=True):
            yield f"`{line[0]}` against `fit --quick`", *compared(seconds, quick, "s"), "≤ 1"

    def _against_earlier(self, seconds: float, *flags: str) -> Rows:
        if self.before:
            before = self._fit(self.data / "bladder", *flags, package=self.before)["whole"]
            yield "Against the earlier version", *compared(seconds, before, "s"), ""

    def few_differ(self) -> Rows:
        """The bladder studies with shuffled labels, and 1 sd added to 30 genes."""
        generator = np.random.default_rng(0)
        real = crossde.read_studies(self.data / "bladder", *LABELS["bladder"])
        changed = generator.choice(sorted(set.intersection(*(set(one.expression.index) for one in real))), 30, False)
        studies = []
        for study in real:
            values, is_case = study.expression.iloc[100:], study.is_case.copy()
            is_case[:] = generator.permutation(is_case)
            shift = np.outer(values.index.isin(changed) * values.std(axis=1), is_case)
            studies.append(crossde.Study(study.name, values + shift, is_case))
        cache = self.scratch / "few-differ-cache"
        bladder = self._fit(self.data / "bladder", cache=cache)
        folder = write_studies(studies, self.scratch / "few-differ")
        few = self._fit(folder)
        yield "30 genes differ, against bladder", length(few), f"{few['whole'] / bladder['whole']:.2f}", "≤ 2"
        first = self._fit(folder, "--draws", 25, cache=cache)["to_first_draws"]
        yield (
            "First draws on new data, full cache against empty",
            *compared(first, few["to_first_draws"], "s"),
            "≤ 0.25",
        )

    def check(self) -> Rows:
        command = [sys.executable, "-m", "crossde", "check", self.data / "bladder", *BLADDER_LABELS]
        if self.before:
            times = [[seconds_of(command, package) for package in (None, self.before)] for _ in range(3)]
            yield "`crossde check`, bladder, against the earlier version", *compared(*np.median(times, 0), "s"), "≤ 0.5"

    def quick_scaling(self) -> Rows:
        small, large = (
            self._fit(write_studies(crossde.simulate_studies(genes, 3, 5)[0], self.scratch / str(genes)), "--quick")
            for genes in (50_000, 500_000)
        )
        yield "`--quick`, 500,000 genes against 50,000", *compared(large["whole"], small["whole"], "s"), "≤ 11"
        yield "Its memory", *compared(large["gigabytes"], small["gigabytes"], "GB"), "≤ 11"

    def agreement(self, model: str = "shared") -> Rows:
        """The calls in common are a share of the longer list."""
        for name, labels in LABELS.items():
            studies = crossde.read_studies(self.data / name, *labels)
            quick, full = (crossde.fit(studies, model, quick=quick, progress=False) for quick in (True, False))
            calls = quick.genes["called"], full.genes["called"]
            common = (calls[0] & calls[1]).sum() / max(1, *map(sum, calls))
            outcome = f"{full.draws:,} draws" + ", NOT converged" * (not full.converged)
            figures = f"{calls[0].sum():,} and {calls[1].sum():,} calls; {outcome}"
            measures = f"{quick.genes['z'].corr(full.genes['z']):.4f}; {common:.1%}"
            yield f"`--quick` against the full fit, {name}, {model}", figures, measures, "≥ 0.995; ≥ 95%"

    def forecast(self) -> Rows:
        for name in ("bladder", "glioma", "psoriasis_tables"):
            studies = crossde.read_studies(self.data / name, *LABELS[name])
            aligned = align(studies, crossde.Settings())
            part, whole = (
                min(timeit.repeat(step, number=1, repeat=3))
                for step in (
                    partial(Pooling.of, aligned, crossde.Settings(), tested(aligned, crossde.Settings())),
                    partial(crossde.fit, studies, quick=True),
                )
            )
            measure = f"The between-study model against the whole quick fit, without files, {name}"
            yield measure, f"{part:.2f} and {whole:.2f} s", f"{part / whole:.2f}", "≤ 0.1"

    def per_study_agreement(self) -> Rows:
        return self.agreement("per-study")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help=f"{', '.join(SECTIONS)}; on request, per-study-agreement")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--before", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Measure | Figures | Ratio | Target |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        commands = Commands(given.data, given.before, Path(scratch))
        for section in given.sections or SECTIONS:
            for row in getattr(commands, section.replace("-", "_"))():
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()

"""The quick fit of 50 to 100 studies: whole commands with an empty cache, and error rates. Run nothing else meanwhile.

    python -m benchmarks.many_studies [SECTION ...] [--data DATA] [--runs N] [--peer-minutes N]

The peer needs an R with limma and mashr, which RSCRIPT_MASHR can name. The section real-noise needs DATA.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import crossde
from benchmarks.planted.methods import rscript_with
from benchmarks.xde_runs import Rows, compared, fit_command

SECTIONS = ("scaling", "peer", "largest", "simulated", "real-noise")
GENES, SAMPLES = 5000, 12
ARRAYS = ("bladder", "colorectal_arrays", "glioma")
# Each gives the (gene, study) effects in sds, and each gene's mean effect over all studies that there could be.
Planting = Callable[[int, int, np.random.Generator], tuple[np.ndarray, np.ndarray]]


def no_effects(genes: int, studies: int, _: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros((genes, studies)), np.zeros(genes)


def common_effects(genes: int, studies: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A tenth of the genes differ, in every study the same way."""
    mean = (generator.random(genes) < 0.1) * generator.normal(0, 0.5, genes)
    return mean[:, None] * generator.uniform(0.6, 1.4, (genes, studies)), mean


def varying_effects(genes: int, studies: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """As the common effects, and another tenth of the genes have an unrelated effect in each study."""
    effects, mean = common_effects(genes, studies, generator)
    varies = (mean == 0) & (generator.random(genes) < 1 / 9)
    return effects + varies[:, None] * generator.normal(0, 0.8, effects.shape), mean


def two_groups(genes: int, studies: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Two kinds of study. A twentieth of the genes each differ in both, in either alone, or in opposite ways."""
    patterns = np.array([[1, 1], [1, 0], [0, 1], [1, -1], *[[0, 0]] * 16])
    of_groups = patterns[generator.integers(len(patterns), size=genes)] * generator.normal(0, 0.8, (genes, 1))
    effects = of_groups[:, np.arange(studies) % 2] * generator.uniform(0.6, 1.4, (genes, studies))
    return effects, of_groups.mean(axis=1)


PLANTINGS = {"none": no_effects, "common": common_effects, "varying": varying_effects, "two groups": two_groups}


def simulated_noise(genes: int, studies: int, generator: np.random.Generator) -> list[pd.DataFrame]:
    made = crossde.simulate_studies(genes, studies, SAMPLES, changed=0, seed=int(generator.integers(2**31)))[0]
    return [study.expression for study in made]


def real_noise(sources: list[pd.DataFrame], studies: int, generator: np.random.Generator) -> list[pd.DataFrame]:
    """Small studies cut from the real ones at random. No sample is used twice, and each has its platform's genes."""
    seen = pd.Series(np.concatenate([values.index for values in sources])).value_counts().sort_index()
    genes = generator.permutation(seen.index[seen >= len(sources) / 3])[:GENES]
    pieces = []
    for values in sources:
        own = values.loc[values.index.isin(genes), generator.permutation(values.columns)]
        pieces += [own.iloc[:, first : first + SAMPLES] for first in range(0, own.shape[1] - SAMPLES + 1, SAMPLES)]
    pieces = [piece for piece in pieces if len(piece) >= 300]  # one study has ids of another kind
    return [pieces[index] for index in generator.permutation(len(pieces))[:studies]]


def real_values(data: Path) -> list[pd.DataFrame]:
    """The array studies, without their labels."""
    return [pd.read_csv(path, index_col=0) for name in ARRAYS for path in sorted((data / name).glob("*.csv.gz"))]


def planted(
    noise: list[pd.DataFrame], planting: Planting, generator: np.random.Generator
) -> tuple[list[crossde.Study], pd.DataFrame]:
    """The studies, and each gene's true effect: its mean in the studies that have it, and over all there could be."""
    genes = pd.Index(sorted(set().union(*(values.index for values in noise))))
    effects, mean = planting(len(genes), len(noise), generator)
    studies, here, is_case = [], np.zeros(len(genes)), np.arange(SAMPLES) % 2 == 1
    for number, values in enumerate(noise):
        rows = genes.get_indexer(values.index)
        shift = np.outer(effects[rows, number] * values.std(axis=1).fillna(0), is_case)
        studies.append(crossde.Study(f"study{number + 1}", values + shift, pd.Series(is_case, values.columns)))
        here[rows] += effects[rows, number]
    return studies, pd.DataFrame({"called": here, "replicable": mean}, genes)


def error_rates(genes: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    """Per list, its length and the share of it whose direction is not that of the true effect."""
    found = {}
    for name in ("called", "replicable"):
        listed = genes[genes[name]]
        wrong = np.sum(listed["z"] * truth[name][listed.index] <= 0)
        found |= {name: len(listed), f"{name} wrong": wrong / max(len(listed), 1)}
    return found


def written(studies: list[crossde.Study], folder: Path) -> Path:
    """The studies in the files that both the command and the peer read."""
    folder.mkdir()
    for study in studies:
        study.expression.round(4).to_csv(
            folder / f"{study.name}.csv.gz", compression={"method": "gzip", "compresslevel": 1}
        )
        labels = study.is_case.map({True: "invasive", False: "superficial"}).rename("stage")
        labels.to_csv(folder / f"{study.name}.samples.csv")
    return folder


class ManyStudies:
    def __init__(self, given: argparse.Namespace, scratch: Path) -> None:
        self.given, self.scratch, self.fits = given, scratch, {}

    def _fit(self, studies: int, genes: int = GENES) -> dict:
        """The command on simulated studies, which is run once for all sections."""
        if (studies, genes) not in self.fits:
            made, effect = crossde.simulate_studies(genes, studies, SAMPLES)
            folder = written(made, self.scratch / f"{studies}-{genes}")
            record = fit_command(folder, Path(tempfile.mkdtemp(dir=self.scratch)), "--quick")
            truth = pd.DataFrame({"called": effect, "replicable": effect})
            self.fits[studies, genes] = record | {"folder": folder} | error_rates(record.pop("fit").genes, truth)
        return self.fits[studies, genes]

    def scaling(self) -> Rows:
        many, few = self._fit(50), self._fit(5)
        yield "`--quick`, 50 studies against 5", *compared(many["whole"], few["whole"], "s"), "≤ 15"
        yield "Its memory with 50", f"{many['gigabytes']:.2f} GB; {_outcome(many)}", "", "< 2 GB"

    def peer(self) -> Rows:
        if not (rscript := rscript_with("mashr")):
            yield "50 studies against limma and mashr", "No R with mashr was found", "", "≤ 1"
            return
        ours, began, ended = self._fit(50), time.perf_counter(), ""
        command = [rscript, Path(__file__).with_name("peer.R"), ours["folder"], "stage", "invasive"]
        try:
            subprocess.run(command, capture_output=True, check=True, timeout=60 * self.given.peer_minutes)
        except subprocess.TimeoutExpired:
            ended = ", which was stopped unfinished"
        figures = compared(ours["whole"], time.perf_counter() - began, "s")
        yield f"50 studies against limma and mashr{ended}", *figures, "≤ 1"

    def largest(self) -> Rows:
        run = self._fit(100, 20_000)
        cost = f"{run['whole']:.0f} s, {run['gigabytes']:.2f} GB; {_outcome(run)}"
        yield "`--quick`, 100 studies of 20,000 genes", cost, "", "< 8 GB"
        for name in ("called", "replicable"):
            yield f"Its {name} genes", f"{run[name]:,}, of which {run[f'{name} wrong']:.1%} are wrong", "", "≤ 5%"

    def simulated(self) -> Rows:
        return self._rates("Simulated noise", partial(simulated_noise, GENES, 50))

    def real_noise(self) -> Rows:
        if self.given.data is None:
            raise SystemExit("The section real-noise needs --data.")
        return self._rates("Real noise", partial(real_noise, real_values(self.given.data), 50))

    def _rates(self, title: str, noise: Callable[[np.random.Generator], list[pd.DataFrame]]) -> Rows:
        for number, (name, planting) in enumerate(PLANTINGS.items()):
            runs = pd.DataFrame(self._runs(noise, planting, number))
            lists = "; ".join(
                f"{runs[kind].mean():.0f} {kind}, {runs[f'{kind} wrong'].mean():.1%} ± "
                f"{100 * runs[f'{kind} wrong'].sem():.1f} wrong"
                for kind in ("called", "replicable")
            )
            outcome = f"{runs['converged'].sum()} of {len(runs)} converged"
            yield f"{title}, 50 studies, {self.given.model}, effects: {name}", f"{lists}; {outcome}", "", "≤ 5%"

    def _runs(self, noise: Callable, planting: Planting, number: int) -> Iterator[dict[str, float]]:
        for run in range(self.given.runs):
            generator = np.random.default_rng([number, run])
            studies, truth = planted(noise(generator), planting, generator)
            fit = crossde.fit(studies, self.given.model, quick=True, progress=False)
            yield error_rates(fit.genes, truth) | {"converged": fit.converged}


def _outcome(record: dict) -> str:
    return "converged" if record["converged"] else "NOT converged"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help=f"{', '.join(SECTIONS)}. Without any, the first three")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--runs", type=int, default=5, help="of each kind of effect")
    parser.add_argument("--model", default="shared", help="for simulated and real-noise")
    parser.add_argument("--peer-minutes", type=float, default=5)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Measure | Figures | Ratio | Target |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = ManyStudies(given, Path(scratch))
        for section in given.sections or SECTIONS[:3]:
            for row in getattr(benchmark, section.replace("-", "_"))():
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()

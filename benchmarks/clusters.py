"""Studies that share controls or donors, on real noise: ``python -m benchmarks.clusters DATA [--runs 100]``.

Tables of 5 + 5 are cut from real studies at random, so no gene differs until effects are planted. The cell types of
kang_types are given the labels of a coin tossed for each donor. XDE is taken to confirm each call.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import crossde
from benchmarks import real_studies
from crossde.genes.lists import Pooling, tested
from crossde.studies.alignment import align
from crossde.studies.evidence import summary_of
from crossde.studies.study import AnyStudy, History, ResultTable, Study

GENES, CLASS_SIZE, TABLES = 2000, 5, 3
# The share of genes with an effect, its usual size in sds, and whether each study has genes of its own.
PLANTED = {"null": (0.0, 0.0, False), "sparse": (0.05, 2.0, False), "dense": (0.3, 1.2, False), "own": (0.1, 3.0, True)}

Drawn = list[tuple[Study, str]]  # each study with its cluster


def cut(study: Study, tables: int, generator: np.random.Generator) -> Drawn:
    """Studies with the same controls."""
    controls, *groups = generator.permutation(study.expression.columns)[: CLASS_SIZE * (tables + 1)].reshape(
        -1, CLASS_SIZE
    )
    labels = [pd.Series(np.repeat([False, True], CLASS_SIZE), [*controls, *cases]) for cases in groups]
    return [(Study(f"{study.name} {i}", study.expression[own.index], own), study.name) for i, own in enumerate(labels)]


def as_table(study: Study) -> ResultTable:
    genes, own, _ = summary_of(study)
    table = pd.DataFrame({"estimate": own.estimate, "se": own.se, "z": own.z}, genes).dropna()
    degrees = float(np.nanmedian(own.degrees))
    return ResultTable(name=study.name, genes=table, degrees=degrees, cases=CLASS_SIZE, controls=CLASS_SIZE)


def tossed(parts: list[Study], generator: np.random.Generator) -> Drawn:
    """Without their mean effects. Each donor then swaps its classes or not, in all parts."""
    donors = np.unique(np.concatenate([part.pair for part in parts]))
    swapped = donors[generator.random(len(donors)) < 0.5]
    drawn = []
    for part in parts:
        values = part.expression - np.outer(
            summary_of(part).evidence_of(part.expression.index).estimate, part.is_case - 0.5
        )
        drawn.append((replace(part, expression=values, is_case=part.is_case ^ part.pair.isin(swapped)), "donors"))
    return drawn


def with_effects(drawn: Drawn, planted: str, generator: np.random.Generator) -> tuple[Drawn, pd.DataFrame]:
    """The studies, and their true effects as genes × studies."""
    (share, size, is_own), genes = PLANTED[planted], drawn[0][0].expression.index
    shape = (len(genes), len(drawn) if is_own else 1)
    effects = (generator.random(shape) < share) * generator.choice([-1, 1], shape) * generator.gamma(4, size / 4, shape)
    effects, changed = np.broadcast_to(effects, (len(genes), len(drawn))), []
    for (study, cluster), effect in zip(drawn, effects.T, strict=True):
        shift = np.outer(effect * study.expression.std(axis=1), study.is_case)
        changed.append((replace(study, expression=study.expression + shift), cluster))
    return changed, pd.DataFrame(effects, genes)


def scores(drawn: list[tuple[AnyStudy, str]], truth: pd.DataFrame, are_tables: bool) -> Iterator[dict]:
    studies = [replace(one, _history=History(descriptors=(("cohort", cluster),))) for one, cluster in drawn]
    settings = crossde.Settings(cluster="cohort" if are_tables else "")
    aligned = align(studies if are_tables else [one for one, _ in drawn], settings)
    firsts = list({cluster: one.name for one, cluster in reversed(drawn)}.values())
    truth = truth.loc[aligned.genes].to_numpy()
    ways = {
        "allowed for": aligned,
        "one of each": aligned.of_studies(firsts, aligned.genes),
        "ignored": replace(aligned, clusters=None),
    }
    for way, part in ways.items():
        test = tested(part, settings)
        called = test.q <= test.level(settings.alpha)
        if called.any() and way != "ignored":  # for which the test alone makes the point
            posterior = {"z": test.z, "prob_up": test.z > 0, "prob_down": test.z < 0}
            called = Pooling.of(part, settings, test).called(posterior, settings)
        right = np.sum(called & (test.z[:, None] * truth > 0).any(axis=1))
        wrong = 1 - right / called.sum() if called.any() else 0.0
        yield {"way": way, "any": called.any(), "right": right, "wrong": wrong}


def on_common_genes(studies: list[Study]) -> list[Study]:
    common = pd.concat([study.expression for study in studies], axis=1, join="inner").dropna().index
    genes = np.random.default_rng(0).permutation(common.sort_values())[:GENES]
    return [replace(study, expression=study.expression.loc[genes]) for study in studies]


def designs(data: Path) -> dict[str, tuple[Callable[[np.random.Generator], Drawn], bool]]:
    """How to draw each design's studies, and whether they become tables."""
    large = on_common_genes(real_studies.read(data, "tuberculosis"))
    path = data / "kang_types" / "kang_types.h5ad"
    types = on_common_genes(crossde.read_studies(path, "condition", "stim", split="cell_type", unit="donor"))

    def shared(generator: np.random.Generator, others: int = 0) -> Drawn:
        first, *rest = (large[place] for place in generator.permutation(len(large)))
        return cut(first, TABLES, generator) + [cut(one, 1, generator)[0] for one in rest[:others]]

    return {
        "tables": (shared, True),
        "tables and two others": (lambda generator: shared(generator, 2), True),
        "samples": (shared, False),
        "cell types": (lambda generator: tossed(types, generator), False),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--designs", nargs="+", help="only these")
    parser.add_argument("--runs", type=int, default=100, help="without effects; a fifth as many have each kind")
    given = parser.parse_args()
    for name, (draw, are_tables) in designs(given.data).items():
        if given.designs and name not in given.designs:
            continue
        rows = []
        for planted in PLANTED:
            for run in range(given.runs if planted == "null" else given.runs // 5):
                generator = np.random.default_rng(run)
                drawn, truth = with_effects(draw(generator), planted, generator)
                studies = [(as_table(one) if are_tables else one, cluster) for one, cluster in drawn]
                rows += [{"planted": planted, **row} for row in scores(studies, truth, are_tables)]
        print(name, pd.DataFrame(rows).groupby(["planted", "way"], sort=False).mean().round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main()

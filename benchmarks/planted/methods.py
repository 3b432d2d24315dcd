"""Each method's list and ranking. The peers run in R, where they are installed."""

import os
import subprocess
import tempfile
from collections.abc import Collection, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import crossde
from benchmarks.planted.thinning import Counts
from crossde.genes import lists
from crossde.genes.assembly import gene_columns
from crossde.inference.custom.density import Density
from crossde.inference.custom.genes import at_the_mode
from crossde.inference.xde.driver import Driver
from crossde.inference.xde.gene_summary import GeneSummary, Thresholds, s_values
from crossde.inference.xde.quick.approximation import approximate
from crossde.models.evidence import pooled
from crossde.models.frequentist import tails
from crossde.models.frequentist.genes import cross_study
from crossde.settings.definition import kernel_config
from crossde.studies.alignment import Aligned, align
from crossde.studies.model_data import as_model_data
from crossde.xde.chain_setup import chain_starts

ALPHA = 0.05
WARMUP, DRAWS = 75, 100  # of one chain: enough for the genes, though not for the convergence rule
STOUFFER = "limma, Stouffer"
VARIANTS: dict[str, dict] = {
    "q_value alone": {},
    "called": {},
    "per-study": {"model": "per-study"},
    "quick": {"quick": True},
    "hidden factors": {"hidden_factors": "auto", "quick": True},
}
EFFECT_MODELS = ("normal_effects", "student_t_effects", "covariate_effects", "mash_effects")
_PROGRAMS: dict = {}


class Answer(NamedTuple):
    method: str
    score: np.ndarray  # signed, and larger in size for a surer gene
    listed: np.ndarray


def short_run(aligned: Aligned, settings: crossde.Settings) -> GeneSummary:
    if settings.quick:
        return approximate(aligned.statistics, kernel_config(settings), Thresholds()).genes
    driver = Driver(kernel_config(settings).for_data(aligned.statistics), aligned.statistics, Thresholds(), WARMUP)
    run = driver.finish(driver.start(*chain_starts(aligned, settings, None)), driver.iterations_for(DRAWS))
    return run.summary(len(aligned.genes))


def ours(studies: list[crossde.Study], genes: pd.Index, variants: Collection[str]) -> Iterator[Answer]:
    """The steps of ``crossde.fit`` that lead to ``called``, without its audit, diagnostics and checks."""
    with_s_value = "s_value" in variants and ("called" if "called" in variants else "quick")
    for variant in (name for name in VARIANTS if name in variants):
        settings = crossde.Settings(chains=1, **VARIANTS[variant])
        aligned = align(studies, settings)
        test = lists.tested(aligned, settings)
        called = test.q <= test.level(ALPHA)
        found = {}
        # The posterior can only take genes off the list.
        if variant != "q_value alone" and (called.any() or variant == with_s_value):
            run = short_run(aligned, settings)
            called = lists.Pooling.of(aligned, settings, test).called(gene_columns(run), settings)
            if variant == with_s_value:
                found["s_value"] = run.z, s_values(run.lfsr) < ALPHA
        for method, arrays in ({variant: (test.z, called)} | found).items():
            # A shuffle can leave a gene with many missing values too few studies.
            yield Answer(
                method,
                *(pd.Series(x, aligned.genes).reindex(genes, fill_value=x.dtype.type(0)).to_numpy() for x in arrays),
            )


def of_effects(studies: list[crossde.Study], genes: pd.Index, names: Collection[str]) -> Iterator[Answer]:
    """The shipped models of the effects at their modes, each with the list of its own s-value."""
    for name in (name for name in EFFECT_MODELS if name in names):
        data = as_model_data(align(studies, crossde.Settings()))
        with jax.enable_x64(True):
            density = Density(getattr(crossde.models, name), data, "cpu", _PROGRAMS)
            run = at_the_mode(density, Thresholds(), np.random.default_rng(0))
        z, s_value = (pd.Series(x, data.genes).reindex(genes).to_numpy() for x in (run.z, s_values(run.lfsr)))
        yield Answer(name, np.nan_to_num(z), s_value < ALPHA)


@cache
def rscript_with(package: str) -> str | None:
    """RSCRIPT_MASHR and the like name another R, such as conda's."""
    rscript = os.environ.get(f"RSCRIPT_{package.upper()}", "Rscript")
    try:
        subprocess.run([rscript, "-e", f"library({package})"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return rscript


def _in_r(package: str, suffix: str, inputs: list[np.ndarray]) -> list[np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        for number, numbers in enumerate(inputs):
            numbers.astype(float).tofile(Path(folder, f"{number}.{suffix}"))
        subprocess.run([rscript_with(package), Path(__file__).with_name(f"{package}.R"), folder], check=True)
        return [np.fromfile(Path(folder, f"{number}.{package}")) for number in range(len(inputs))]


def limma(data_sets: list[list[crossde.Study]], genes: pd.Index) -> list[tuple[np.ndarray, np.ndarray]]:
    """Per data set, as (study, gene): the moderated t as a normal score, and n₀n₁/(n₀ + n₁). Both are NaN if absent."""
    every = [study for studies in data_sets for study in studies]
    inputs = [np.concatenate([s.expression.shape, s.is_case, s.expression.to_numpy().ravel()]) for s in every]
    return _by_data_set([s.expression.index for s in every], _in_r("limma", "values", inputs), len(data_sets), genes)


def voom(data_sets: list[Counts], genes: pd.Index) -> list[tuple[np.ndarray, np.ndarray]]:
    """The same after edgeR's filter, TMM and voom, with the blocks in the design. A gene needs two studies."""
    every = [(table, counts.sheet.loc[table.columns]) for counts in data_sets for table in counts.tables.values()]
    inputs = [
        np.concatenate([table.shape, sheet["label"], pd.factorize(sheet["block"])[0], table.to_numpy().ravel()])
        for table, sheet in every
    ]
    found = _by_data_set([table.index for table, _ in every], _in_r("edgeR", "counts", inputs), len(data_sets), genes)
    return [(np.where(np.sum(~np.isnan(z), axis=0) >= 2, z, np.nan), weight) for z, weight in found]


def _by_data_set(
    own_genes: list[pd.Index], outputs: list[np.ndarray], data_sets: int, genes: pd.Index
) -> list[tuple[np.ndarray, np.ndarray]]:
    tables = []
    for own, numbers in zip(own_genes, outputs, strict=True):
        t, degrees, unscaled = pd.DataFrame(numbers.reshape(3, -1), columns=own).reindex(columns=genes).to_numpy()
        tables.append([tails.t_to_z(t, degrees), np.where(np.isnan(t), np.nan, unscaled) ** -2])
    return [tuple(one.swapaxes(0, 1)) for one in np.reshape(tables, (data_sets, -1, 2, len(genes)))]


def _step_up(method: str, z: np.ndarray) -> Answer:
    z = np.nan_to_num(z)
    return Answer(method, z, stats.false_discovery_control(2 * special.ndtr(-np.abs(z))) <= ALPHA)


def after_limma(z: np.ndarray, weight: np.ndarray) -> Iterator[Answer]:
    yield _step_up(STOUFFER, pooled(z, weight))
    with jax.enable_x64(True):
        effect, error, *_ = jax.device_get(cross_study.random_effects(z / np.sqrt(weight), 1 / weight))
    yield _step_up("limma, random effects", effect / error)


def mashr(tables: list[tuple[np.ndarray, np.ndarray]]) -> Iterator[Answer]:
    """On effects in sds, the scale on which they were planted. A gene is listed by the s-value of its least lfsr."""
    inputs = [
        np.concatenate([z.shape[1:], np.nan_to_num(z / np.sqrt(w)).ravel(), np.nan_to_num(w**-0.5, nan=1e6).ravel()])
        for z, w in tables
    ]
    for (z, _), numbers in zip(tables, _in_r("mashr", "effects", inputs), strict=True):
        lfsr, mean = numbers.reshape(2, *z.shape)
        surest = np.where(np.isnan(z), np.inf, lfsr).argmin(axis=0), np.arange(z.shape[1])
        least = lfsr[surest].clip(1e-300, 1)
        yield Answer("mashr", -np.sign(mean[surest]) * np.log(least), s_values(least) < ALPHA)

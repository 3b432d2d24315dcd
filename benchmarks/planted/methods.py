"""Each method's list and ranking. The peers run in R, where they are installed."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import crossde
from crossde.inference.xde.driver import Driver, Run
from crossde.inference.xde.summaries import Thresholds, s_values
from crossde.models.frequentist import cross_study, tails
from crossde.studies.alignment import Aligned, align
from crossde.xde.results import calls
from crossde.xde.settings import kernel_config
from crossde.xde.start_values import chain_starts

ALPHA = 0.05
WARMUP, DRAWS = 75, 100  # of one chain: enough for the genes, though not for the convergence rule
STOUFFER = "limma, Stouffer"


class Answer(NamedTuple):
    method: str
    score: np.ndarray  # signed, and larger in size for a surer gene
    listed: np.ndarray


def short_run(aligned: Aligned, settings: crossde.Settings) -> Run:
    driver = Driver(kernel_config(settings), aligned.statistics, Thresholds(), WARMUP)
    return driver.finish(driver.start(*chain_starts(aligned, settings, None)), driver.iterations_for(DRAWS))


def ours(studies: list[crossde.Study], genes: pd.Index, with_s_value: bool) -> Iterator[Answer]:
    """The steps of ``crossde.fit`` that lead to ``called``, without its audit, diagnostics and checks."""
    aligned = align(studies, crossde.Settings())

    def answer(method: str, score: np.ndarray, listed: np.ndarray) -> Answer:
        # A shuffle can leave a gene with many missing values too few studies.
        return Answer(
            method,
            *(
                pd.Series(x, aligned.genes).reindex(genes, fill_value=x.dtype.type(0)).to_numpy()
                for x in (score, listed)
            ),
        )

    test = calls.tested(aligned, crossde.Settings())
    yield answer("q_value alone", test.z, test.q <= ALPHA)
    for model in ("shared", "per-study"):
        called, is_compared = test.q <= ALPHA, with_s_value and model == "shared"
        if called.any() or is_compared:  # the posterior can only take genes off the list
            run = short_run(aligned, crossde.Settings(model=model, chains=1))
            called = calls.called(test, run, ALPHA)
        yield answer(f"called, {model}", test.z, called)
        if is_compared:
            yield answer("s_value", run.gene_z, s_values(run.conditional_totals.lfsr) < ALPHA)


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
    tables = []
    for study, numbers in zip(every, _in_r("limma", "values", inputs), strict=True):
        t, degrees, unscaled = (
            pd.DataFrame(numbers.reshape(3, -1), columns=study.expression.index).reindex(columns=genes).to_numpy()
        )
        tables.append([tails.t_to_z(t, degrees), np.where(np.isnan(t), np.nan, unscaled) ** -2])
    return [tuple(one.swapaxes(0, 1)) for one in np.reshape(tables, (len(data_sets), -1, 2, len(genes)))]


def _step_up(method: str, z: np.ndarray) -> Answer:
    z = np.nan_to_num(z)
    return Answer(method, z, stats.false_discovery_control(2 * special.ndtr(-np.abs(z))) <= ALPHA)


def after_limma(z: np.ndarray, weight: np.ndarray) -> Iterator[Answer]:
    yield _step_up(STOUFFER, np.nansum(z * np.sqrt(weight), axis=0) / np.sqrt(np.nansum(weight, axis=0)))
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

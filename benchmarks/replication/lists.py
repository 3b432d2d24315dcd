"""Each method's list for one trial, as the direction of each listed gene and 0 for the rest."""

import subprocess
import tempfile
import warnings
from collections.abc import Collection
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import crossde
from benchmarks.planted import methods
from crossde.genes.lists import Pooling
from crossde.models.frequentist.genes import cross_study
from crossde.studies.alignment import align
from crossde.studies.study import AnyStudy

PEERS = ("metafor", "adaFilter", "mashr")
RANDOM_EFFECTS = "random effects"


def quick_fit(studies: list[AnyStudy], **options: object) -> crossde.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the audit has much to say of scrambled studies
        return crossde.fit(studies, quick=True, progress=False, **options)


def pooled_table(studies: list[AnyStudy]) -> pd.DataFrame:
    """A fit's columns, a few times sooner: XDE is taken to confirm each call, and ``z`` is the pooled test's."""
    settings = crossde.Settings()
    aligned = align(studies, settings)
    pooling = Pooling.of(aligned, settings)
    z = pooling.test.z
    columns = pooling.columns({"z": z, "prob_up": z > 0, "prob_down": z < 0}, np.array(list(aligned.named)), settings)
    return pd.DataFrame({"z": z, **columns}, aligned.genes)


def all_lists(studies: list[AnyStudy], peers: Collection[str]) -> pd.DataFrame:
    """The peers get each study's limma results. Without metafor, the same random effects are computed here."""
    genes = pooled_table(studies)
    wide = crossde.classical.linear_models(studies).pivot(index="gene", columns="study").reindex(genes.index)
    estimate, se, p = (wide[name].to_numpy().T for name in ("estimate", "se", "p"))
    z = np.sign(estimate) * -special.ndtri(p.clip(1e-300) / 2)
    lists = {name: genes[name] * np.sign(genes["z"]) for name in ("replicable", "called")}
    lists["fixed effects"] = _step_up(np.nansum(estimate / se**2, axis=0) / np.sqrt(np.nansum(se**-2.0, axis=0)))
    if "metafor" in peers:
        lists[RANDOM_EFFECTS] = _step_up(_in_r("metafor", estimate, se, p))
    else:
        with jax.enable_x64(True):
            effect, error, *_ = jax.device_get(cross_study.random_effects(estimate, se**2))
        lists[RANDOM_EFFECTS] = _step_up(effect / error)
    if "adaFilter" in peers:  # it gives no direction, so it gets that of its two surest studies
        surest = np.take_along_axis(z, np.argsort(p, axis=0)[:2], axis=0)
        lists["AdaFilter"] = np.nan_to_num(_in_r("adaFilter", estimate, se, p) * np.sign(surest.sum(axis=0)))
    if "mashr" in peers:
        (answer,) = methods.mashr([(z, se**-2.0)])
        lists["mashr"] = answer.listed * np.sign(answer.score)
    return pd.DataFrame(lists, genes.index)


def _step_up(z: np.ndarray) -> np.ndarray:
    z = np.nan_to_num(z)
    return np.sign(z) * (stats.false_discovery_control(2 * special.ndtr(-np.abs(z))) <= methods.ALPHA)


def _in_r(package: str, *by_study: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        np.append(by_study[0].shape[1], by_study).tofile(Path(folder, "trial.input"))
        script = Path(__file__).with_name("peers.R")
        subprocess.run([methods.rscript_with(package), script, package, folder], check=True)
        return np.fromfile(Path(folder, "trial.output"))

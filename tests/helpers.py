"""Data that several test files share. Fits of one shape share one compiled kernel."""

import gzip
import json
import shutil
import subprocess
import warnings
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import rdata
from typer.testing import CliRunner

import crossde
from crossde.cli import app

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
SMALL_GENES = 60

needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="the real data in ../shared are absent")


@cache
def has_r_package(name):
    command = ["Rscript", "-e", f"quit(status = !requireNamespace('{name}', quietly = TRUE))"]
    return shutil.which("Rscript") is not None and subprocess.run(command, capture_output=True).returncode == 0


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def small_studies(changed=0.4, samples=10):
    """Three studies with missing values and absent genes, in which exactly SMALL_GENES genes can be fitted."""
    studies, _ = crossde.simulate_studies(80, 3, samples, changed=changed)
    seen = pd.concat([study.expression.index.to_series() for study in studies]).value_counts()
    genes = sorted(seen.index[seen >= 2])[:SMALL_GENES]
    return [with_expression(study, study.expression[study.expression.index.isin(genes)]) for study in studies]


def with_expression(study, expression):
    return crossde.Study(study.name, expression, study.is_case)


def write_studies(folder, studies):
    folder.mkdir(parents=True, exist_ok=True)
    for study in studies:
        study.expression.to_csv(folder / f"{study.name}.csv", index_label="gene", na_rep="NA")
        labels = study.is_case.map({True: "tumour", False: "normal"}).rename("tissue")
        labels.to_csv(folder / f"{study.name}.samples.csv", index_label="sample")
    return folder


def short_fit(studies=None, **changes):
    """Too short to converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", crossde.ConvergenceWarning)
        return crossde.fit(studies or small_studies(), **{"warmup": 30, "draws": 40, "progress": False} | changes)


def standard_errors_apart(first, second):
    """Per row of two hyperparameter tables, the difference of the means in combined Monte Carlo standard errors."""
    return (first["mean"] - second["mean"]).abs() / np.hypot(first["mcse"], second["mcse"])


def reference(name):
    with gzip.open(SHARED / "reference" / f"{name}.json.gz") as file:
        return json.load(file)


@cache
def public_values(name):
    """The z-values "dti" or "hivdata", or the p-values "pvalues"."""
    if name == "dti":
        return pd.read_csv(SHARED / "data" / "original" / "dti.csv")["z.value"].to_numpy()
    return np.asarray(rdata.read_rda(SHARED / "data" / "original" / f"{name}.rda", default_encoding="ascii")[name])


def two_groups(tests=5000, share=0.1, effect=3.0, delta=0.0, sigma=1.0, seed=0):
    """z-values with non-nulls on both sides; which are null; and the true local fdr of each."""
    generator = np.random.default_rng(seed)
    is_null = generator.random(tests) >= share
    score = generator.standard_normal(tests) + ~is_null * generator.choice([-effect, effect], tests)
    odds = share / (1 - share) * np.exp(-(effect**2) / 2) * np.cosh(effect * score)
    return delta + sigma * score, is_null, 1 / (1 + odds)


def counts_in_pairs(studies=3, genes=SMALL_GENES, pairs=6, seed=0):
    """Counts by study, one sheet for all, and each gene's true log2 fold change. Donors differ most."""
    generator, ids = np.random.default_rng(seed), [f"gene{number:04}" for number in range(genes)]
    change = (np.arange(genes) % 4 == 0) * generator.choice([-1.0, 1.0], genes)
    level, is_case, donor = generator.uniform(7, 11, (genes, 1)), np.arange(2 * pairs) % 2, np.arange(2 * pairs) // 2
    tables, sheets = {}, []
    for name in (f"study{number + 1}" for number in range(studies)):
        sd = generator.gamma(8, 0.04, (genes, 1))
        noise = generator.normal(0, 1, (genes, pairs))[:, donor] + sd * generator.normal(size=(genes, 2 * pairs))
        depth = generator.uniform(0.5, 2, 2 * pairs)
        samples = [f"{name}_{number:02}" for number in range(2 * pairs)]
        tables[name] = pd.DataFrame(
            generator.poisson(depth * 2 ** (level + np.outer(change, is_case) + noise)), ids, samples
        )
        columns = {"tissue": np.where(is_case, "tumour", "normal"), "donor": [f"d{number}" for number in donor]}
        columns |= {"batch": donor % 3 + 1, "age": generator.integers(30, 80, 2 * pairs)}
        sheets.append(pd.DataFrame(columns, pd.Index(samples, name="sample")))
    return tables, pd.concat(sheets), pd.Series(change, ids)


def limma_table(study):
    """A study's results, with limma's names for the columns."""
    table = crossde.classical.linear_models([study]).set_index("gene")
    return table[["estimate", "t", "p"]].set_axis(["logFC", "t", "P.Value"], axis=1)


def downloaded(page, button):
    with page.expect_download() as download:
        page.click(button)
    return download.value


def saved_svg(page, figure):
    """The name and the words of a figure that the page saves."""
    file = downloaded(page, f"{figure} button[value=svg]")
    texts = ElementTree.parse(file.path()).iter("{http://www.w3.org/2000/svg}text")
    return file.suggested_filename, "\n".join(text.text or "" for text in texts)

"""A column is declared once, and any posterior can fill the table."""

import pydoc
from dataclasses import replace

import jinja2
import numpy as np
import pandas as pd
import pytest

import crossde
from benchmarks.replication.lists import quick_fit
from crossde.genes import assembly, columns, verdict
from crossde.genes.results import Posterior
from crossde.genes.views.report import notebook_summary, report_begun
from crossde.models.evidence import pooled
from crossde.runs.preflight import prepare
from tests.helpers import ROOT, small_studies


@pytest.fixture(scope="module")
def fit():
    return quick_fit(small_studies())


def test_the_table_has_the_declared_columns_in_their_order(fit):
    declared = [name for name, owner, _ in columns.explained() if owner != columns.BY]
    first = fit.studies["study"][0]
    later = tuple(f"_{name}" for name in fit.studies["study"][1:])
    assert [name.replace(f"_{first}", "_S") for name in fit.genes if not name.endswith(later)] == declared
    assert set(fit.genes.select_dtypes(exclude=["number", "bool"])) == set(columns.TEXT_COLUMNS)


def test_the_help_and_the_manual_give_each_columns_meaning():
    text = " ".join(pydoc.getdoc(crossde.Fit).split())
    manual, architecture = ((ROOT / "docs" / name).read_text("utf-8") for name in ("outputs.md", "architecture.md"))
    for name, owner, meaning in columns.explained():
        assert f"{name} {meaning}" in text and f"| `{name}` | {meaning} |" in manual
        (row,) = (line for line in architecture.splitlines() if line.lower().startswith(f"| {owner.lower()} |"))
        assert f"`{name}`" in row


def test_a_run_that_lacks_a_newer_column_says_so(fit):
    assert verdict.lacking_columns(fit) is None
    assert "no columns i2 until" in verdict.lacking_columns(replace(fit, genes=fit.genes.drop(columns="i2")))


class FlatPrior(Posterior):
    title = "Flat prior"
    template = jinja2.Environment().from_string(
        "".join(
            f"{{% macro {name}() %}}flat {name}{{% endmacro %}}"
            for name in ("agreement", "diagnostics", "name", "methods", "references")
        )
    )

    def convergence(self, fit):
        return "It is exact."

    def page(self, fit):
        return {}, {}

    def pointwise(self, groups, *_):
        return groups


def test_another_posterior_gets_the_lists_the_plots_and_the_report(fit):
    question = prepare(small_studies(), None, {"quick": True}, None, False, False)
    own = question.aligned.evidence
    z, sd = pooled(own.z, own.weight), np.nansum(own.weight, axis=0) ** -0.5
    genes = {"effect": z * sd, "effect_sd": sd, "z": z, "prob_up": 1.0 * (z > 0), "prob_down": 1.0 * (z < 0)}
    genes |= {"diff_S": own.estimate, "diff_sd_S": own.se}
    fitted = assembly.Fitted(FlatPrior(), genes, pd.DataFrame(), {}, True, 0, 0.0)
    results = assembly.assembled(question, assembly.OfStudies.answering(question), fitted)
    assert "prob_de" not in results.genes and results.genes["called"][fit.genes.index[fit.genes["called"]]].all()
    assert crossde.plots.forest(results, results.genes.index[0]).get_title() == results.genes.index[0]
    with report_begun(results) as page:
        text = page()
    assert "flat diagnostics" in text and "It is exact." in text and "Scharpf" not in text
    assert "Flat prior of 3 studies" in notebook_summary(results)

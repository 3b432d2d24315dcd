"""Whole fits of counts in pairs, plain classes and tables of results together."""

import numpy as np
import pandas as pd
import pytest

import crossde
from tests.helpers import counts_in_pairs, limma_table, short_fit, standard_errors_apart

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TABLES, SHEET, CHANGE = counts_in_pairs()


def read(tables=TABLES, **options):
    return crossde.read_studies(tables, "tissue", "tumour", samples=SHEET, **{"pair": "donor"} | options)


@pytest.fixture(scope="module")
def mixed():
    given = TABLES | {"study3": limma_table(read()[2])}
    return read(given, pair="study1=donor", transform={"study2": "log-cpm"}, sample_sizes={"study3": (6, 6)})


@pytest.fixture(scope="module")
def mixed_fit(mixed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    return crossde.fit(mixed, progress=False, out=folder), folder


def test_a_mixed_fit_converges_and_calls_the_changed_genes(mixed_fit):
    fit = mixed_fit[0]
    genes = fit.genes.loc[CHANGE.index]
    assert fit.converged
    assert genes["called"][CHANGE != 0].all() and genes["called"][CHANGE == 0].sum() <= 3
    assert np.abs(genes["log_fold_change"] - CHANGE).mean() < 0.15
    assert fit.hyperparameters.loc["gamma2", "status"] == "frozen"


def test_it_is_stored_shown_and_resumed(mixed, mixed_fit, open_page, tmp_path):
    fit, folder = mixed_fit
    loaded = crossde.load(folder)
    pd.testing.assert_frame_equal(loaded.studies, fit.studies)
    with open_page(folder / "report.html") as page:
        assert "pairs by donor" in page.inner_text("#input") and "study3 entered as reported" in page.inner_text(
            "#methods"
        )
    assert np.isfinite(loaded.to_arviz(log_likelihood=True, draws=2)["log_likelihood"]["expression"]).all()
    loaded.save(tmp_path)
    assert crossde.fit(mixed, out=tmp_path, resume=True, draws=fit.draws + 25, progress=False).draws == fit.draws + 25
    with pytest.raises(crossde.InputError, match="study 'study2' changed"):
        crossde.fit([mixed[0], read()[1], mixed[2]], out=tmp_path, resume=True, progress=False)


@pytest.mark.slow
def test_both_move_sets_have_one_posterior(mixed, mixed_fit):
    documented = short_fit(mixed, moves="documented", warmup=3000, draws=3000, thin=8).hyperparameters
    apart = standard_errors_apart(documented, mixed_fit[0].hyperparameters)
    assert apart[documented["ess_bulk"] > 50].max() < 4 and (documented["ess_bulk"] > 50).sum() >= 10


@pytest.mark.slow
def test_counts_and_their_tables_give_one_answer_and_shuffles_give_none():
    studies = read()
    from_counts = short_fit(studies, warmup=200, draws=300, permutations=5)
    from_tables = short_fit(crossde.read_studies({s.name: limma_table(s) for s in studies}), warmup=200, draws=300)
    assert from_counts.genes["z"].corr(from_tables.genes["z"]) > 0.97
    assert np.median(from_counts.permuted_calls) == 0
    scores = crossde.replication(studies, top=10, warmup=100, draws=100, progress=False)
    assert (scores[["xde", "stouffer"]] > 2.5).all(axis=None)
    error = (scores["said"] * (1 - scores["said"]) / 15) ** 0.5  # about the 15 changed genes are called
    assert (scores["said"] > 0.7).all() and ((scores["seen"] - scores["said"]).abs() < 2 * error).all()
    assert (scores["covered"] > 0.85).all()

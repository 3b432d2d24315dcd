from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crossde
from crossde import InputError, Settings, Study
from crossde.genes import lists, verdict
from crossde.genes.between_studies import BetweenStudies
from crossde.models.frequentist.genes.agreement import higgins_i2
from crossde.models.frequentist.genes.dependence import noise_correlations
from crossde.models.frequentist.genes.linear_model import Design
from crossde.models.frequentist.genes.shuffling import shuffled_together
from crossde.studies.alignment import align, relabelled, with_study_sheet
from tests.helpers import limma_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GENES = pd.Index([f"gene{number:04}" for number in range(1000)])
CHANGE = np.resize([2.0, -2.0, *[0] * 8], len(GENES))


def with_shared_controls(lab, arms, seed, change=0 * CHANGE):
    generator = np.random.default_rng(seed)
    level = generator.normal(8, 2, (len(GENES), 1))
    controls, labels = generator.normal(size=(len(GENES), 5)), pd.Series(np.arange(10) >= 5)
    cases = (generator.normal(change[:, None], 1, controls.shape) for _ in range(arms))
    return [
        Study(f"{lab}_{arm}", pd.DataFrame(level + np.hstack([controls, own]), GENES), labels)
        for arm, own in enumerate(cases)
    ]


def as_tables(studies):
    tables = {study.name: limma_table(study) for study in studies}
    return crossde.read_studies(tables, study_sheet=sheet_of(studies))


def sheet_of(studies):
    names = [study.name for study in studies]
    return pd.DataFrame({"study": names, "lab": [name.split("_")[0] for name in names], "cases": 5, "controls": 5})


def split_by_type(donors, column="donor", how="pair", is_paired=True):
    """``donors`` are those of each type. A donor's own response is the same in all."""
    generator, columns, rows = np.random.default_rng(0), {}, []
    own = {}
    for kind, ids in donors.items():
        for place, donor in enumerate(ids):
            for label in ("no", "yes") if is_paired else (("no", "yes")[place % 2],):
                shared = own.setdefault((donor, label), generator.normal(size=len(GENES)))
                columns[name := f"s{len(rows)}"] = 8 + 0.7 * shared + generator.normal(size=len(GENES))
                rows.append({"sample": name, "treated": label, "type": kind, column: donor})
    values, sheet = {"blood": pd.DataFrame(columns, GENES)}, pd.DataFrame(rows)
    return crossde.read_studies(values, "treated", "yes", samples=sheet, split="type", **{how: column})


def z_test(studies, **changes):
    aligned = align(studies, Settings(**changes))
    return aligned, lists.tested(aligned, Settings(**changes))


@pytest.mark.parametrize("are_tables", [True, False])
def test_shared_controls_give_a_standard_normal_z_and_no_calls(are_tables):
    studies = with_shared_controls("a", 4, 0) + with_shared_controls("b", 1, 1)
    aligned, test = z_test(as_tables(studies), cluster="lab") if are_tables else z_test(studies)
    ignored = lists.tested(replace(aligned, clusters=None), Settings())
    assert list(test.clusters.rows) == [0, 0, 0, 0, 1]
    assert test.z.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(GENES))) and ignored.z.std() > 1.4
    assert test.q.min() > 0.05 > ignored.q.min()
    assert np.nanmax(test.following) < 0.7 < np.min(ignored.following[:4])
    assert set(test.carrier) == {-1, 0, 4}


@pytest.mark.parametrize("least", [{"min_fold_change": 1.5}, {"min_effect": 0.5}])
def test_a_least_change_is_tested_in_clusters_too(least):
    studies = with_shared_controls("a", 3, 0, CHANGE) + with_shared_controls("b", 1, 1, CHANGE)
    plain, beyond = z_test(studies)[1], z_test(studies, **least)[1]
    assert np.mean(beyond.p > plain.p) > 0.95 and np.mean(beyond.q[CHANGE != 0] < 0.05) > 0.5
    assert set(beyond.carrier) == {-1, 0, 3}


def test_a_cluster_finds_more_than_one_of_its_tables_but_shows_nothing_general():
    aligned, test = z_test(as_tables(with_shared_controls("a", 3, 0, CHANGE)), cluster="lab")
    alone = aligned.of_studies(["a_0"], aligned.genes)
    single = lists.Pooling.of(alone, Settings())
    assert np.sum((test.q < 0.05) * CHANGE != 0) > np.sum((single.test.q < 0.05) * CHANGE != 0) > 0
    for pooling in (lists.Pooling.of(aligned, Settings(), test), single):
        assert 0.3 < np.maximum(pooling.forecast.up, pooling.forecast.down).max() <= 0.5 + 1e-6


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_the_noise_correlation_is_found_beside_large_effects(correlation):
    generator = np.random.default_rng(0)
    z = generator.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 4000).T
    z[:, :400] += 8
    z[0, 400:800] -= 8
    low, high = noise_correlations(z, np.ones(z.shape))[:, 0, 1]
    assert low <= high and [low, high] == pytest.approx([correlation] * 2, abs=4 * 1.5 / np.sqrt(3200))
    assert noise_correlations(z[:, :400], np.ones((2, 400)))[1, 0, 1] == 1  # no gene shows the noise


def test_i2_expects_less_scatter_of_correlated_errors():
    estimate, se, correlation = np.array([[1.0], [-1.0]]), np.ones((2, 1)), np.array([[1, 0.5], [0.5, 1]])
    assert higgins_i2(estimate, se, np.eye(2)) == pytest.approx(0.5)
    assert higgins_i2(estimate, se, correlation) == pytest.approx(0.75)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sets(st.integers(0, 6), min_size=2), min_size=2, max_size=3))
def test_a_donor_swaps_its_classes_in_all_parts_or_in_none(parts):
    donors = [np.repeat(sorted(part), 2) for part in parts]
    designs = [Design(np.arange(len(x)) % 2 == 1, np.empty((len(x), 0)), np.arange(len(x)) // 2) for x in donors]
    sources = [2 * own + design.is_case for own, design in zip(donors, designs, strict=True)]
    labels = np.hstack(shuffled_together(designs, sources, np.random.default_rng(0), 200))
    assert (pd.DataFrame(labels.T).groupby(np.concatenate(sources)).nunique() == 1).all(axis=None)
    assert (labels[:, ::2] != labels[:, 1::2]).all() and np.abs(labels.mean(axis=0) - 0.5).max() < 4 * 0.5 / 200**0.5


@pytest.mark.parametrize(("how", "is_paired"), [("pair", True), ("unit", False)])
def test_parts_with_the_same_donors_are_one_cluster_unasked(how, is_paired):
    donors = [f"D{number}" for number in range(1, 9)]
    others = [f"E{number}" for number in range(1, 9)]
    studies = split_by_type({"B": donors, "NK": others, "T": donors}, how=how, is_paired=is_paired)
    aligned, test = z_test(studies)
    assert list(aligned.studies["cluster"]) == ["B + T", "NK", "B + T"]
    assert test.correlation[0, 2] == pytest.approx(0.49 / 1.49, abs=0.06)
    assert any("shuffled in all parts together" in text for text in aligned.notices)
    b, _, t = relabelled(aligned, Settings(), np.random.default_rng(0)).as_given.values()
    assert list(b.is_case) == list(t.is_case) != list(studies[0].is_case)
    assert align(studies, Settings(cluster="type")).clusters is None


def test_replicates_that_count_up_are_taken_as_independent_and_that_is_said():
    aligned = align(split_by_type({"HeLa": [1, 2, 3], "PC3": [1, 2, 3]}, "replicate"), Settings())
    assert aligned.clusters is None and "cluster" not in aligned.studies
    assert any("merely count up" in text for text in aligned.notices)


def test_the_audit_warns_only_of_sharing_that_was_not_declared():
    studies = with_shared_controls("GSE1234", 2, 0) + with_shared_controls("GSE12345", 1, 1)
    audit = crossde.check(studies)
    (warning,) = audit.warnings  # what nobody declared is allowed for, but may be a slip
    assert "seem to share 5 samples" in warning and "count as dependent" in warning
    (warning,) = crossde.check(as_tables(studies)).warnings
    assert "2 tables share an accession, 'GSE1234':" in warning and "taken as independent" in warning
    assert not crossde.check(as_tables(studies), cluster="lab").warnings


def test_a_blank_stands_alone_and_a_wrong_column_is_refused():
    studies = [with_shared_controls(lab, 1, seed)[0] for seed, lab in enumerate("abcd")]
    described = with_study_sheet(studies, sheet_of(studies).assign(lab=["x", "", "x", ""]), Settings())
    aligned = align(described, Settings(cluster="lab"))
    assert list(aligned.studies["cluster"]) == ["x", "b_0", "x", "d_0"]
    assert any("a cluster of its own: 'b_0', 'd_0'" in text for text in aligned.notices)
    with pytest.raises(InputError, match="Did you mean 'lab'"):
        align(described, Settings(cluster="labs"))


def labs(arms=(3, 1, 1)):
    pairs = enumerate(zip("abc", arms, strict=True))
    return [study for seed, (lab, count) in pairs for study in with_shared_controls(lab, count, seed, CHANGE)]


def test_a_fit_with_clusters_is_stored_and_has_draws_of_every_study(tmp_path):
    studies = labs()
    studies[1].expression.loc["gene0002", studies[1].is_case] += 10
    sets = {f"set{first}": list(GENES[first::10][:30]) for first in range(10)}
    fit = crossde.fit(as_tables(studies), cluster="lab", quick=True, gene_sets=sets, out=tmp_path, progress=False)
    stored = crossde.load(tmp_path)
    assert list(stored.studies["cluster"]) == list("aaabc")
    assert list(BetweenStudies.stored_in(stored).rows) == [0, 0, 0, 1, 2]
    assert "that of 3 independent studies" in verdict.in_full(stored)
    assert "Lin and Sullivan" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert set(fit.genes["carried_by"]) == {"", "a", "b_0", "c_0"}
    assert set(fit.gene_sets.query("replicable").index) == {"set0", "set1"}
    draws = stored.effect_draws(["gene0000", "gene0002"], 400)
    assert draws.equals(fit.effect_draws(["gene0000", "gene0002"], 400))
    assert list(draws["effect"].sel(gene="gene0002").mean("draw") > 5) == [False, True, False, False, False]


def test_the_forecast_is_for_a_single_study_and_not_for_a_cluster():
    aligned, test = z_test(labs((6, 6, 6)))
    model = lists.Pooling.of(aligned, Settings(), test).model
    assert model.learnt.members.noise == pytest.approx(0.4 / (0.2 + 0.2 / 6), rel=0.1)


@pytest.mark.slow
def test_a_cluster_is_left_out_whole():
    studies = as_tables(labs((2, 1, 1)))
    found = crossde.replication(studies, 50, cluster="lab", quick=True, progress=False)
    without = crossde.fit(studies[2:], quick=True, progress=False).genes
    assert list(found.index) == ["a_0", "a_1", "b_0", "c_0"]
    assert list(found["said"][:2]) == pytest.approx([without.query("called")["prob_replicate"].mean()] * 2)


def test_too_few_clusters_cannot_be_left_out():
    with pytest.raises(InputError, match="count as 2"):
        crossde.replication(labs((2, 1, 0)))

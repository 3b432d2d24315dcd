"""The chance that a further study confirms a gene, and what each fitted study carries."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import crossde
from benchmarks import real_studies
from benchmarks.replication import plans
from benchmarks.replication.lists import quick_fit
from crossde.next_study.matching import genes_named, listed_genes
from tests.helpers import ROOT, SHARED, command, limma_table, needs_shared, saved_svg, with_expression
from tests.interface.next_study.helpers import GENES, MEAN, study_like

sizes = st.integers(2, 300)


def shares_confirmed(fit, genes, studies):
    """By the rule itself, without ``confirm``."""
    direction, found = np.where(fit.plan(2, 2, genes)["direction"] == "up", 1, -1), []
    for study in studies:
        table = crossde.classical.linear_models([study]).set_index("gene").loc[genes]
        found.append((table["p"] < 0.05) & (table["estimate"] * direction > 0))
    return np.mean(found, axis=0)


@pytest.mark.parametrize(("cases", "controls", "pairs"), [(3, 3, None), (4, 20, None), (40, 40, None), (6, 6, 0.7)])
def test_the_chances_come_true_in_further_studies(fit, cases, controls, pairs):
    genes = fit.genes.index[fit.genes["called"]]
    further = [study_like(100 + number, cases, controls, pair_correlation=pairs) for number in range(12)]
    seen = shares_confirmed(fit, genes, further)
    power = fit.plan(cases, controls, genes, paired=bool(pairs), pair_correlation=pairs or 0.3)["power"].to_numpy()
    assert power.mean() == pytest.approx(seen.mean(), abs=0.05)
    is_better = power > np.median(power)
    assert seen[is_better].mean() > seen[~is_better].mean() + 0.1


def test_the_usual_power_of_an_effect_of_one_sd_is_the_textbooks(fit):
    pooled = fit.by_study.eval("estimate / se").groupby(fit.by_study["gene"]).mean() / 2  # in sds, as 8 + 8 weigh 4
    gene = (pooled.abs() - 1).abs().idxmin()
    assert fit.plan(16, 16, gene)["usual_power"].item() == pytest.approx(0.807, abs=0.01)


@settings(max_examples=10)
@given(sizes, sizes, st.floats(0.05, 0.95))
def test_the_needed_size_is_the_first_that_gives_the_wanted_chance(fit, cases, controls, wanted):
    table = fit.plan(cases, controls, fit.genes.index[::40], wanted=wanted)
    assert table[["power", "usual_power", "best_power"]].stack().between(0, 1).all()
    assert (table["best_power"][table["cases_needed"].isna()] < wanted).all()
    for row in table.dropna().tail(2).itertuples():
        assert fit.plan(int(row.cases_needed), int(row.controls_needed), row.gene)["power"].item() > wanted - 1e-6
        if min(row.cases_needed, row.controls_needed) > 4:
            assert (
                fit.plan(int(row.cases_needed // 2), int(row.controls_needed // 2), row.gene)["power"].item() < wanted
            )


@settings(max_examples=10)
@given(sizes, sizes, st.integers(1, 200))
def test_a_list_expects_the_sum_of_its_genes_and_more_of_a_larger_study(fit, cases, controls, count):
    genes = fit.genes.index[:count]
    small, large = fit.plan_list([cases, 2 * cases], [controls, 2 * controls], genes).itertuples()
    assert small.expected == pytest.approx(fit.plan(cases, controls, genes)["power"].sum(), rel=1e-4)
    assert 0 <= small.lower <= small.upper <= count and small.expected <= large.expected + 1e-3 * count


def test_a_gene_without_a_difference_never_reaches_the_chance(fit):
    table = fit.plan(10, 10)
    assert len(table) == len(GENES) and table.index.equals(fit.genes.index)
    assert table["cases_needed"][np.array(GENES)[MEAN == 0]].isna().mean() > 0.95
    assert table["cases_needed"][np.array(GENES)[np.abs(MEAN) > 1]].max() <= 15


def test_genes_that_move_together_widen_the_range(fit, studies):
    generator, moved = np.random.default_rng(0), []
    for study in studies:
        factor = generator.normal(0, 0.4, study.expression.shape[1])
        factor -= pd.Series(factor).groupby(study.is_case.to_numpy()).transform("mean").to_numpy()
        moved.append(with_expression(study, study.expression + np.outer(np.sign(MEAN), factor)))
    genes = np.array(GENES)[np.abs(MEAN) > 0.5].tolist()
    alone, together = (one.plan_list(5, 5, genes).eval("upper - lower").item() for one in (fit, quick_fit(moved)))
    assert together > 1.5 * alone


@pytest.mark.parametrize(
    ("arguments", "keywords", "words"),
    [
        ((1, 5), {}, "cases"),
        ((5, 2.5), {}, "controls"),
        ((5, 6), {"paired": True}, "as many cases as controls"),
        ((5, 5), {"pair_correlation": 1}, "from 0 to below 1"),
        ((5, 5), {"wanted": 80}, "such as 0.8"),
        ((5, 5, ["Gene1", "absent"]), {}, "absent"),
    ],
)
def test_a_bad_plan_is_refused(fit, arguments, keywords, words):
    with pytest.raises(crossde.InputError, match=words):
        fit.plan(*arguments, **keywords)


def test_a_stored_run_plans_as_its_fit_did(fit, run):
    stored = crossde.load(run)
    pd.testing.assert_frame_equal(stored.plan(7, 9), fit.plan(7, 9))
    pd.testing.assert_frame_equal(stored.plan_list(7, 9), fit.plan_list(7, 9))
    assert stored.studies["called_lost"].tolist() == fit.studies["called_lost"].tolist()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["finished-run-v1", "run-v2", "quick-run-v3"])
def test_a_run_of_an_earlier_release_can_be_planned_from(name):
    stored = crossde.load(ROOT / "tests" / "stored" / name)
    small, large = (stored.plan(size, size, stored.genes.index[:5])["power"] for size in (3, 30))
    assert (small < large).all() and large.min() > 0.5
    with pytest.raises(crossde.InputError, match="--resume"):
        stored.without_each()


def test_tables_without_sample_sizes_are_named_in_a_plan(studies):
    tables = quick_fit(crossde.read_studies({study.name: limma_table(study) for study in studies[:3]}))
    with pytest.warns(UserWarning, match="not told the sample sizes of 's0', 's1'.*--sample-sizes"):
        tables.plan(5, 5)


def test_the_losses_without_a_study_are_those_of_a_fit_without_it():
    studies = [study_like(0, 40, 40), *(study_like(number, 4, 4) for number in range(1, 5))]
    lost = (whole := quick_fit(studies)).without_each()
    assert (
        lost["called_lost"].idxmax() == "s0" and lost["called_lost"].tolist() == whole.studies["called_lost"].tolist()
    )
    for left in (0, 1):
        rest = quick_fit(studies[:left] + studies[left + 1 :]).genes
        for name in ("called", "replicable"):
            truth = (whole.genes[name] & ~rest[name]).sum()
            assert lost[f"{name}_lost"].iloc[left] == pytest.approx(truth, abs=0.05 * whole.genes[name].sum())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_studies_that_share_samples_are_lost_together(studies):
    sheet = pd.DataFrame({"study": [one.name for one in studies], "donors": list("aabcd")})
    clustered = quick_fit(studies, study_sheet=sheet, cluster="donors")
    lost = clustered.without_each()
    assert lost.loc["s0", "called_lost"] == lost.loc["s1", "called_lost"] > lost.loc["s2", "called_lost"]
    assert 0.3 < clustered.plan(8, 8, clustered.genes["called"])["power"].mean() < 1


def test_the_command_and_its_page_give_the_numbers_of_the_method(fit, run, tmp_path, open_page):
    result = command("plan", run, "--top", 30, "--cases", 4, "--controls", 6, "--out", tmp_path / "plan")
    genes = fit.genes.index[fit.genes["called"]][:30]
    expected, (row,) = fit.plan(4, 6, genes), fit.plan_list(4, 6, genes).itertuples()
    said = f"about {row.expected:.0f} of the first 30 called genes"
    assert result.exit_code == 0 and said in " ".join(result.stdout.split())
    assert pd.read_csv(tmp_path / "plan" / "genes.csv")["power"].tolist() == pytest.approx(expected["power"].tolist())
    assert json.loads((tmp_path / "plan" / "summary.json").read_text())["format_version"] == 1
    with open_page(tmp_path / "plan" / "report.html") as page:
        assert said in page.inner_text("#verdict") and f"{row.lower} to {row.upper}" in page.inner_text("#size-table")
        assert f"{expected['power'].idxmax()}\t" in page.inner_text("#plan-table tbody tr")
        assert "Usual power calculation" in saved_svg(page, "figure")[1]
    assert "--overwrite" in command("plan", run, "--out", tmp_path / "plan").stderr
    assert "holds a run" in command("plan", run, "--out", run, "--overwrite").stderr


@pytest.mark.parametrize(
    "text",
    [
        "gene3, Gene5,unknown\n",
        "Gene3; Gene5; unknown",
        "GENE3\nGene5\nunknown\n",
        "rank,symbol\n1,Gene3\n2,Gene5\n3,unknown\n",
    ],
)
def test_a_list_of_genes_is_read_and_the_absent_ones_are_named(run, tmp_path, text):
    (tmp_path / "list.csv").write_text(text)
    result = command("plan", run, "--genes", tmp_path / "list.csv", "--gene", "Gene7")
    assert "of the 3 chosen genes" in " ".join(result.stdout.split()) and "no gene 'unknown';" in result.output
    assert command("plan", run, "--gene", "unknown").exit_code == 2


def test_genes_can_be_typed_in_any_case_with_commas(fit):
    assert listed_genes(fit, ["gene3,Gene5", "Gene3"], []) == ["Gene3", "Gene5"]


def test_some_rows_of_the_gene_table_choose_those_genes(fit, tmp_path):
    best = fit.genes.head(3)
    best.iloc[:, ::-1].to_csv(tmp_path / "best.csv", index=False)
    assert list(fit.plan(5, 5, best).index) == listed_genes(fit, [], [tmp_path / "best.csv"]) == list(best.index)


def test_a_plan_says_what_it_does_not_use(fit):
    with pytest.warns(UserWarning, match="pair correlation changes nothing"):
        fit.plan(5, 5, "Gene1", pair_correlation=0.6)
    with pytest.warns(UserWarning, match="whatever its 'tissue'"):
        replace(fit, settings=replace(fit.settings, by="tissue")).plan(5, 5, "Gene1")


def test_a_gene_is_found_by_an_alias_unless_that_is_the_name_of_a_gene_that_was_left_out(fit):
    aliases = pd.DataFrame({"gene": ["Gene1", "Gene2"], "ids": ["GLUT1; ENSG00000117394", "EPO"]})
    known = replace(fit, other_ids=aliases, left_out=pd.DataFrame({"gene": ["EPO"]}))
    assert genes_named(known, ["GLUT1", "ENSG00000117394.7", "EPO"]).fillna("").tolist() == ["Gene1", "Gene1", ""]


def test_the_command_says_when_no_size_is_enough(fit, run):
    assert "No size gives it a chance of 80%" in command("plan", run, "--gene", fit.genes.index[-1]).stdout


def test_the_plot_draws_the_plan(fit):
    sizes, expected = crossde.plots.plan(fit, ax=Figure().add_subplot()).lines[0].get_data()
    assert expected.tolist() == pytest.approx(fit.plan_list(sizes.tolist(), sizes.tolist())["expected"].tolist())


@needs_shared
@pytest.mark.slow
def test_the_plan_holds_in_left_out_gliomas_where_the_usual_one_does_not():
    studies = real_studies.read(SHARED / "data", "glioma")
    rows = plans.left_out(studies)
    top = plans.calibration(rows.assign(collection="glioma"))[0].loc["glioma", "top 100"] / 100
    assert abs(top["planned"] - top["seen"]) < 0.05 < top["usual"] - top["seen"] and not rows["warned"].any()

"""Tables as they are published. Real tools wrote tool_tables; published_tables imitates known layouts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import crossde
from crossde import InputError
from crossde.models.frequentist.genes.summary_statistics import has_ties_of_adjusting
from crossde.readers.options import ReadOptions
from crossde.readers.results.result_reading import read_results
from crossde.readers.sources import read_tables
from crossde.studies.result_tables import TableOptions, result_table
from crossde.studies.study import History
from tests.interface.studies.test_result_tables import named, read_one, results

seeded = settings(max_examples=15, derandomize=True, deadline=None)
seeds = st.integers(0, 1000)


def fixture(name):
    return next(Path(__file__).parent.glob(f"*_tables/{name}.?sv"))


def said(table):
    return " ".join([table._history.read_as, *table.notices, *table._history.warnings])


def adjusted(p):
    return stats.false_discovery_control(p)


@pytest.mark.parametrize(
    ("name", "column", "value", "words"),
    [
        ("cuffdiff-untested", "z", 5.26, "Left out 60 rows without a test"),
        ("fold-change-with-interval", "se", 0.23, "log2 of the limits"),
        ("minus-log10-p", "z", 8.16, "logarithm of the p-value"),
        ("one-sided-p", "z", 5.79, "look one-sided"),
        ("p-rounded-to-zero", "z", 3.48, "rounded to 3 decimals"),
        ("seurat-natural-log", "estimate", 1.93, "natural logarithm"),
        ("sleuth-natural-log", "estimate", 2.15, "natural logarithm"),
        ("sleuth-natural-log", "z", 9.46, "results of sleuth"),
        ("table-without-header", "estimate", 2.21, "no header"),
    ],
)
def test_a_published_layout_gives_its_right_value(name, column, value, words):
    table = read_one(fixture(name))
    assert table.genes.loc["BQN1", column] == pytest.approx(value, abs=0.006) and words in said(table)
    assert len(table.genes) == (140 if name == "cuffdiff-untested" else 200)
    assert table.genes.loc["DQN2", "z"] < -3


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("adjusted-p-by-values", {}, "are adjusted"),
        ("one-p-for-several-effects", {}, "One p-value for all"),
        ("one-p-for-several-effects", {"table_columns": {"effect": "logFC.sick"}}, "One p-value for all"),
        ("stacked-contrasts", {}, "--where 'contrast=sick_vs_healthy'"),
        ("stacked-contrasts", {"where": "contrast=ill"}, "sick_vs_healthy"),
        ("table-column-not-found", {"table_columns": {"effect": "late_lcf"}}, "late_lcf"),
        ("scanpy", {}, "--where 'group=healthy'"),
        ("edger_treat", {}, "threshold"),
        ("limma_treat", {}, "threshold"),
    ],
)
def test_a_published_layout_that_would_mislead_is_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        read_one(fixture(name), **options)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("deseq2_wald", "of DESeq2"),
        ("deseq2_shrunken", "of DESeq2"),
        ("deseq2_lrt", "likelihood ratio"),
        ("deseq2_threshold", "threshold"),
        ("pydeseq2", "PyDESeq2"),
        ("edger_exact", "of edgeR"),
        ("edger_lrt", "of edgeR"),
        ("edger_ql", "of edgeR"),
        ("limma", "limma's prior"),
        ("scanpy", "of scanpy"),
    ],
)
def test_real_tools_agree_on_the_same_counts(name, words):
    table = read_one(fixture(name), where="group=sick" if name == "scanpy" else None)
    reference = pd.read_csv(fixture("deseq2_wald"), index_col=0).loc[table.genes.index]
    assert len(table.genes) == 200 and words in said(table)
    assert [warning.kind for warning in table._history.warnings] == ["tests cells"] * (name == "scanpy")
    assert np.corrcoef(table.genes["estimate"], reference["log2FoldChange"])[0, 1] > 0.98
    assert np.median(table.genes["se"] / reference["lfcSE"]) == pytest.approx(1, abs=0.2)
    assert table.degrees == (pytest.approx(6, abs=2) if name == "limma" else np.inf)  # 4 + 4 samples


def test_a_test_of_several_effects_is_not_credited_to_one():
    table = read_one(fixture("deseq2_joint"))  # this effect is between two sets of healthy samples
    assert "several effects" in said(table) and table.genes["z"].abs().max() < 4
    alone = pd.read_csv(fixture("one-p-for-several-effects")).drop(columns="logFC.treated")
    with pytest.raises(InputError, match="several effects at once"):
        read_one(alone)


def test_a_threshold_is_suspected_from_the_p_values_alone():
    table = read_one(pd.read_csv(fixture("edger_treat")).drop(columns="unshrunk.logFC"))
    assert "glmTreat" in table._history.warnings[0]


def test_geo2r_matches_an_expression_file_through_its_probes():
    table = pd.read_csv(fixture("geo2r-beside-probes"), sep="\t")
    values = pd.DataFrame(np.random.default_rng(0).normal(7, 1, (8, 200)), list("abcdefgh"), table["ID"].tolist())
    files = {"north": table, "south": values.assign(group=["sick", "well"] * 4)}
    assert crossde.read_studies(files, "group", "sick")[0].genes.index.tolist() == table["ID"].tolist()


def oriented(source, flip=None, case=None, control=None):
    read = read_results(read_tables(source, ReadOptions())[0], "north", ReadOptions())
    return result_table(read, TableOptions.of(ReadOptions(flip=flip, case=case, control=control), ["north"]), History())


@pytest.mark.parametrize(
    ("options", "sign", "warning"),
    [
        ({}, -1, None),
        ({"flip": "north"}, 1, None),
        ({"case": "sick"}, 1, None),
        ({"case": "Sick", "control": "healthy"}, 1, None),
        ({"case": {"north": "sick", "south": "healthy"}}, 1, None),
        ({"case": "sick", "control": "healthy", "flip": "north"}, 1, None),
        ({"case": "healthy"}, -1, None),
        ({"case": "healthy", "flip": "north"}, 1, "leave it out"),
        ({"case": "treated", "control": "healthy"}, -1, "not the contrast"),
    ],
)
def test_a_stated_direction_is_heeded_and_never_flipped_twice(options, sign, warning):
    table = oriented(fixture("direction-stated-in-table"), **options)
    assert table.genes.loc["BQN1", "estimate"] == pytest.approx(sign * 2.1816) and "'sample_2' over" in said(table)
    assert warning in table._history.warnings[0] if warning else not table._history.warnings


@pytest.mark.parametrize("contrast", ["healthy_vs_sick", "group_healthy_vs_sick", "healthy-sick", "not_sick vs. sick"])
def test_a_contrast_s_name_states_a_direction(contrast):
    truth = results()
    for table in (
        named(truth, e="logFC", se="SE").assign(contrast=contrast),
        named(truth, e=f"log2FC ({contrast})", se="SE"),
    ):
        np.testing.assert_allclose(oriented(table, case="sick").genes["estimate"], -truth["e"])


@seeded
@given(seeds, st.sampled_from(["contrast", "cluster", "arm"]), st.booleans())
def test_stacked_contrasts_are_never_mixed(seed, column, is_sorted):
    parts = {name: named(results(seed=seed + n, genes=60), e="logFC", se="SE") for n, name in enumerate("abc")}
    stacked = pd.concat([part.assign(**{column: name}) for name, part in parts.items()])
    stacked = stacked.sort_values("SE") if is_sorted else stacked
    with pytest.raises(InputError, match=f"--where '{column}="):
        read_one(stacked)
    chosen = read_one(stacked, where=f"{column}=b").genes
    np.testing.assert_allclose(chosen.loc[parts["b"].index, "estimate"], parts["b"]["logFC"])


def test_letter_case_makes_no_second_contrast():
    table = pd.read_csv(fixture("cuffdiff-untested"))
    table.loc[0, "sample_1"] = "HEALTHY"
    assert len(read_one(table).genes) == 140


def test_perseus_s_long_names_are_read_and_state_no_direction():
    truth = results(np.inf)
    table = named(truth, e="Student's T-test Difference A_B")
    read = read_one(table.assign(**{"-Log Student's T-test p-value A_B": -np.log10(truth["p"])}))
    np.testing.assert_allclose(read.genes["z"], truth["t"])
    assert " over " not in said(read)


def test_stacked_contrasts_without_a_name_are_refused():
    with pytest.raises(InputError, match="lists them again"):
        read_one(pd.concat([named(results(seed=seed), e="logFC", se="SE") for seed in (0, 1)]))


@pytest.mark.parametrize("form", ["{role}.{name}", "{name}_{role}", "{role} ({name})"])
def test_contrasts_side_by_side_keep_their_own_tests(form):
    parts = {name: results(seed=seed) for seed, name in enumerate(["A_vs_B", "B_vs_A", "A_vs_B_late"])}
    roles = {"e": "logFC", "t": "t", "p": "P.Value"}
    wide = pd.DataFrame(
        {form.format(role=role, name=name): part[key] for name, part in parts.items() for key, role in roles.items()}
    )
    with pytest.raises(InputError, match="side by side"):
        read_one(wide)
    for name, part in parts.items():
        table = read_one(wide, where=f"contrast={name}")
        np.testing.assert_allclose(table.genes["se"], part["se"])
        assert table.degrees == pytest.approx(12, rel=0.005)


def test_a_named_effect_takes_its_own_error():
    table = read_one(fixture("table-column-not-found"), table_columns={"effect": "late_lfc"})
    assert table.genes.loc["BQN1"].tolist() == pytest.approx([2.0056, 0.20847, 2.0056 / 0.20847])


SCALES = {
    "lnFC": lambda x: x * np.log(2),
    "log10 fold change": lambda x: x * np.log10(2),
    "FC": lambda x: 2**x,
    "Fold Change": lambda x: np.sign(x) * 2 ** np.abs(x),
}


@seeded
@given(seeds, st.sampled_from(list(SCALES)))
def test_every_scale_gives_the_same_effect_and_error(seed, column):
    truth = results(np.inf, seed, genes=60)
    table = read_one(named(truth, e=column, low="lower", high="upper").map(SCALES[column]))
    np.testing.assert_allclose(table.genes[["estimate", "se"]], truth[["e", "se"]], rtol=1e-6)


def test_infinite_fold_changes_are_left_out():
    table = named(results(), e="logFC", p="pvalue")
    table.iloc[:3, 0] = [np.inf, -1.79769e308, 1.79769e308]
    assert len((read := read_one(table)).genes) == 297 and "infinite in 3 rows" in said(read)


P_FORMS = {
    "bound": lambda p, _: p.map(lambda x: "<0.001" if x < 0.001 else repr(x)),
    "floor": lambda p, _: p.clip(1e-3),
    "three decimals": lambda p, _: p.round(3),
    "upper tail": lambda p, t: pd.Series(stats.norm.sf(t), p.index),
    "nearer tail": lambda p, _: p / 2,
    "adjusted": lambda p, _: pd.Series(adjusted(p), p.index),
}


@pytest.mark.parametrize("form", P_FORMS)
@settings(seeded, max_examples=5)
@given(seeds)
def test_no_form_of_p_caps_what_the_error_gives(form, seed):
    truth = results(np.inf, seed, genes=1000)
    table = read_one(named(truth, e="logFC", se="SE").assign(pvalue=P_FORMS[form](truth["p"], truth["t"])))
    np.testing.assert_allclose(table.genes["z"], truth["t"], atol=0.01)
    assert table.degrees == np.inf


def test_adjusted_p_values_still_give_the_degrees_of_freedom():
    truth = results()
    atlas = named(truth, e="g1_g2.log2foldchange", t="g1_g2.t-statistic").assign(**{"g1_g2.p-value": adjusted(truth.p)})
    assert read_one(atlas).degrees == pytest.approx(12, rel=0.005)


def test_adjusted_p_values_are_told_by_their_ties_under_any_name():
    table = pd.read_csv(fixture("adjusted-p-by-values")).set_axis(["gene", "p", "logFC"], axis=1)
    with pytest.raises(InputError, match="look adjusted"):
        read_one(table)
    assert "look adjusted" in read_one(table, table_columns={"p": "p"})._history.warnings[0]


@seeded
@given(seeds, st.sampled_from([300, 3000, 20_000]))
def test_only_adjusting_leaves_its_ties(seed, count):
    z = np.random.default_rng(seed).normal(3 * (np.arange(count) < count / 10))
    p = 2 * stats.norm.sf(np.abs(z))
    assert has_ties_of_adjusting(adjusted(p))
    digits = np.array([float(f"{value:.2g}") for value in p])
    for raw in (p, p.round(2), p.round(3), digits, np.ceil(p * 201) / 201, 2 * stats.norm.sf(np.abs(z.round(2)))):
        assert not has_ties_of_adjusting(raw)


def test_fdr_notices_p_values_that_are_adjusted_already():
    p = pd.read_csv(fixture("fdr-adjusted-by-values"), sep="\t")["g1_g2.p-value"]
    with pytest.warns(UserWarning, match="look adjusted already.* 428 are below 0.05"):
        crossde.fdr.adjust(p)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: named(t, e="logFC", p="padj").assign(pvalue=adjusted(t.p)), "were swapped"),
        (lambda t: named(t, e="logFC").assign(lower=t.low + 1, upper=t.high + 1), "outside its interval"),
        (lambda t: named(t, e="logFC").assign(**{"-log10(padj)": -np.log10(adjusted(t.p))}), "an adjusted p"),
        (lambda t: named(t, se="SE").assign(FC=2**t.e), "scale of its error"),
        (lambda t: named(t, e="logFC").assign(p=t.p.map(lambda p: ">0.05" if p > 0.05 else str(p))), "lower bound"),
    ],
)
def test_a_table_that_contradicts_itself_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        read_one(change(results()))


def test_an_error_that_does_not_fit_the_interval_gets_a_warning():
    table = named(results(), e="logFC", low="CI.L", high="CI.R").assign(SE=3 * results()["se"])
    assert "its interval spans" in read_one(table)._history.warnings[0]


def test_other_tables_without_a_header_are_refused(tmp_path):
    named(results(), e="logFC", t="t", p="p").to_csv(tmp_path / "north.csv", header=False)
    with pytest.raises(InputError, match="has no header"):
        read_one(tmp_path / "north.csv")

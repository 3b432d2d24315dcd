"""Tables of results that could be misread in silence: their direction, scale, layout and kind of test."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import crossde
from crossde import InputError
from tests.helpers import SHARED, command, needs_shared, small_studies
from tests.interface.studies.test_published_tables import fixture, said, seeded, seeds
from tests.interface.studies.test_result_tables import named, read_one, results

CASES = SHARED / "cases-further"
CLASSES = {"case": "sick", "control": "healthy"}
TRUTH = results(np.inf, genes=120)
PLAIN = named(TRUTH, e="log2FC", se="SE")
few = settings(seeded, max_examples=6)


def north(folder, **options):
    """The case's first table as read, and as written."""
    path = next((CASES / folder).glob("north.*"))
    written = pd.read_excel(path, header=2) if path.suffix == ".xlsx" else pd.read_csv(path, sep=None, engine="python")
    return read_one(path, **options), written


def p_values(table):
    return 2 * stats.norm.sf(table.genes["z"].abs())


@needs_shared
@pytest.mark.parametrize(
    ("folder", "options", "effect", "words"),
    [
        ("abundance-ratio", {}, lambda t: np.log2(t.iloc[:, 1]), "'sick' over 'healthy'"),
        (
            "abundance-ratio",
            {"table_columns": {"effect": "Abundance Ratio: (sick) / (healthy)"}},
            lambda t: np.log2(t.iloc[:, 1]),
            "Took log2",
        ),
        ("contrast-run-into-logfc", {"where": "contrast=late"}, lambda t: t["latelogFC"], "'late.P.Value'"),
        ("contrasts-under-merged-cells", {"where": "contrast=late"}, lambda t: t["logFC.1"], "'late P.Value'"),
        ("dates-as-serial-numbers", {}, lambda t: t["log2FoldChange"], "6 gene ids that a spreadsheet"),
        ("mast-interval", {}, lambda t: t["coef"], "error comes from 'ci.lo'"),
        ("msstats-label-direction", CLASSES, lambda t: -t["log2FC"], "runs the other way"),
        ("msstats-label-direction", {"case": "sick"}, lambda t: -t["log2FC"], "runs the other way"),
        ("nebula-natural-log", {"where": "contrast=groupsick"}, lambda t: t.iloc[:, 1] / np.log(2), "natural"),
        ("nebula-natural-log", {}, lambda t: t.iloc[:, 1] / np.log(2), "natural"),
        ("perseus-direction", CLASSES, lambda t: -t.iloc[:, 2], "runs the other way"),
        ("perseus-direction", {"case": "sick"}, lambda t: -t.iloc[:, 2], "runs the other way"),
        ("tables-of-cells", {}, lambda t: t["avg_log2FC"], "pseudobulk"),
        ("untested-filled-with-zeros", {}, lambda t: t["log2FC"][t["log2FC"] != 0], "40 rows as untested"),
        ("cuffdiff-unnamed-genes", {}, lambda t: t["log2(fold_change)"][t["gene"] != "-"], "--id-column gene_id"),
    ],
)
def test_a_case_gives_its_effects(folder, options, effect, words):
    table, written = north(folder, **options)
    np.testing.assert_allclose(table.genes["estimate"], effect(written))
    assert words in said(table)


@needs_shared
def test_the_cases_give_their_genes_and_tests():
    table, written = north("contrasts-with-own-gene-columns", where="contrast=late")
    np.testing.assert_allclose(table.genes.loc[written["late_names"], "estimate"], written["late_logfoldchanges"])
    table, written = north("deseq2-threshold-since-1-44")
    np.testing.assert_allclose(table.genes["z"], written["stat"], rtol=1e-3)
    table, written = north("limma-small-study")
    tests = crossde.classical.linear_models([table])
    np.testing.assert_allclose(np.log(tests["p"]), np.log(written["P.Value"]), rtol=2e-3, atol=1e-4)
    assert table.degrees == pytest.approx(4, abs=1) and tests["df"][0] == pytest.approx(24, abs=0.1)
    parts = crossde.read_studies(CASES / "studies-stacked-in-a-table" / "all.csv", split="study")
    assert [(part.name, len(part.genes)) for part in parts] == [("north", 200), ("south", 200), ("west", 200)]


@needs_shared
def test_years_and_decades_give_the_same_tests_and_a_warning():
    years, decades = (crossde.read_studies(CASES / "units-decide-the-weight" / unit) for unit in ("years", "decades"))
    (warning,) = crossde.check(years).warnings
    assert "'north'" in warning and "--sample-sizes" in warning and not crossde.check(decades).warnings
    first, second = (crossde.fit(studies, quick=True).genes.sort_values("gene") for studies in (years, decades))
    assert first["called"].tolist() == second["called"].tolist()


# Direction


def places(text):
    yield PLAIN.rename(columns={"log2FC": f"log2FC {text}"})
    yield PLAIN.assign(experiment=text)


@pytest.mark.parametrize(
    "form",
    ["{}-{}", "{} / {}", "{}vs{}", "{}.v.{}", "{} minus {}", "group{}-group{}", "{}_24h - {}_24h", "{}_vs_{}_day3"],
)
def test_a_formula_of_the_classes_is_heeded(form):
    for sign, order in ((1, ("Sick", "Healthy")), (-1, ("Healthy", "Sick"))):
        for table in places(form.format(*order)):
            read = read_one(table, **CLASSES)
            np.testing.assert_allclose(read.genes["estimate"], sign * TRUTH["e"])
            assert not read._history.warnings


@seeded
@given(
    st.sampled_from([("sick", "healthy"), ("treated", "untreated"), ("KO", "WT"), ("female", "male"), ("d10", "d1")]),
    st.text("_.:|>~+, ", min_size=1, max_size=2) | st.sampled_from([" to ", "_and_"]),
)
def test_any_other_order_of_the_classes_is_questioned(classes, separator):
    case, control = classes
    for first, second in (classes, classes[::-1]):
        elsewhere = PLAIN.assign(**{f"FDR {first}{separator}{second}": 0.5}), PLAIN.assign(one=first, other=second)
        for table in (*places(first + separator + second), *elsewhere):
            read = read_one(table, case=case, control=control)
            np.testing.assert_allclose(read.genes["estimate"], TRUTH["e"])
            assert ("--flip study1" in " ".join(read._history.warnings)) == (first == control)


@pytest.mark.parametrize(("case", "control"), [("ER+", "ER-"), ("Apoe-/-", "Apoe+/+")])
def test_classes_may_differ_in_their_signs_alone(case, control):
    for form, sign in (("{} vs {}", -1), ("{}/{}", -1), ("{}_{}", 1)):
        read = read_one(PLAIN.assign(test=form.format(control, case)), case=case, control=control)
        np.testing.assert_allclose(read.genes["estimate"], sign * TRUTH["e"])
        assert bool(read._history.warnings) == (sign == 1)


def test_an_arrow_a_file_s_name_and_half_a_formula_question_the_direction(tmp_path):
    PLAIN.to_csv(path := tmp_path / "healthy_vs_sick.csv")
    for read in (
        read_one(path, **CLASSES),
        read_one(PLAIN.assign(test="healthy -> sick"), **CLASSES),
        read_one(PLAIN.assign(test="healthy-sick"), case="sick"),
    ):
        np.testing.assert_allclose(read.genes["estimate"], TRUTH["e"])
        assert "its direction is in doubt" in read._history.warnings[0]
    assert not read_one(PLAIN.assign(test="sick-healthy"), case="sick")._history.warnings


def test_a_flip_answers_the_question():
    read = read_one(PLAIN.assign(run="healthy_sick"), flip="study1", **CLASSES)
    assert np.allclose(read.genes["estimate"], -TRUTH["e"]) and not read._history.warnings


@pytest.mark.parametrize("sign", [1, -1])
def test_means_and_named_baselines_settle_the_direction(sign):
    means = PLAIN.assign(mean_healthy=50.0, mean_sick=50 * 2 ** (sign * TRUTH["e"]), n_healthy=3, n_sick=4)
    below, above = ("healthy", "sick")[::sign]
    for table in (means, PLAIN.assign(reference=below, level=above)):
        read = read_one(table, **CLASSES)
        assert np.allclose(read.genes["estimate"], sign * TRUTH["e"]) and not read._history.warnings


def test_a_title_can_question_the_direction_and_a_part_of_a_word_cannot(tmp_path):
    (tmp_path / "north.csv").write_text("log2 fold change (MLE): condition healthy vs sick\n" + PLAIN.to_csv())
    assert "--flip north" in read_one(tmp_path / "north.csv", **CLASSES)._history.warnings[0]
    table = named(TRUTH, e="log2FoldChange", se="SE").assign(normalised_young=1.0)
    assert not read_one(table, case="young", control="old")._history.warnings


# Scale


@pytest.mark.parametrize(("base", "scale"), [(2, lambda x: x), ("e", np.log), (10, np.log10), ("none", None)])
def test_the_logarithm_can_be_named(base, scale):
    effect = TRUTH["e"] if base == 2 else 2 ** TRUTH["e"] if scale is None else scale(2 ** TRUTH["e"])
    tables = {"a": pd.DataFrame({"estimate": effect, "p": TRUTH["p"]}), "b": PLAIN}
    for option in (base, {"a": base}, [f"A={base}"]):
        for read in crossde.read_studies(tables, log_base=option):
            np.testing.assert_allclose(read.genes[["estimate", "se"]], TRUTH[["e", "se"]], rtol=1e-6)
            assert "Assumed" not in said(read)


def test_an_assumed_logarithm_is_stated_and_a_wrong_option_refused(tmp_path):
    named(TRUTH, e="logFC", se="SE").to_csv(tmp_path / "a.csv")
    assert "Assumed that 'logFC' is a log2" in said(read_one(tmp_path)) and "Assumed" not in said(read_one(PLAIN))
    for option, message in (("b=e", "those are 'a'"), ("3", "'10'"), ("none", "no plain ratio")):
        result = command("check", tmp_path, "--log-base", option)
        assert result.exit_code == 2 and message.strip("'") in " ".join(result.output.split())


@few
@given(seeds, st.sampled_from([0.01, 0.3, 1, 3.4, 12]))
def test_a_unit_sets_no_weight_and_gets_a_warning(seed, unit):
    from crossde.studies.evidence import summary_of

    tables = {name: named(results(np.inf, seed + n), e="log2FC", se="SE") for n, name in enumerate("abc")}
    studies = crossde.read_studies(tables | {"b": tables["b"] * unit})
    assert len({summary_of(study).evidence.weight[0] for study in studies}) == 1
    warned = [one.study for one in crossde.check(studies).warnings if one.kind == "other scale"]
    assert warned == ["b"] * (unit != 1)


@needs_shared
def test_quiet_counts_beside_a_strong_study_are_no_other_scale():
    folder = SHARED / "cases-published" / "folder-for-each-sample"
    north, south = crossde.read_studies([folder / "north", folder / "south.csv"], "group", "sick")
    assert "another scale" not in " ".join(crossde.check([north, south]).warnings)
    stretched = crossde.Study("tenfold", 10 * south.expression, south.is_case)
    assert "another scale" in " ".join(crossde.check([south, stretched]).warnings)


def test_a_stronger_effect_is_no_other_scale():
    tables = {name: named(results(np.inf, n), e="log2FC", se="SE") for n, name in enumerate("abc")}
    tables["b"]["log2FC"] += 4 * np.random.default_rng(99).normal(0, 0.6, 300)
    assert not crossde.check(crossde.read_studies(tables)).warnings


# Contrasts side by side


def blocks(seed):
    parts = {name: results(np.inf, seed + n, genes=60).sort_values("p") for n, name in enumerate(["early", "late"])}
    return {name: named(part, e="logFC", p="P.Value").reset_index(names="Gene") for name, part in parts.items()}


def assert_each_is_read(source, parts, **options):
    for name, part in parts.items():
        table = read_one(source, where=f"contrast={name}", **options)
        assert table.genes.index.tolist() == part["Gene"].tolist()
        np.testing.assert_allclose(table.genes["estimate"], part["logFC"])
        np.testing.assert_allclose(table.genes["z"].abs(), stats.norm.isf(part["P.Value"] / 2))


@pytest.mark.parametrize("form", ["{name}{role}", "{role}{name}", "{name}_{role}", "{role} ({name})"])
@pytest.mark.parametrize("genes", ["named", "repeated", "numbered", "last"])
def test_each_contrast_takes_its_own_genes(form, genes):
    parts = blocks(0)
    order = ["logFC", "P.Value", "Gene"] if genes == "last" else ["Gene", "logFC", "P.Value"]
    wide = pd.concat([part[order] for part in parts.values()], axis=1)
    own = {"named": None, "numbered": {"early": "Gene", "late": "Gene.1"}}.get(genes, dict.fromkeys(parts, "Gene"))
    wide.columns = [
        own[name] if own and role == "Gene" else form.format(name=name, role=role) for name in parts for role in order
    ]
    assert_each_is_read(wide, parts)
    assert_each_is_read(wide, parts, id_column=None if genes == "named" else "Gene")


@few
@given(seeds, st.sampled_from([("early", "late"), ("Gene", "Symbol"), ("", ""), ("analyte 1", "x")]), st.booleans())
def test_a_contrast_s_genes_are_known_by_their_values(seed, headings, stand_last):
    parts = blocks(seed)
    order = ["logFC", "P.Value", "Gene"] if stand_last else ["Gene", "logFC", "P.Value"]
    wide = pd.concat([part[order] for part in parts.values()], axis=1)
    wide.columns = [
        own if role == "Gene" else f"{name}_{role}" for name, own in zip(parts, headings, strict=True) for role in order
    ]
    assert_each_is_read(wide, parts)


def test_columns_that_were_named_by_hand_take_their_own_genes():
    parts = blocks(0)
    wide = pd.concat([part.set_axis([f"{name}_{x}" for x in "nlp"], axis=1) for name, part in parts.items()], axis=1)
    table = read_one(wide, table_columns={"effect": "late_l", "p": "late_p"})
    assert table.genes.index.tolist() == parts["late"]["Gene"].tolist()


@pytest.mark.parametrize(
    "headings",
    [
        ["early", "", "", "late", "", ""],
        ["", "early", "", "", "late", ""],
        ["early", "early", "early", "late", "late", "late"],
    ],
)
def test_contrasts_under_headings(tmp_path, headings):
    parts = blocks(1)
    wide = pd.concat(parts.values(), axis=1)
    (tmp_path / "north.csv").write_text(",".join(headings) + "\n" + wide.to_csv(index=False))
    book = openpyxl.Workbook()
    for row in (["Table S1"], headings, list(wide), *wide.to_numpy().tolist()):
        book.active.append(row)
    book.save(tmp_path / "north.xlsx")
    for path in tmp_path.iterdir():
        assert_each_is_read(path, parts)
    with pytest.raises(InputError, match="side by side: 'early', 'late'"):
        read_one(tmp_path / "north.xlsx")
    with pytest.raises(InputError, match="in a row above its columns"):
        read_one(wide)


def test_the_contrasts_may_stand_under_the_quantities(tmp_path):
    parts = {name: part.sort_values("Gene", ignore_index=True) for name, part in blocks(2).items()}
    wide = pd.concat([parts["late"]["Gene"], *(parts[name][x] for x in ("logFC", "P.Value") for name in parts)], axis=1)
    header = "Gene,logFC,,P.Value,\n,early,late,early,late\n"
    (tmp_path / "north.csv").write_text(header + wide.to_csv(index=False, header=False))
    assert_each_is_read(tmp_path / "north.csv", parts)


# Tests


def beyond(z, t):
    return stats.norm.cdf(t - abs(z)) + stats.norm.cdf(-t - abs(z))


# The statistic and p-value of each of DESeq2's hypotheses, from the effect and threshold in standard errors.
HYPOTHESES = {
    "greaterAbs": lambda z, t: (z, beyond(z, t)),
    "greaterAbsUPSHOT": lambda z, t: (z, np.mean([beyond(z, t * x) for x in np.arange(0.005, 1, 0.01)], axis=0)),
    "greaterAbs2014": lambda z, t: (np.sign(z) * (abs(z) - t).clip(0), (2 * stats.norm.sf(abs(z) - t)).clip(0, 1)),
    "lessAbs": lambda z, t: ((t - abs(z)).clip(0), stats.norm.sf(t - abs(z))),
    "greater": lambda z, t: ((z - t).clip(0), stats.norm.sf(z - t)),
    "greater, unclipped": lambda z, t: (z - t, stats.norm.sf(z - t)),
    "greater, PyDESeq2": lambda z, t: ((z - t).clip(0), stats.norm.sf((z - t).clip(0))),
    "less": lambda z, t: (-(-z - t).clip(0), stats.norm.sf(-z - t)),
}


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
@few
@given(seeds, st.sampled_from([0, 0.1, 0.585, 1, 2]))
def test_no_hypothesis_of_deseq2_changes_the_evidence(hypothesis, seed, threshold):
    truth = results(np.inf, seed)
    stat, p = HYPOTHESES[hypothesis](truth["t"], (threshold or 1e-9) / truth["se"])
    table = named(truth, e="log2FoldChange", se="lfcSE").assign(stat=stat, pvalue=p)
    read = read_one(table.map(lambda x: float(f"{x:.5g}")))
    np.testing.assert_allclose(read.genes["z"], truth["t"], atol=0.01)
    assert "shrunken" not in said(read)


@few
@given(seeds, st.floats(2, 300), st.sampled_from(["{:.3g}", "{:.6g}", "{:.3f}", "{!r}"]))
def test_an_ordinary_test_is_taken_for_no_other(seed, degrees, digits):
    table = named(results(degrees, seed), e="log2FoldChange", se="lfcSE", t="stat", p="pvalue")
    words = said(read_one(table.map(lambda x: float(digits.format(x)))))
    assert not any(word in words for word in ("threshold", "one-sided", "shrunken", "rounded to steps"))


def test_normal_shrinkage_is_recognised():
    assert "lfcShrink" in said(read_one(fixture("deseq2_shrunken")))
    assert "lfcShrink" not in said(read_one(fixture("deseq2_wald"))) + said(read_one(fixture("pydeseq2")))


def test_limma_s_own_p_values_come_back():
    table = read_one(fixture("limma"))
    written = pd.read_csv(fixture("limma"), index_col=0).loc[table.genes.index]
    np.testing.assert_allclose(crossde.classical.linear_models([table])["p"], written["P.Value"], rtol=0.02)


@few
@given(seeds)
def test_rounded_effects_keep_their_evidence(seed):
    truth = results(12, seed, genes=1000)
    truth[["e", "se"]] *= 0.4
    atlas = named(truth, t="g1_g2.t-statistic").assign(
        **{"g1_g2.p-value": stats.false_discovery_control(truth["p"]), "g1_g2.log2foldchange": truth["e"].round(1)}
    )
    table = read_one(atlas)
    np.testing.assert_allclose(p_values(table), truth["p"], rtol=0.05)
    assert "rounded to steps of 0.1" in said(table) and (np.sign(table.genes["z"]) == np.sign(truth["t"])).all()
    assert (table.genes["estimate"] - truth["e"].round(1)).abs().max() <= 0.05 + 1e-9


@pytest.mark.parametrize("filler", [0, "-"])
@pytest.mark.parametrize(
    "names", [{"p": "pvalue"}, {"se": "SE", "p": "p"}, {"t": "t", "p": "p"}, {"se": "SE"}, {"t": "t"}]
)
def test_filled_rows_are_no_genes(filler, names):
    table = named(TRUTH, e="log2FC", **names).astype(object)
    table.iloc[:20] = filler
    read = read_one(table.rename(index={"G20": "-"}))
    assert read.genes.index.tolist() == TRUTH.index[21:].tolist() and "Left out 20 rows" in said(read)


def test_plain_ratios_may_be_filled_with_ones_and_ids_with_a_word():
    table = pd.DataFrame({"FC": 2 ** TRUTH["e"], "p": TRUTH["p"]}).rename(index=dict.fromkeys(["G20", "G21"], "n/a"))
    table.iloc[:20] = 1, 0
    assert read_one(table).genes.index.tolist() == TRUTH.index[22:].tolist()


def test_entrez_ids_are_no_dates():
    assert "spreadsheet" not in said(read_one(PLAIN.set_axis([str(44600 + n) for n in range(120)])))


# Tables of cells


@pytest.mark.parametrize(
    ("names", "others", "factor"),
    [
        ({"e": "estimate", "se": "std_err", "p": "p_value"}, ["normalized_effect"], 1 / np.log(2)),
        ({"e": "B Log2 Fold Change", "p": "B P-Value"}, ["FeatureName", "B Average"], 1),
        ({"e": "log2FC", "p": "pval"}, ["pct_nz_group"], 1),
    ],
)
def test_other_tools_test_cells_too(names, others, factor):
    read = read_one(named(TRUTH, **names).assign(**{name: TRUTH.index if "Name" in name else 0.5 for name in others}))
    np.testing.assert_allclose(read.genes["estimate"], factor * TRUTH["e"])
    assert "pseudobulk" in read._history.warnings[0]


def test_scanpy_s_change_without_reads_is_left_out():
    table = named(TRUTH, e="logfoldchanges", p="pvals")
    table.iloc[:3, 0] = [25.3, -27.1, 21.9]
    assert len((read := read_one(table)).genes) == 117 and "pseudobulk" in read._history.warnings[0]


@pytest.mark.parametrize("threshold", [0.1, 0.25])
def test_seurat_s_threshold_gets_seurat_s_advice(threshold):
    table = named(results(np.inf, genes=1000), e="avg_log2FC", p="p_val")
    with pytest.raises(InputError, match=r"logfc\.threshold = 0"):
        read_one(table[table["avg_log2FC"].abs() >= threshold])


# Stacked studies


@few
@given(seeds, st.booleans())
def test_split_gives_each_stacked_study_as_it_would_be_read_alone(seed, is_sorted):
    columns = {"a": {"se": "SE"}, "b": {"p": "pvalue"}, "c": {"se": "SE", "p": "pvalue"}}
    parts = {
        name: named(results(5 + 9 * n, seed + n, 60), e="log2FC", **columns[name]) for n, name in enumerate(columns)
    }
    stacked = pd.concat([part.assign(cohort=name) for name, part in parts.items()])
    options = {"flip": "b", "sample_sizes": {"c": (4, 5)}, "log_base": {"a": "e"}}
    split = crossde.read_studies(stacked.sort_values("log2FC") if is_sorted else stacked, split="cohort", **options)
    for one, alone in zip(split, crossde.read_studies(parts, **options), strict=True):
        pd.testing.assert_frame_equal(one.genes.sort_index(), alone.genes.sort_index())
        assert (one.name, one.degrees, one.cases) == (alone.name, alone.degrees, alone.cases)


def test_split_goes_with_where_and_with_other_files():
    stacked = pd.concat([(PLAIN * hour).assign(study=name, time=hour) for name in "ab" for hour in (1, 2)])
    with pytest.raises(InputError, match="--split 'study'"):
        read_one(stacked)
    files = {"one": stacked, "two": stacked[stacked["study"] == "a"], "three": PLAIN}
    studies = crossde.read_studies(files, split="study", where=["a=time=1", "b=time=2"])
    assert [study.name for study in studies] == ["one_a", "b", "two_a", "three"]
    assert [study.genes["se"].iloc[0] / TRUTH["se"].iloc[0] for study in studies] == [1, 2, 1, 1]


def test_our_own_table_by_study_is_read_again(tmp_path):
    fit = crossde.fit(small_studies(), quick=True, out=tmp_path / "run")
    again = crossde.classical.linear_models(crossde.read_studies(tmp_path / "run" / "by_study.csv", split="study"))
    both = fit.by_study.merge(again, on=["gene", "study"])
    assert len(both) == len(fit.by_study)
    np.testing.assert_allclose(both[["estimate_x", "se_x", "p_value"]], both[["estimate_y", "se_y", "p"]], rtol=0.01)

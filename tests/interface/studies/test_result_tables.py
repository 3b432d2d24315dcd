import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import crossde
from crossde import InputError
from tests.helpers import SHARED, command, needs_shared, small_studies, write_studies


def results(degrees=12.0, seed=0, genes=300):
    generator = np.random.default_rng(seed)
    se = generator.gamma(8, 0.03, genes)
    estimate = np.random.default_rng(99).normal(0, 0.6, genes) + se * generator.normal(size=genes)
    t, half = estimate / se, se * stats.t.isf(0.025, degrees)
    columns = {"e": estimate, "se": se, "t": t, "p": 2 * stats.t.sf(np.abs(t), degrees), "other": 1.5}
    return pd.DataFrame(columns | {"low": estimate - half, "high": estimate + half}, [f"G{n}" for n in range(genes)])


def named(table, **names):
    return table[list(names)].rename(columns=names)


def read_one(table, **options):
    return crossde.read_studies(table, **options)[0]


@pytest.mark.parametrize(
    ("degrees", "names"),
    [
        (np.inf, {"other": "baseMean", "e": "log2FoldChange", "se": "lfcSE", "t": "stat", "p": "pvalue"}),
        (np.inf, {"e": "logFC", "other": "logCPM", "p": "PValue"}),
        (12.0, {"e": "logFC", "t": "t", "p": "P.Value", "other": "B"}),
        (12.0, {"e": "Log2FC", "p": "pvalue", "low": "CI.L", "high": "CI.R"}),
        (12.0, {"e": "estimate", "se": "std.error", "p": "p.value"}),
        (np.inf, {"e": "beta", "low": "conf.low", "high": "conf.high"}),
    ],
    ids=["DESeq2", "edgeR", "limma", "interval", "broom", "interval alone"],
)
def test_every_layout_gives_the_same_errors(degrees, names):
    truth = results(degrees)
    table = read_one(named(truth, **names))
    assert table.degrees == pytest.approx(degrees, rel=0.005)
    np.testing.assert_allclose(table.genes["se"], truth["se"], rtol=0.002)
    np.testing.assert_allclose(2 * stats.norm.sf(table.genes["z"].abs()), truth["p"], rtol=0.05)


@settings(max_examples=10)
@given(st.floats(3, 200), st.integers(0, 1000))
def test_rounded_tables_give_their_degrees_of_freedom(degrees, seed):
    rounded = named(results(degrees, seed), e="logFC", t="t", p="P.Value").map(lambda x: float(f"{x:.4g}"))
    table = read_one(rounded)
    assert table.degrees == pytest.approx(degrees, rel=0.02) and "do not match" not in " ".join(table.notices)


def test_geo2r_has_its_genes_read_for_its_probes():
    table = named(results(), p="P.Value", t="t", e="logFC").rename_axis("Gene.symbol").reset_index()
    table = table.set_axis(pd.Index([f"{n}_at" for n in range(300)], name="ID"))
    table.iloc[:2, 0] = ["", "G2"]
    assert sorted(read_one(table).genes.index) == sorted(f"G{n}" for n in range(2, 300))


def test_columns_can_be_named():
    table = named(results(), e="shift", se="noise")
    with pytest.raises(InputError, match=r"needs --label and --case.*--table-column"):
        read_one(table)
    assert len(read_one(table, table_columns={"effect": "shift", "se": "noise"}).genes) == 300


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[table["pvalue"] < 0.05], "cut to its significant rows"),
        (lambda table: table[table["logFC"] > 0], "one sign"),
        (lambda table: table[table["logFC"].abs() > 0.5].assign(pvalue=0.5), "cut to its large effects"),
        (lambda table: table.rename(columns={"pvalue": "padj"}), "an adjusted p"),
        (lambda table: table.assign(pvalue=-np.log10(table["pvalue"])), "between 0 and 1"),
        (lambda table: table.assign(log2FC=table["logFC"]), "several columns that could be its effect"),
    ],
)
def test_a_table_that_would_mislead_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        read_one(change(named(results(), e="logFC", p="pvalue")))


def test_shrunken_changes_and_untested_rows_get_notices():
    table = named(results(np.inf), e="log2FoldChange", se="lfcSE", p="pvalue")
    table["log2FoldChange"] *= np.linspace(0.3, 0.9, 300)
    table.iloc[:7, 2] = np.nan
    notices = " ".join(read_one(table).notices)
    assert "shrunken" in notices and "Left out 7 rows" in notices


def test_sample_sizes_set_the_unit_of_effect():
    tables = {name: named(results(seed=seed), e="logFC", se="SE") for seed, name in enumerate("ab")}
    studies = crossde.read_studies(tables, sample_sizes={"a": (8, 6)})
    assert crossde.check(studies).studies["cases"].tolist() == [8, pd.NA]
    assert "--sample-sizes b=CASES,CONTROLS" in " ".join(studies[1].notices)
    with pytest.raises(InputError, match="STUDY=CASES,CONTROLS"):
        crossde.read_studies(tables, sample_sizes=["a=8"])
    with pytest.raises(InputError, match="permutations"):
        crossde.check(studies, permutations=5)


def test_the_audit_suggests_a_flip_and_the_flip_mends_it(tmp_path):
    for seed, name in enumerate(["east", "north", "west"]):
        table = named(results(seed=seed), e="logFC", p="P.Value")
        table.assign(logFC=table["logFC"] * (-1 if name == "west" else 1)).to_csv(tmp_path / f"{name}.csv")
    assert command("check", tmp_path).output.count("add --flip") == 1
    assert "add --flip west" in command("check", tmp_path).output
    assert "Warning" not in command("check", tmp_path, "--flip", "west").output
    assert command("check", tmp_path, "--flip", "south").exit_code == 2


def test_samples_count_where_a_file_has_results_beside_them(tmp_path):
    path = write_studies(tmp_path, small_studies()) / "study1.csv"
    pd.read_csv(path).assign(logFC=1.0, pvalue=0.5).to_csv(path, index=False)
    study = read_one(path, label="tissue", case="tumour", ignore_columns=["logFC", "pvalue"])
    assert isinstance(study, crossde.Study)


@needs_shared
def test_the_odd_psoriasis_study_is_named():
    (warning,) = crossde.check(crossde.read_studies(SHARED / "data" / "psoriasis_tables")).warnings
    assert "'SRP126422' agrees with no other study" in warning

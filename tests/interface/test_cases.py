"""The right value of each input in ../shared/cases. Other members of each kind are tested beside their readers."""

import re

import numpy as np
import pandas as pd
import pytest

import crossde
from tests.helpers import SHARED, command, needs_shared

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::UserWarning")]
CASES = SHARED / "cases"


def read(case, /, *paths, **options):
    given = [CASES / case / path for path in paths or ["."]]
    return crossde.read_studies(given, "group", **{"case": "sick"} | options)


def difference(study):
    return study.expression.loc[:, study.is_case].mean(axis=1) - study.expression.loc[:, ~study.is_case].mean(axis=1)


@pytest.mark.parametrize(
    ("case", "genes", "said"),
    [
        ("compound-ids", 100, "100 ids differing by a further part"),
        ("detection-p-columns", 100, "'Detection Pval'.*Took log2"),
        ("ensembl-versions", 100, "differing in their version"),
        ("featurecounts-bam-names", 100, "'n01' for '/data/run7/n01.sorted.bam'"),
        ("filtered-row-numbers", 80, "ids are from 'gene'"),
        ("id-column-choice", 100, "ids are from 'gene_id'"),
        ("maxquant-table", 70, "ids are from 'Protein IDs'"),
        ("one-sheet-in-folder", 100, "'genes.csv' for annotation, 'samples.csv' for a sample sheet"),
        ("quotes-in-gct", 100, ""),
        ("same-people", 100, "share 5 samples: 'HG01149', 'HG01639', 'HG02468', 'HG02846', 'HG03704'"),
        ("sheet-row-numbers", 100, "Joined the sheet on the column 'sample'"),
        ("symbol-case", 100, "differing in letter case"),
        ("two-header-rows", 100, "second row"),
        ("zipped-table", 100, ""),
    ],
)
def test_a_folder_gives_its_studies(case, genes, said):
    audit = crossde.check(read(case))
    assert len(audit.studies) == 2 + (case == "zipped-table") and audit.overlap.iloc[0, -1] == genes
    assert (audit.studies[["cases", "controls"]] == 4).all(axis=None) and audit.agreement.iloc[0, 1] > 0.3
    assert re.search(said, " ".join(audit.notices + audit.warnings))


@pytest.mark.parametrize(
    ("case", "paths", "options"),
    [
        (
            "gene-assignment",
            ["studies"],
            {"probe_map": CASES / "gene-assignment/platform.txt", "gene_column": "gene_assignment"},
        ),
        ("labels-per-study", [], {"case": ["tumor", "cancer"]}),
        ("labels-per-study", [], {"case": ["north=tumor", "south=cancer"]}),
        ("one-file-per-sample", ["north", "south"], {"samples": CASES / "one-file-per-sample/all.samples.csv"}),
        ("one-file-per-sample", [], {}),
        ("summarized-experiment", ["north.rds", "south.rds"], {}),
        ("zipped-table", ["north.csv", "west.csv.zip"], {}),
    ],
)
def test_a_command_gives_two_studies_of_four_and_four(case, paths, options):
    studies = read(case, *paths, **options)
    assert [(study.expression.shape, study.is_case.sum()) for study in studies] == [((100, 8), 4)] * 2
    assert all("BQN1" in study.expression.index for study in studies)


def test_ids_and_labels_of_one_file():
    assert read("filtered-row-numbers", "north.csv")[0].expression.index[0] == "BQN1"
    assert len(read("id-column-choice", "north.csv")[0].expression) == 100
    is_case = read("sheet-row-numbers", "north.csv")[0].is_case
    assert list(is_case.index[is_case]) == ["5", "6", "7", "8"]


def test_what_the_numbers_are():
    (counts,) = read("estimated-counts", "north.tsv")
    assert len(counts.expression) == 80 and abs(difference(counts).median()) < 0.05
    assert difference(read("fpkm-mostly-low", "north.csv")[0])["MXN116"] == pytest.approx(1.00, abs=0.005)
    (coded,) = read("missing-code", "north.csv")
    assert difference(coded)["BZN21"] == pytest.approx(-0.17, abs=0.005) and "4 values of -999" in coded.notices[0]
    proteins = read("proteomics-zeros", "north.csv")[0].expression
    assert proteins.isna().to_numpy().sum() == 88
    np.testing.assert_array_equal(proteins.loc["Q00020"].round(1), [24.3, 24.3, 24.1, 24.4, 24.6, np.nan, 24.8, 24.1])


@pytest.mark.parametrize(
    ("case", "column", "statistic", "said", "bh"),
    [
        ("fdr-adjusted-column", "padj", "p", "adjusted already.*--column pvalue", None),
        ("fdr-adjusted-column", "pvalue", "p", "^(?!.*adjusted already)", 27),
        ("fdr-less-than", "p", "p", "12 bounds such as '<0.0001'", 18),
        ("fdr-low-count-spike", "stat", "z", "low-count rows", 75),
        ("fdr-one-sided", "p", "p", "55 p-values are above 0.99, where 10 are expected", 48),
        ("fdr-unsigned-statistic", "PValue", "p", "", 1),
    ],
)
def test_what_fdr_is_given(case, column, statistic, said, bh):
    found = crossde.fdr.analyse(CASES / case / "results.csv", column, statistic)
    calls = found.methods["discoveries"]
    assert re.search(said, " ".join(found.notices)) and bh in (None, calls["bh"])
    assert calls.filter(like="fdr").le(calls["p"]).all()


@pytest.mark.parametrize("columns", [["stat", "baseMean"], ["stat"]])
def test_a_spike_of_low_counts_makes_no_calls(columns):
    table = pd.read_csv(CASES / "fdr-low-count-spike/results.csv")
    found = crossde.fdr.analyse(table[columns], "stat", "z")
    assert found.discoveries("local_fdr")[:80].sum() >= 60
    assert all(found.discoveries(method)[80:].sum() <= 8 for method in ("local_fdr", "grenander_fdr"))
    assert "Prefer an empirical null" not in found._repr_html_()


def test_fdr_refuses_a_chi_square_and_reads_deseq2s_results():
    with pytest.raises(crossde.InputError, match=r"No value is negative.*--column PValue"):
        crossde.fdr.analyse(CASES / "fdr-unsigned-statistic/results.csv", "LR", "z")
    assert crossde.fdr.analyse(CASES / "summarized-experiment/results.rds", "pvalue", "p").n_tests == 100


def test_classify_notices_counts_and_running_numbers():
    counts = CASES / "classify-count-table/train.csv"
    assert "--transform log-cpm" in " ".join(crossde.discriminant.classify(counts, "group", folds=5).notices)
    assert crossde.discriminant.classify(counts, "group", folds=5, transform="log-cpm").error > 0.3
    numbered = crossde.discriminant.classify(CASES / "classify-running-number/train.csv", "group", folds=5)
    assert numbered.error > 0.3 and "'patient_no', which counts up" in " ".join(numbered.notices)


def test_a_panel_of_counts_is_predicted_as_the_whole_table(tmp_path):
    folder = CASES / "predict-panel-counts"
    command("classify", folder / "train.csv", "--label", "group", "--folds", 3, "--select", 5, "--out", tmp_path)
    for name in ("all-genes", "some-genes"):
        said = command("predict", tmp_path, folder / f"{name}.csv", "--out", tmp_path / name).output
        assert list(pd.read_csv(tmp_path / name)["predicted"]) == ["healthy"] * 4 + ["sick"] * 4
        assert ("lacks 40 of the 100 genes" in said) == (name == "some-genes")


def test_the_audit_of_real_collections():
    glioma = crossde.check(crossde.read_studies(SHARED / "data/glioma", "group", "GBM"))
    assert [text[:16] for text in glioma.warnings if "runs against" in text] == ["Study 'yamanaka'"]
    assert "no study runs against" not in " ".join(glioma.all_clear)
    doubts = crossde.check(crossde.read_studies(SHARED / "data/colorectal", "group", "tumour")).samples
    doubts = doubts.set_index("sample")["doubt"]
    assert list(doubts[["SRR11190627", "SRR11190653"]]) == ["looks like the other class", "few reads"]

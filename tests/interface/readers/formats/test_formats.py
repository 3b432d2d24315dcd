import datetime
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
import xlwt
from scipy import sparse

import crossde
from crossde import InputError
from tests.helpers import SHARED, has_r_package, needs_shared
from tests.interface.readers.helpers import CLEAN, SAMPLES, TEXT, assert_clean, read, said, write

FORMATS = SHARED / "data" / "formats"
LABELS = pd.DataFrame({"tissue": ["tumour", "tumour", "normal", "normal"]}, SAMPLES)
ROWS = TEXT.replace(",", "\t").splitlines()[1:]
GCT = "#1.2\t\t\n3\t4\nName\tDescription\ts1\ts2\ts3\ts4\t\t\n" + "".join(
    r.replace("\t", "\t7\t", 1) + "\n" for r in ROWS
)
GCT_WITH_LABELS = GCT.replace("1.2\t\t\n3\t4", "1.3\n3\t4\t1\t1").replace(
    "s4\t\t\n", "s4\ntissue\tna\ttumour\ttumour\tnormal\tnormal\n"
)
CLS = "4 2 1\n# tumour normal\n0 0 1 1\n"
SERIES = """!Series_title\t"A "quoted" title"
!Sample_geo_accession\t"s1"\t"s2"\t"s3"\t"s4"
!Sample_characteristics_ch1\t"tissue: tumour"\t"age: 50"\t"tissue: normal"\t"tissue: normal"
!Sample_characteristics_ch1\t"age: 61"\t"tissue: tumour"\t""\t"age: 7"
!series_matrix_table_begin
"ID_REF"\t"s1"\t"s2"\t"s3"\t"s4"
{}
!series_matrix_table_end
""".format("\n".join(ROWS))
SOFT = """^DATASET = GDS1
^SUBSET = GDS1_1
!subset_description = tumour
!subset_sample_id = s1,s2
!subset_type = tissue
^SUBSET = GDS1_2
!subset_description = normal
!subset_sample_id = s3,s4
!subset_type = tissue
!dataset_table_begin
ID_REF\tIDENTIFIER\ts1\ts2\ts3\ts4
{}
!dataset_table_end
""".format("\n".join(row.replace("\t", f"\tG{number}\t", 1) for number, row in enumerate(ROWS)))


def test_a_workbook_can_hold_its_own_sheet_and_other_worksheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "x.xlsx") as book:
        pd.DataFrame({"Read me": ["Made in May"]}).to_excel(book, sheet_name="notes")
        CLEAN.to_excel(book, sheet_name="values", startrow=2, startcol=1)
        LABELS.to_excel(book, sheet_name="samples")
    assert_clean(read(tmp_path, None, None, "x.xlsx"))


def test_two_worksheets_of_values_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "x.xlsx") as book:
        (CLEAN + 1).to_excel(book, sheet_name="raw")
        CLEAN.to_excel(book, sheet_name="normalised")
    with pytest.raises(InputError, match=r"x.xlsx holds the tables 'raw', 'normalised'.*--part"):
        read(tmp_path, None, name="x.xlsx")
    assert_clean(read(tmp_path, None, name="x.xlsx", part="Normalised"))


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=B2+1", "formula without a stored result"), (datetime.date(2020, 3, 1), "'2020-03-01' is not")],
)
def test_a_formula_or_date_never_passes_as_a_value(tmp_path, cell, message):
    book = openpyxl.Workbook()
    for row in (["gene", *SAMPLES], ["A", 1, 2, 3, 4], ["B", 1, cell, 3, 4]):
        book.active.append(row)
    book.save(tmp_path / "x.xlsx")
    with pytest.raises(InputError, match=f"row 3, column 's2'.*{message}"):
        read(tmp_path, None, name="x.xlsx")


def test_the_old_excel_format(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("values")
    for row, cells in enumerate([["gene", *SAMPLES], *CLEAN.astype(object).where(CLEAN.notna(), "").itertuples()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(tmp_path / "x.xls")
    assert_clean(read(tmp_path, None, name="x.xls"))


@pytest.mark.parametrize("frame", [CLEAN, CLEAN.reset_index(names="gene")])
def test_parquet(tmp_path, frame):
    frame.to_parquet(tmp_path / "x.parquet")
    assert_clean(read(tmp_path, None, name="x.parquet"))


def test_gct_with_cls(tmp_path):
    write(tmp_path / "x.cls", CLS)
    assert_clean(read(tmp_path, GCT, None, "x.gct"))
    write(tmp_path / "x.cls", "4 2 1\n# normal tumour\n1 1 0 0\n")
    assert "read the label 1 as 'tumour'" in said(read(tmp_path, GCT, None, "x.gct"))
    write(tmp_path / "x.cls", "3 2 1\n# tumour normal\n0 0 1\n")
    with pytest.raises(InputError, match=r"x.cls has 3 labels, but .*x.gct has 4 samples"):
        read(tmp_path, GCT, None, "x.gct")


@pytest.mark.parametrize("text", [SERIES, SOFT, GCT_WITH_LABELS])
def test_labels_from_the_files_own_annotations(tmp_path, text):
    assert_clean(read(tmp_path, text, None))


def test_soft_offers_its_gene_symbols(tmp_path):
    assert list(read(tmp_path, SOFT, None, id_column="identifier").expression.index) == ["G0", "G1", "G2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GCT.replace("3\t4\n", "5\t4\n"), "has 3 genes, but its line 2 promises 5"),
        (SERIES.replace("!series_matrix_table_end\n", ""), "cut short"),
        (SERIES.replace("\n".join(ROWS), ""), "empty table.*supplementary files"),
        (b"PK\3\4 and no more", "no Excel workbook"),
        (b"PAR1\x15 and no more", "damaged Parquet"),
        (b"RDX3\nX\n\0\0\0\3 and no more", "damaged R file"),
        (b"\x89HDF and no more", "no AnnData file"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "no text file"),
    ],
)
def test_damaged_files_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=f"x.csv.*{message}"):
        read(tmp_path, content)


def test_an_expression_set_without_r():
    """The file is CLEAN and LABELS, saved from R without compression."""
    assert_clean(*crossde.read_studies(Path(__file__).with_name("expression_set.rds"), "tissue", "tumour"))


def test_an_r_data_frame_without_r(tmp_path):
    rdata.write_rds(tmp_path / "x.rds", CLEAN)
    assert_clean(read(tmp_path, None, name="x.rds"))
    rdata.write_rda(tmp_path / "x.rda", {"values": CLEAN, "pheno": LABELS, "seed": 1})
    (tmp_path / "x.samples.csv").unlink()
    assert_clean(read(tmp_path, None, None, "x.rda"))


@pytest.mark.skipif(not has_r_package("Biobase"), reason="R with Biobase is not installed")
def test_what_r_itself_writes(tmp_path):
    write(tmp_path / "x.csv", TEXT)
    script = """
    table <- read.csv("x.csv", colClasses = "character", na.strings = "")
    m <- suppressWarnings(sapply(table[-1], as.numeric)); rownames(m) <- table$gene
    pheno <- data.frame(tissue = factor(c("tumour", "tumour", "normal", "normal")), row.names = colnames(m))
    set <- Biobase::ExpressionSet(m, Biobase::AnnotatedDataFrame(pheno))
    saveRDS(set, "a.rds"); saveRDS(set, "b.rds", compress = "xz", version = 2); saveRDS(set, "c.rds", ascii = TRUE)
    helper <- function(x) x + 1
    save(m, pheno, helper, file = "d.RData", compress = "bzip2")
    saveRDS(list(`../first` = set, second = set), "e.rds")
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "x.csv").unlink()
    studies = crossde.read_studies(tmp_path, "tissue", "tumour")
    assert [study.name for study in studies] == ["a", "b", "c", "d", "../first", "second"]
    for study in studies:
        assert_clean(study)


def test_anndata_in_memory_and_on_the_disk(tmp_path, monkeypatch):
    data = anndata.AnnData(sparse.csr_matrix(CLEAN.T.to_numpy()), LABELS, pd.DataFrame({"n": 1.5}, CLEAN.index))
    data.layers["shifted"] = CLEAN.T.to_numpy() + 1
    (study,) = crossde.read_studies({"mine": data}, "tissue", "tumour")
    assert_clean(study)
    assert study.name == "mine"
    data.write_h5ad(tmp_path / "x.h5ad")
    assert_clean(read(tmp_path, None, None, "x.h5ad"))
    np.testing.assert_array_equal(read(tmp_path, None, None, "x.h5ad", part="shifted").expression, CLEAN + 1)
    monkeypatch.setitem(sys.modules, "anndata", None)
    with pytest.raises(InputError, match=r'pip install "crossde\[anndata\]"'):
        read(tmp_path, None, None, "x.h5ad")


@needs_shared
def test_real_files(tmp_path):
    (leukaemia,) = crossde.read_studies(FORMATS / "all_aml_test.gct", "class", "AML")
    assert (leukaemia.expression.shape, leukaemia.is_case.sum()) == ((7129, 35), 14)
    cls = write(tmp_path / "train.cls", "38 2 1\n# ALL AML\n" + "0 " * 27 + "1 " * 11)
    (padded,) = crossde.read_studies(FORMATS / "all_aml_train.gct", "class", "AML", samples=cls, transform="none")
    assert (padded.expression.shape, padded.expression.iat[0, 0]) == ((7129, 38), -214)
    (kidney,) = crossde.read_studies(FORMATS / "GDS507.soft.gz", "disease state", "RCC")
    assert (kidney.expression.shape, kidney.is_case.sum()) == ((22645, 17), 9)
    assert kidney.expression.at["200000_s_at", "GSM11815"] == np.log2(4254)
    with pytest.raises(InputError, match=r"empty table.*supplementary files.*GSE99709_Stat3RNA-Seq-counts"):
        crossde.read_studies(FORMATS / "GSE99709_series_matrix.txt.gz", "treated with", "Vehicle")

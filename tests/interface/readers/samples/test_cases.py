"""The right value of each table of samples in ../shared/cases-further."""

import anndata
import numpy as np
import pandas as pd
import pytest

import crossde
from tests.helpers import SHARED, command, needs_shared
from tests.interface.readers.helpers import said

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::UserWarning")]
CASES = SHARED / "cases-further"


def read(path, **options):
    return crossde.read_studies(CASES / path, "group", "sick", **options)


def difference(study):
    return study.expression.loc[:, study.is_case].mean(axis=1) - study.expression.loc[:, ~study.is_case].mean(axis=1)


@pytest.mark.parametrize(
    ("case", "notice"),
    [
        ("illumina-sentrix-sheet", "'Sentrix_ID' and 'Sentrix_Position' together"),
        ("log1p-is-natural", "converted to log2"),
        ("long-table", "values in 'NPX'"),
        ("olink-workbook", "genes from the row 'Assay'"),
        ("spectronaut-filtered", "Read 'filtered' as missing"),
    ],
)
def test_north_agrees_with_south(case, notice):
    north, south = read(case)
    assert north.expression.shape == (200, 8) and north.is_case.sum() == 4 and notice in said(north)
    one, other = difference(north), difference(south)
    assert one.corr(other) > 0.8 and one.std() / other.std() == pytest.approx(1, abs=0.15)


def test_library_names_in_a_series_matrix():
    (north,) = read("geo-library-names/north.csv", samples=CASES / "geo-library-names/GSE990000_series_matrix.txt")
    assert len(north.expression) == 200 and list(north.is_case.index[north.is_case]) == ["n05", "n06", "n07", "n08"]


def test_check_says_how_a_single_study_is_read():
    folder = CASES / "geo-library-names"
    options = "--samples", folder / "GSE990000_series_matrix.txt", "--label", "group", "--case", "sick"
    shown = command("check", folder / "north.csv", *options).output
    assert "north is a study of 200 genes and 4 + 4 samples" in shown and "needs at least two" in shown


def test_spiked_controls_are_no_genes():
    for study in read("nanostring-controls"):
        assert len(study.expression) == 200 and "14 rows that 'Code Class' marks as controls" in said(study)
        assert difference(study).abs().max() < 1


def test_a_folder_of_rcc_files_is_explained():
    with pytest.raises(crossde.InputError, match=r"'n01.RCC'.*NanoString's counts.*nSolver"):
        read("nanostring-folder/north", samples=CASES / "nanostring-folder/north.samples.csv")


def test_a_column_of_lengths_is_no_new_sample():
    case = CASES / "predict-annotation-column"
    classifier = crossde.discriminant.classify(case / "train", "group", select=20).classifier
    with pytest.warns(UserWarning, match="transcript_length"):
        table = classifier.predict(case / "new.csv")
    without = classifier.predict(pd.read_csv(case / "new.csv").drop(columns="transcript_length"))
    pd.testing.assert_frame_equal(table, without)
    assert (table["predicted"] == ["healthy"] * 10 + ["sick"] * 10).sum() >= 18


def test_scaled_cells_are_read_from_raw():
    north, _ = read("scaled-cells-beside-raw", unit="donor")
    cells = anndata.read_h5ad(CASES / "scaled-cells-beside-raw/north.h5ad").raw.to_adata()
    means = cells.to_df().groupby(cells.obs["donor"], observed=True).mean().T / np.log(2)
    np.testing.assert_allclose(north.expression.loc[means.index, list(means.columns)], means, rtol=1e-5)
    assert len(means) == 200 and "Read .raw, since X is scaled" in said(north)


def test_velocytos_counts_are_the_spliced_ones():
    north, south = read("velocyto-layers", unit="donor")
    assert "Read the layer 'spliced', and not 'ambiguous', 'unspliced'" in said(north)
    assert difference(north).corr(difference(south)) > 0.8


def test_a_mistyped_value_is_named():
    studies = read("where-with-a-typo", where=["time=24h", "time=48hr"])
    audit = crossde.check(studies)
    assert "time=48hr matches no sample of any study. The values of time are '24h', '48h'" in audit.warnings[0]
    assert "48hr" not in " ".join(audit.notices)

"""Files with several tables. The R files were written by R 4 with SummarizedExperiment."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.styles import Font

import crossde
from crossde.errors import InputError
from crossde.readers.options import ReadOptions
from crossde.readers.sources import read_tables
from tests.interface.readers.helpers import said

HERE = Path(__file__).parent
TISSUES = ["tumour", "tumour", "normal", "normal"]
NOTES = [["About"], ["Made in spring"]]


def results(shift, genes=range(1, 13)):
    return [["gene", "log2FoldChange", "lfcSE"], *([f"g{gene}", gene / 4 - shift, 0.5] for gene in genes)]


def values(shift, prefix="s"):
    header = ["gene", *(f"{prefix}{sample}" for sample in range(1, 5))]
    return [header, *([f"g{gene}", *((gene + 12 * at) / 8 + shift for at in range(4))] for gene in range(1, 13))]


def sheet(prefix="s", tissues=TISSUES):
    return [["sample", "tissue"], *([f"{prefix}{at}", tissue] for at, tissue in enumerate(tissues, start=1))]


def workbook(folder, formatted=(), **worksheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in worksheets.items():
        worksheet = book.create_sheet(name)
        for row in rows:
            worksheet.append(row)
        for row, column in formatted:
            worksheet.cell(row, column).font = Font(bold=True)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def first_values(path, **options):
    studies = crossde.read_studies(path, "tissue", "tumour", **options)
    return {study.name: study.expression.iloc[0, 0] for study in studies}


def first_effects(path, **options):
    return {table.name: table.genes["estimate"].iloc[0] for table in crossde.read_studies(path, **options)}


@pytest.mark.parametrize("name", ["list_of_results.rds", "saved_results.rda"])
def test_tables_of_results_in_r_are_studies(name):
    assert first_effects(HERE / name) == {"north": -0.75, "south": -1.75}


def test_each_study_of_an_r_list_can_be_a_list_with_its_own_sheet():
    north, south = crossde.read_studies(HERE / "list_of_lists.rds", "tissue", "tumour")
    assert (north.name, north.is_case.tolist()) == ("north", [True, True, False, False])
    assert (south.name, south.is_case.tolist()) == ("south", [False, False, True, True])
    assert list(first_values(HERE / "list_of_lists.rds", part="south").values()) == [1.125]


def test_an_assay_is_chosen_in_every_study_of_a_list():
    assert first_values(HERE / "list_of_experiments.rds") == {"north": 0.125, "south": 2.125}
    assert first_values(HERE / "list_of_experiments.rds", part="b") == {"north": 1.125, "south": 3.125}
    assert first_values(HERE / "list_of_experiments.rds", part=["south", "b"]) == {"south": 3.125}


def test_of_unnamed_assays_the_first_is_read():
    (table,) = read_tables(HERE / "unnamed_assays.rds", ReadOptions())
    assert table.notices == ["Read the assay '1', of '1', '2'; --part picks another."]
    assert table.notices[0].since == 3
    assert first_values(HERE / "unnamed_assays.rds") == {"unnamed_assays": 0.125}
    assert first_values(HERE / "unnamed_assays.rds", part="2") == {"unnamed_assays": 1.125}


@pytest.mark.parametrize("part", [None, ["north", "South"]])
def test_each_worksheet_of_results_is_a_study(tmp_path, part):
    path = workbook(tmp_path, notes=NOTES, north=results(1), south=results(2), top=results(1, range(9, 13)))
    assert first_effects(path, part=part) == {"north": -0.75, "south": -1.75}


def test_worksheets_that_are_left_out_or_not_found_are_named(tmp_path):
    path = workbook(tmp_path, notes=NOTES, Sheet1=results(1), Sheet2=results(2))
    first, second = crossde.read_studies(path)
    assert (first.name, second.name) == ("book_Sheet1", "book_Sheet2")
    assert "other tables, 'notes'" in said(first)
    assert "as independent studies" in said(first)
    assert "Found no table 'Shet2'" in said(*crossde.read_studies(path, part=["Sheet1", "Shet2"]))


def test_worksheets_of_samples_share_a_sheet_and_go_before_results(tmp_path):
    samples = sheet("n") + sheet("s")[1:]
    path = workbook(tmp_path, north=values(0, "n"), south=values(1), samples=samples, results=results(1))
    assert first_values(path) == {"north": 0.125, "south": 1.125}


def test_worksheets_with_the_same_sample_names_need_a_sign_that_they_are_two_studies(tmp_path):
    path = workbook(tmp_path, north=values(0), south=values(1), samples=sheet())
    with pytest.raises(InputError, match=r"'north', 'south', which both have the samples 's1'.*--part"):
        first_values(path)
    expected = {"north": 0.125, "south": 1.125}
    assert first_values(path, part=["north", "south"]) == expected
    rows = [["sample", "tissue", "study"], *([*row, study] for study in expected for row in sheet()[1:])]
    assert first_values(workbook(tmp_path, north=values(0), south=values(1), samples=rows)) == expected
    own = {"north samples": sheet(), "south samples": sheet(tissues=TISSUES[::-1])}
    studies = crossde.read_studies(workbook(tmp_path, north=values(0), south=values(1), **own), "tissue", "tumour")
    assert [study.is_case.iloc[0] for study in studies] == [True, False]


@pytest.mark.parametrize("notes", [NOTES, [*NOTES, ["=1+1"]]])
def test_formatted_margins_are_no_cells(tmp_path, notes):
    path = workbook(tmp_path, [(1, 16384), (40000, 1)], results=results(1), notes=notes)
    assert first_effects(path, part="results") == {"book": -0.75}


@settings(max_examples=10, derandomize=True, deadline=None)
@given(
    formatted=st.lists(st.tuples(st.integers(1, 60), st.integers(1, 16384)), max_size=4),
    row=st.lists(st.sampled_from([None, None, 1.5]), min_size=8, max_size=8),
)
def test_formatting_changes_no_value(tmp_path_factory, formatted, row):
    rows = [["gene", *"abcdefgh"], ["g1", *row], ["g2", *range(8)], ["g3", *range(8)]]
    (table,) = read_tables(workbook(tmp_path_factory.mktemp("book"), formatted, values=rows), ReadOptions())
    assert table.names == rows[0]
    np.testing.assert_array_equal(table.numbers(range(1, 9)), np.array([one[1:] for one in rows[1:]], float))

import bz2
import csv
import gzip
import io
import lzma
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crossde import InputError, Settings, fdr
from crossde.readers import limits
from tests.interface.readers.helpers import SHEET, TEXT, assert_clean, read, said, write

GERMAN = TEXT.replace(",", ";").replace(".", ",")


def each_line(text, form):
    return "".join(form.format(line) + "\n" for line in text.splitlines())


def in_any_file(text):
    return {
        "utf-16": text.encode("utf-16"),
        "utf-16 unmarked": text.encode("utf-16-be"),
        "utf-32": text.encode("utf-32"),
        "two marks": "\ufeff\ufeff" + text,
        "bzip2": bz2.compress(text.encode()),
        "xz": lzma.compress(text.encode()),
        "old mac": text.replace("\n", "\r"),
        "doubled returns": text.replace("\n", "\r\r\n"),
        "spaces": text.replace(",", "   "),
        "pipes": text.replace(",", "|"),
        "padded": text.replace(",", " , "),
        "padded quotes": each_line(text.replace(",", '" , "'), '"{}" '),
        "title": "Exported on 3 May\n\n" + text,
        "padded title": each_line("My data\n" + text, "{},,"),
        "comments": "# made by a script\n# version 2\n" + text,
        "excel hint": "sep=;\n" + text.replace(",", ";"),
        "empty rows": text.replace("\n", "\n,\n\n"),
        "trailing columns": each_line(text, "{},,,"),
        "capitals": text.replace("s1", "S1").replace("tissue", " Tissue")
        if text == TEXT
        else text.replace("tis", "TIS"),
        "r header": text.partition(",")[2],
        "row numbers": "".join(f"{number or ''},{line}\n" for number, line in enumerate(text.splitlines())),
    }


EXPRESSION_FILES = in_any_file(TEXT) | {
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": each_line(GERMAN.replace(";", '","'), '"{}"'),
    "unicode minus": TEXT.replace("-", "−"),
    "annotations": TEXT.replace("gene,", "Description,gene,Entrez,")
    .replace("\nA,", '\n"a, b",A,1,')
    .replace("\n0123,", "\nc,0123,2,")
    .replace("\nNA,", "\nd,NA,3,"),
    "totals": TEXT + "Total,7,-1.25,12.75,15.125\n",
    "groups above": ",tumour,tumour,normal,normal\n" + TEXT,
    "samples in rows": "id,A,0123,NA\ns1,1.5,5,0.5\ns2,-2.25,NA,1\ns3,3,7.75,2\ns4,4.125,8,3\n",
    **{f"missing as {word}": TEXT.replace(",NA", f",{word}") for word in ("#N/A", "#NV", "#Н/Д", "null", "NaN", "-")},
}


@pytest.mark.parametrize("name", EXPRESSION_FILES)
def test_ordinary_expression_files_give_the_clean_result(tmp_path, name):
    assert_clean(read(tmp_path, EXPRESSION_FILES[name]))


@pytest.mark.parametrize("name", in_any_file(SHEET))
def test_ordinary_sheets_give_the_clean_result(tmp_path, name):
    assert_clean(read(tmp_path, sheet=in_any_file(SHEET)[name]))


def statistics(folder, content, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fdr.analyse(write(folder / "p.csv", content), "p", "p", **options)


P_VALUES = "id,fold,p\na,-1.5,0.001\nb,2,0.01\nc,3,NA\nd,0.25,0.5\n"
STATISTICS_FILES = in_any_file(P_VALUES) | {
    "decimal commas": P_VALUES.replace(",", ";").replace(".", ","),
    "one column": "p\n0.001\n0.01\n\n0.5\n",
    "one column of decimal commas": "P \n0,001\n0,01\n#NV\n0,5\n",
}


@pytest.mark.parametrize("name", STATISTICS_FILES)
def test_ordinary_statistics_give_the_clean_result(tmp_path, name):
    np.testing.assert_allclose(statistics(tmp_path, STATISTICS_FILES[name]).results["bh"], [0.003, 0.015, np.nan, 0.5])


def test_numbers_go_back_out_with_decimal_points(tmp_path):
    table = statistics(tmp_path, STATISTICS_FILES["decimal commas"].replace("-", "−")).table
    assert table.iloc[0, :3].tolist() == ["a", "-1.5", "0.001"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*not Unicode")
def test_ordinary_config_files(tmp_path, encoding):
    text = 'notes = "Zürich, 1,5"\r\nmin_effect = 0,5 # sds\rchains\u00a0= 2\n'
    found = Settings.from_toml(write(tmp_path / "c.toml", text.encode(encoding)))
    assert (found.notes, found.min_effect, found.chains) == ("Zürich, 1,5", 0.5, 2)


def test_a_code_page_is_announced_and_can_be_named(tmp_path):
    assert "If 'Zürich' is spelled wrong" in said(read(tmp_path, TEXT.replace("\nA,", "\nZürich,").encode("cp1252")))
    text = TEXT.replace("\nA,", "\nБелок,").encode("cp1251")
    with pytest.raises(InputError, match=r"x.csv, line 2: .*--encoding"):
        read(tmp_path, text)
    study = read(tmp_path, text, encoding="cp1251")
    assert (study.expression.index[0], study.notices) == ("Белок", ())


def test_a_doubtful_comma_is_refused_until_an_option_settles_it(tmp_path):
    text = "gene\ts1\ts2\ts3\ts4\nA\t1\t2\t3\t4\nB\t1,234\t5\t6\t7\n"
    with pytest.raises(InputError, match=r"x.csv, line 3: '1,234' could.*--decimal"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal="comma").expression.at["B", "s1"] == 1.234
    study = read(tmp_path, text, decimal="point", transform="none")
    assert study.expression.at["B", "s1"] == 1234
    assert "thousands separators" in said(study)
    assert read(tmp_path, text + "C\t1\t1\t1\t0,5\n").expression.at["B", "s1"] == 1.234


@pytest.mark.parametrize("cell", ["high", "<0.1", "1_000", "#DIV/0!", "5%", "1.2.3", "١٢", '"7,75"'])
def test_text_among_numbers_is_refused_with_its_place(tmp_path, cell):
    with pytest.raises(InputError, match=r"x.csv, line 3, column 's3': .* is not a number"):
        read(tmp_path, TEXT.replace("7.75", cell))


def test_a_sample_full_of_text_is_not_taken_for_an_annotation(tmp_path):
    with pytest.raises(InputError, match="column 's4': 'x' is not a number"):
        read(tmp_path, "gene,s1,s2,s3,s4\nA,1,2,3,x\nB,1,2,3,y\n")


def test_an_unknown_column_of_numbers_must_be_named(tmp_path):
    text = each_line(TEXT, "{},0.5").replace("s4,0.5", "s4,gc")
    with pytest.raises(InputError, match=r"lacks the samples 'gc'.*--ignore-column"):
        read(tmp_path, text)
    assert_clean(read(tmp_path, text, ignore_columns="GC"))


def test_ids_that_r_has_mangled_are_matched(tmp_path):
    study = read(tmp_path, TEXT.replace("s1", "X01.a"), SHEET.replace("s1", "01-a"))
    assert study.is_case["01-a"]


def test_a_bomb_is_refused_long_before_it_is_unpacked(tmp_path):
    with pytest.raises(InputError, match="grows more than 300-fold"):
        read(tmp_path, gzip.compress(b"0" * 10**7) * 60)


@pytest.mark.parametrize(
    ("limit", "value", "unit"),
    [
        ("FILE_BYTES", 20, "bytes"),
        ("LINE_CHARACTERS", 10, "characters"),
        ("COLUMNS", 4, "columns"),
        ("ROWS", 2, "rows"),
        ("CELLS", 10, "cells"),
        ("STUDIES", 0, "studies"),
    ],
)
def test_each_limit_is_enforced(tmp_path, monkeypatch, limit, value, unit):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=f"past the limit of {value} {unit}"):
        read(tmp_path)


IDS = st.text("aZ09 _-.,;|'\"=<>é", min_size=1, max_size=6).map(lambda text: f"g{text}x")
VALUES = st.floats(-20, 20, width=32) | st.just(np.nan)


@settings(max_examples=200)
@given(
    rows=st.dictionaries(IDS, st.lists(VALUES, min_size=4, max_size=4), max_size=6),
    delimiter=st.sampled_from(",;\t| "),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    missing=st.sampled_from(["NA", "#N/A", "#NV", "nan", "NULL"]),
    title=st.sampled_from([[], ["Expression"], ["Batch 2, all samples"]]),
    corner=st.sampled_from([["gene"], ["ID_REF"], []]),
    compress=st.sampled_from([bytes, gzip.compress]),
)
def test_any_dialect_reads_back(
    tmp_path_factory, rows, delimiter, mark, quoting, line_end, encoding, missing, title, corner, compress
):
    expected = pd.DataFrame.from_dict(
        {"first": [0.5, 1.25, 2.0, 3.0]} | rows, "index", columns=["s1", "s2", "s3", "s4"]
    )
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=line_end)
    writer.writerows([title, [*corner, *expected.columns]])
    for gene, values in expected.iterrows():
        writer.writerow([gene, *(missing if np.isnan(x) else repr(x).replace(".", mark) for x in values)])
    study = read(tmp_path_factory.mktemp("dialect"), compress(text.getvalue().encode(encoding)))
    pd.testing.assert_frame_equal(study.expression, expected, check_exact=True)

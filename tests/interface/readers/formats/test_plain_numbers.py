import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from crossde import InputError
from crossde.readers.options import ReadOptions
from crossde.readers.sources import read_tables

USUAL = st.sampled_from(["1.5", "-2", "1e-3", "0.30000000000000004", "", "NA", '"7.25"'])
ODD = st.sampled_from(["nan", "Inf", " 3", "+4", "1_0", "n/a", '"1,234"', '"5"x', "0x10", "1.", ".5", "1e", "1d3", "-"])
IDS = st.sampled_from(["g", '"g,h"', " g ", "", '"a""b"', 'a"b', ' "g"', '"g" ', '"a\nb"', "é", "NA", "#g", "\ufeffg"])


def outcome(table):
    try:
        values, text = table.numbers_and_text([1, 2], [0], False)
    except InputError as error:
        return str(error)
    return values.shape, np.nan_to_num(values, nan=-1.125).tobytes(), text.to_dict("list"), table.notices, table.decimal


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.just("g") | IDS, USUAL, USUAL | ODD) | st.lists(USUAL, max_size=4), max_size=3),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "A title\n\n"]),
)
def test_reading_in_bulk_never_differs_from_reading_by_rows(tmp_path_factory, rows, ending, title):
    path = tmp_path_factory.mktemp("text") / "t.csv"
    lines = ["gene,a,b", *["first,1.25,2.5"] * 6, *map(",".join, rows), ""]
    path.write_bytes((title + ending.join(lines)).encode())
    try:
        in_bulk, by_rows = (read_tables(path, ReadOptions(delimiter=","))[0] for _ in range(2))
    except InputError:
        return
    by_rows.in_bulk = None
    assert outcome(in_bulk) == outcome(by_rows)


def test_a_plain_file_is_read_in_bulk_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("crossde.readers.formats.plain_numbers._BLOCK_BYTES", 200)
    written = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), [f"g{at}" for at in range(50)], ["a", "b"])
    written.to_csv(tmp_path / "t.tsv.gz", sep="\t", quoting=2, index_label="gene")
    values, (ids,) = read_tables(tmp_path / "t.tsv.gz", ReadOptions())[0].in_bulk(2, 3, [2, 1], [0])
    assert ids == list(written.index) and (values == written[["b", "a"]].to_numpy()).all()

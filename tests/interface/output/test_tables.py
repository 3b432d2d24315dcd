import csv

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from crossde.output.tables import read_csv, write_csv

TEXT = st.text(st.sampled_from("ab ,\"'\r\n=-+@1é"), max_size=6)


@given(st.lists(st.tuples(TEXT, st.floats(), st.integers(0, 10**6), st.booleans()), min_size=1, max_size=20))
def test_a_table_comes_back_to_the_last_bit(tmp_path_factory, rows):
    path, table = tmp_path_factory.mktemp("csv") / "t.csv", pd.DataFrame(rows, columns=["gene", "=x", "n", "a,b"])
    write_csv(table, path)
    pd.testing.assert_frame_equal(read_csv(path, ("gene",)), table, check_exact=True, check_column_type=False)


def test_missing_cells_are_empty_and_whole_floats_stay_floats(tmp_path):
    columns = {"x": [2.0, np.nan], "n": pd.array([None, -3], "Int64"), "text": ["=1", None], "mixed": [1, True]}
    write_csv(pd.DataFrame(columns), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes() == b"x,n,text,mixed\r\n2.0,,'=1,1\r\n,-3,,True\r\n"
    write_csv(pd.DataFrame({"x": [np.nan, 1e-300]}), tmp_path / "t.csv")
    assert list(csv.reader((tmp_path / "t.csv").open(newline=""))) == [["x"], [""], ["1e-300"]]

import numpy as np
import pandas as pd

import crossde

SAMPLES = ["s1", "s2", "s3", "s4"]
SHEET = "sample,tissue\ns1,tumour\ns2,tumour\ns3,normal\ns4,normal\n"
CLEAN = pd.DataFrame([[1.5, -2.25, 3, 4.125], [5, np.nan, 7.75, 8], [0.5, 1, 2, 3]], ["A", "0123", "NA"], SAMPLES)
TEXT = "gene,s1,s2,s3,s4\nA,1.5,-2.25,3,4.125\n0123,5,NA,7.75,8\nNA,0.5,1,2,3\n"


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(folder, expression=TEXT, sheet=SHEET, name="x.csv", **options):
    """``expression`` is a file's content, or None if the file is there already."""
    if expression is not None:
        write(folder / name, expression)
    if sheet is not None:
        write(folder / "x.samples.csv", sheet)
    (study,) = crossde.read_studies(folder / name, "tissue", "tumour", **options)
    return study


def assert_clean(study):
    pd.testing.assert_frame_equal(study.expression, CLEAN.astype(float), check_exact=True)
    assert study.is_case.tolist() == [True, True, False, False]


def said(study):
    return " ".join(study.notices)

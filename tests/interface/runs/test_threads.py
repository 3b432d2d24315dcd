import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest

import crossde
from tests.helpers import small_studies


@pytest.mark.filterwarnings("ignore::crossde.ConvergenceWarning")
def test_fits_in_three_threads_write_one_report_and_change_no_setting(tmp_path):
    studies = small_studies()

    def report(name):
        crossde.fit(studies, quick=True, out=tmp_path / name, progress=False)
        return (tmp_path / name / "report.html").read_bytes()

    alone = report("alone")
    before = dict(matplotlib.rcParams), list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(report, "abc")) == {alone}
    assert (dict(matplotlib.rcParams), warnings.filters) == before

import pytest

from benchmarks.replication.lists import quick_fit
from tests.interface.next_study.helpers import SETS, study_like


@pytest.fixture(scope="package")
def studies():
    return [study_like(number) for number in range(5)]


@pytest.fixture(scope="package")
def fit(studies):
    return quick_fit(studies, gene_sets=SETS)


@pytest.fixture(scope="package")
def run(fit, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("crossde.genes.views.report.embedded_image", lambda *_: {"svg": "", "width": 1})
        fit.save(folder := tmp_path_factory.mktemp("next") / "run")
    return folder

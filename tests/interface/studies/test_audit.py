import numpy as np
import pandas as pd
import pytest

import crossde
from crossde import Study
from tests.helpers import SHARED, command, needs_shared, short_fit, small_studies, with_expression, write_studies


def studies():
    return crossde.simulate_studies(600, 3, 20, changed=0.4)[0]


def test_clean_studies_get_no_warning():
    audit = crossde.check(studies())
    first, second, _ = (study.expression.index for study in studies())
    assert audit.warnings == ()
    assert audit.overlap.iat[0, 1] == len(first.intersection(second))


def test_swapped_labels_are_found_before_sampling():
    *rest, last = studies()
    (warning,) = crossde.check([*rest, Study(last.name, last.expression, ~last.is_case)]).warnings
    assert warning.startswith("Study 'study3' runs against study1, study2")


@pytest.mark.parametrize("noise", [0, 0.1])
def test_one_sample_in_two_studies_is_found_under_another_id(noise):
    generator = np.random.default_rng(1)
    values = pd.DataFrame(generator.normal(8, 2, (500, 1)) + generator.normal(0, 0.5, (500, 24)))
    labels = pd.Series(values.columns % 2 == 0)
    # Normalised again: shifted gene by gene, scaled, and with some noise.
    second = 1.3 * values.iloc[:, 11:] + 10 * noise * generator.normal(size=(500, 1))
    second += generator.normal(0, noise, second.shape)
    renamed = Study("b", second.add_prefix("x"), labels.add_prefix("x"))
    (warning,) = crossde.check([Study("a", values.iloc[:, :12], labels), renamed]).warnings
    assert "share 1 sample: '11' and 'x11'" in warning


def test_check_takes_the_arguments_of_fit_and_writes_nothing(tmp_path):
    folder = write_studies(tmp_path / "in", small_studies())
    flags = ["--label", "tissue", "--case", "tumour", "--out", tmp_path / "out", "--chains", 2, "--model", "per-study"]
    result = command("check", folder, *flags)
    assert result.exit_code == 0
    for words in ("Read as comma-separated text, UTF-8", "tumour against normal", "Genes in common", "merged ids"):
        assert words in result.stdout
    assert not (tmp_path / "out").exists()
    assert command("check", folder, *flags, "--min-studies", 4).exit_code == 2


@pytest.mark.filterwarnings("ignore:Studies")
def test_a_fit_keeps_its_audit_and_names_stay_text(tmp_path):
    first, second, third = small_studies()
    copied = second.expression.copy()
    copied[copied.columns[0]] = first.expression.iloc[:, 0]
    names = ["../<b>up", "=1+1", "third"]
    fit = short_fit([first, with_expression(second, copied), third], study_names=names, out=tmp_path / "run")
    stored = crossde.load(tmp_path / "run").audit
    assert "seem to share 1 sample" in fit.audit.warnings[0]
    assert repr(stored) == repr(fit.audit)
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "seem to share 1 sample" in page
    assert "<b>up" not in page
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@needs_shared
def test_the_bladder_studies_have_one_odd_sample():
    (warning,) = crossde.check(crossde.read_studies(SHARED / "data" / "bladder", "stage", "invasive")).warnings
    assert "'GSM915987'" in warning  # labelled superficial, it lies beyond every invasive tumour of its study

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import crossde
from benchmarks.audit import peak_memory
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


def correlated_studies(seed, count=3, size=8, effect=0.0):
    """Three factors, the same in every study, hold over half of the noise."""
    generator = np.random.default_rng(seed)
    level, change, *loadings = generator.normal(size=(5, 400))
    is_case = pd.Series(np.arange(2 * size) >= size)
    means = 8 + 2 * level[:, None] + effect * np.outer(change, is_case)

    def noise():
        shared = 0.4 * np.transpose(loadings) @ generator.normal(size=(3, 2 * size))
        return shared + generator.normal(0, 0.5, means.shape)

    return [Study(f"study{number}", pd.DataFrame(means + noise()), is_case) for number in range(count)]


def table_of(study):
    """As edgeR gives it: no standard error, and another test of the same values."""
    cases, controls = (study.expression.loc[:, study.is_case == side] for side in (True, False))
    p = stats.ttest_ind(cases, controls, axis=1, equal_var=False).pvalue
    return pd.DataFrame({"logFC": cases.mean(axis=1) - controls.mean(axis=1), "PValue": p}).rename_axis("gene")


@pytest.mark.parametrize(("size", "effect"), [(8, 0), (3, 0), (2, 2), (5, 2)])
def test_genes_that_move_together_raise_few_alarms(size, effect):
    assert sum(bool(crossde.check(correlated_studies(seed, 3, size, effect)).warnings) for seed in range(40)) <= 2


def test_a_real_study_does_not_run_against_one_that_shows_nothing():
    runs = [(correlated_studies(seed, 1, effect=2)[0], correlated_studies(seed, 2)[1]) for seed in range(40)]
    assert sum(bool(crossde.check(two).warnings) for two in runs) <= 2


def test_a_swap_is_found_in_correlated_noise_and_its_warning_stays_short():
    *rest, last = correlated_studies(0, 12, effect=1)
    audit = crossde.check([*rest, replace(last, is_case=~last.is_case)])
    (warning,) = (text for text in audit.warnings if "runs against" in text)
    assert warning.startswith("Study 'study11' runs against study0, study1") and "study5 and 5 others:" in warning


def test_a_copy_is_found_in_the_smallest_studies_and_many_copies_are_summed_up():
    parts = correlated_studies(0, 6, size=2, effect=2)
    for number, study in enumerate(parts[1:], 1):
        copied = study.expression.assign(**{"0": number * parts[0].expression["0"] + 1})
        parts[number] = with_expression(study, copied)
    *named, rest = [text for text in crossde.check(parts).warnings if "seem to share" in text]
    assert len(named) == 10 and all("share 1 sample: '0'." in text for text in named)
    assert rest.startswith("Another 5 pairs")


@pytest.mark.parametrize("effect", [0, 2])
def test_two_analyses_of_one_experiment_are_found(tmp_path, effect):
    first, second = (
        replace(s, expression=s.expression.add_prefix("G", axis=0)) for s in correlated_studies(0, 2, 5, effect)
    )
    edger = table_of(first)
    error = np.sqrt(0.4 * (first.expression.T.groupby(first.is_case).var().mean() + 0.7) / 2)  # shrunk, as DESeq2's
    deseq = pd.DataFrame({"log2FoldChange": edger["logFC"], "lfcSE": error, "stat": edger["logFC"] / error})
    for name, table in {"deseq": deseq.rename_axis("gene"), "edger": edger, "other": table_of(second)}.items():
        table.to_csv(tmp_path / f"{name}.csv")
    tables = crossde.read_studies(tmp_path)
    (warning,) = crossde.check(tables).warnings
    assert warning.startswith("Studies 'deseq' and 'edger' seem to come from the same samples")
    (warning,) = crossde.check([first, *tables[1:]]).warnings
    assert warning.startswith("Studies 'study0' and 'edger' seem to come from the same samples")


@pytest.mark.parametrize(("size", "doubt"), [(8, "outlier"), (100, "unusual")])
def test_an_outlier_is_a_warning_only_where_it_matters(size, doubt):
    first, second = crossde.simulate_studies(400, 2, 2 * size)[0]
    values = first.expression.copy()
    values.iloc[:, 0] += np.random.default_rng(0).normal(0, 2.2, len(values))
    audit = crossde.check([with_expression(first, values), second])
    assert list(audit.samples["doubt"][audit.samples["doubt"] != ""]) == [doubt]
    assert bool(audit.warnings) == (doubt == "outlier")
    assert any("(unusual)" in text for text in audit.notices) == (doubt == "unusual")


@needs_shared
def test_the_bladder_studies_are_clean_until_one_is_flipped():
    *rest, last = crossde.read_studies(SHARED / "data" / "bladder", "stage", "invasive")
    assert crossde.check([*rest, last]).warnings == ()
    (warning,) = crossde.check([*rest, replace(last, is_case=~last.is_case)]).warnings
    assert warning.startswith("Study 'stransky_u95av2' runs against")


def test_the_memory_grows_no_faster_than_the_samples():
    peak_memory(10, genes=30)  # so that imports do not count
    assert peak_memory(1500, genes=30) <= 11 * peak_memory(150, genes=30)

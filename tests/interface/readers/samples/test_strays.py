import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crossde
from crossde import InputError
from crossde.readers.options import ReadOptions
from crossde.readers.samples import strays
from crossde.readers.samples.strays import only_genes, only_samples
from tests.helpers import SHARED, needs_shared
from tests.interface.readers.helpers import said
from tests.interface.readers.samples.helpers import assert_holds, invented, read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOGS, SHEET = invented()
COUNTS, _ = invented(counts=True)


def with_row(table, name, values):
    return pd.concat([table[:5], pd.DataFrame([values], [name], table.columns), table[5:]])


@pytest.mark.parametrize("in_rows", [False, True])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Age (years)", [3.5, 4.5] * 4),
        ("RIN", [7.1, 8.2] * 4),
        ("reads", np.arange(8) ** 2 * 1e5 + 2e7),
        ("weight", [61.5, 80.2] * 4),
        ("is_ill", [0] * 4 + [1] * 4),
        ("ERCC-00002", [9.5, 9.7] * 4),
        ("POS_A(128)", [9.5, 9.7] * 4),
        ("Spike-in A", [9.5, 9.7] * 4),
        ("Blank-12", [9.5, 9.7] * 4),
    ],
)
def test_a_row_that_is_no_gene_is_left_out_by_name(name, values, in_rows):
    table = with_row(LOGS, name, values)
    source = (table.T.assign(group=SHEET["group"].to_numpy()), None) if in_rows else (table, SHEET)
    study = read(*source)
    assert_holds(study, LOGS)
    assert repr(name) in said(study) and study._history.read_since == 4
    assert name in read(*source, include=name, transform="none").expression.index


def test_a_worms_microrna_is_a_spike_only_among_a_mammals():
    for species, kept in (("hsa", 0), ("cel", 1)):
        table = with_row(LOGS.rename(index=f"{species}-miR-{{}}".format), "cel-miR-39-3p", [9.5, 9.7] * 4)
        assert len(read(table, SHEET).expression) == len(LOGS) + kept


def test_spikes_and_totals_do_not_enter_the_library_sizes():
    for name, values in (("ERCC-00130", np.arange(1, 9) * 1e5), ("all", COUNTS.sum().to_numpy())):
        assert_holds(read(with_row(COUNTS, name, values), SHEET), read(COUNTS, SHEET).expression)


def test_a_total_may_be_named_in_another_column_than_the_ids():
    table = pd.concat([COUNTS.assign(kind="a"), (2 * COUNTS.sum()).to_frame("").T.assign(kind="Total")])
    assert_holds(read(table, SHEET), read(COUNTS, SHEET).expression)


@needs_shared
def test_the_oddest_real_tumours_are_samples():
    for path in (SHARED / "data" / "glioma").glob("*.csv.gz"):
        table, notices = pd.read_csv(path, index_col=0), []
        assert only_samples(table, ReadOptions(), notices).shape == table.shape and not notices


def test_genes_with_suspicious_names_stay():
    names = ["ERCC1", "ERCC6L2", "GC", "MAX", "AGER", "BMI1", "rin", "Pmi", "NEGR1", "POSTN", "RIN1", "SUMO1"]
    table = LOGS.set_axis([*names, *LOGS.index[len(names) :]])
    assert_holds(read(table, SHEET), table)
    assert_holds(read(table.T.assign(group=SHEET["group"].to_numpy())), table)


def test_a_column_marks_controls_only_if_it_is_about_the_probes():
    kinds = ["Negative"] * 3 + ["Positive"] * 117
    assert_holds(read(LOGS.assign(ion_type=kinds), SHEET), LOGS)
    assert_holds(read(LOGS.assign(Class=kinds[:3] + ["Endogenous"] * 117), SHEET), LOGS[3:])
    assert_holds(read(LOGS.assign(ControlType=[1, -1, 1] + [0] * 117), SHEET), LOGS[3:])


def test_an_arrays_spikes_are_named_and_can_be_left_out():
    table = with_row(LOGS, "AFFX-BioB-5_at", [9.5, 9.7] * 4)
    assert "'AFFX-BioB-5_at', which are no genes. --ignore-row" in said(read(table, SHEET))
    assert_holds(read(table, SHEET, ignore_rows="affx*"), LOGS)


def test_one_unlogged_sample_does_not_get_the_others_logged_twice():
    with pytest.raises(InputError, match="'n03' are far larger than those of the other samples"):
        read(LOGS.assign(n03=2 ** LOGS["n03"]), SHEET)


@cache
def classifier(studies):
    tables = {f"study{seed}": invented(samples=12, seed=seed)[0] for seed in range(studies)}
    sheet = invented(samples=12)[1]
    source = tables if studies > 1 else tables["study0"]
    return crossde.discriminant.classify(source, "group", samples=sheet, select=10).classifier


@pytest.mark.parametrize("studies", [1, 3])
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("width", 200, 9000), ("Gene start (bp)", 1e4, 1e8), ("Mean", 4, 12), ("size", 200, 9000), ("share", 0.3, 0.7)],
)
def test_a_column_that_is_no_sample_changes_no_prediction(studies, name, low, high):
    model, table = classifier(studies), LOGS.assign(**{name: np.random.default_rng(1).uniform(low, high, len(LOGS))})
    for new in (table, table.T):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            predicted = model.predict(new)
        pd.testing.assert_frame_equal(predicted, model.predict(LOGS))
        assert any(repr(name) in str(one.message) for one in caught)
    assert name in model.predict(table, include=name, transform="none").index


@pytest.mark.parametrize("mean", [0.3, 8])
def test_whole_numbers_among_logarithms_are_no_sample(mean):
    table, model = LOGS.assign(exons=np.random.default_rng(1).poisson(mean, len(LOGS))), classifier(3)
    pd.testing.assert_frame_equal(model.predict(table), model.predict(LOGS))


def test_lengths_are_told_from_counts_and_from_a_single_sample():
    lengths = np.random.default_rng(1).integers(500, 6000, len(LOGS)).astype(float)
    for table in (COUNTS, LOGS[["n00"]], LOGS.sub(LOGS.mean(axis=1), axis=0)):
        assert list(only_samples(table.assign(bases=lengths), ReadOptions(), [])) == list(table)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(20, 300), st.integers(2, 14), st.integers(0, 10**6), st.sampled_from(range(5)))
def test_real_samples_and_genes_are_never_left_out(genes, samples, seed, scale):
    counts, _ = invented(genes, samples, seed, counts=True)
    thin = (counts * 10 ** np.random.default_rng(seed).uniform(-2, 0, samples)).round()
    logs = np.log2(counts + 1)
    table = [thin, np.log2(thin + 1), counts / 300, logs.round(1), logs.sub(logs.mean(axis=1), axis=0)][scale]
    notices = []
    assert only_samples(only_genes(table, ReadOptions(), notices), ReadOptions(), notices).shape == table.shape
    assert not notices


def test_missing_takes_words():
    table = LOGS.astype(object)
    table.iloc[0, :2], table.iloc[1, 0], table.iloc[2, 0] = "< LOD", "N.D.", -999
    with pytest.raises(InputError, match="--missing '< LOD'"):
        read(table, SHEET)
    sheet = SHEET.assign(age=[*range(30, 37), "n.d."])
    study = read(table, sheet, missing=["< lod", "n.d."])
    assert study.expression.isna().sum().sum() == 4 and "Read '< lod', 'n.d.' as missing" in said(study)
    assert "Read 'n.d.' in 'age' as missing" in said(read(table, sheet, missing=["< lod", "n.d."], covariates="age"))


def test_odd_rows_are_found_in_any_block_of_a_large_table(monkeypatch):
    generator = np.random.default_rng(0)
    values = generator.normal(8, 1, (300, 12))
    values[5], values[290] = generator.integers(5, 12, 12), generator.normal(5000, 1, 12)
    table, notices = pd.DataFrame(values).rename("g{}".format), []
    monkeypatch.setattr(strays, "_JUDGED_VALUES", 500)
    assert set(table.index) - set(strays.only_genes(table, ReadOptions(), notices).index) == {"g5", "g290"}

"""Each file here reads differently today than in format version 1, whose runs must still find their data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import crossde
from crossde.runs.store.version_1 import read_again

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GENES, SAMPLES = [f"G{number}x" for number in range(60)], [f"s{number}" for number in range(8)]
TISSUE = ["normal", "tumour"] * 4


def logs(genes=GENES):
    values = np.random.default_rng(0).normal(8, 1, (len(genes), len(SAMPLES))).round(3)
    return pd.DataFrame(values, pd.Index(genes, name="gene"), SAMPLES)


def today_and_then(folder, *tables, **options):
    """The first study's values by today's rules, and by those of version 1."""
    paths = [folder / f"study{number}.csv" for number in range(len(tables))]
    for path, table in zip(paths, tables, strict=True):
        table.to_csv(path)
        if "tissue" not in table:
            pd.DataFrame({"sample": SAMPLES, "tissue": TISSUE}).to_csv(path.with_suffix(".samples.csv"), index=False)
    studies = crossde.read_studies(paths, "tissue", "tumour", **options)
    return studies[0].expression, read_again(studies)[0].expression


def test_a_code_for_missing_was_a_value(tmp_path):
    table = logs()
    table.iloc[:5, 0] = -999
    today, then = today_and_then(tmp_path, table)
    assert today.isna().any(axis=None) and np.array_equal(then, table)


def test_rows_named_na_were_one_gene(tmp_path):
    today, then = today_and_then(tmp_path, logs([*GENES, "NA", "NA", ""]))
    assert list(today.index) == GENES and list(then.index) == [*GENES, "NA"]


def test_decoys_were_genes(tmp_path):
    today, then = today_and_then(tmp_path, logs().assign(Reverse=["+"] * 2 + [""] * 58))
    assert list(today.index) == GENES[2:] and list(then.index) == GENES


def test_a_column_that_numbers_the_samples_was_a_gene(tmp_path):
    today, then = today_and_then(tmp_path, logs().T.rename_axis("sample").assign(number=range(8), tissue=TISSUE))
    assert list(today.index) == GENES and list(then.index) == [*GENES, "number"]


def test_ids_were_not_respelled(tmp_path):
    upper, lower = [gene.upper() for gene in GENES], [gene.lower() for gene in GENES]
    today, then = today_and_then(tmp_path, logs(lower), logs(upper), logs(upper))
    assert list(today.index) == upper and list(then.index) == lower


def test_the_column_of_ids_did_not_depend_on_the_other_studies(tmp_path):
    probes = [f"{number}_at" for number in range(60)]
    today, then = today_and_then(tmp_path, logs(probes).rename_axis("id").assign(symbol=GENES), logs())
    assert list(today.index) == GENES and list(then.index) == probes


def test_the_column_of_ids_could_be_mostly_empty(tmp_path):
    table = logs([*GENES[:29], *[""] * 30, "Total"]).assign(id=[f"p{number}" for number in range(60)])
    today, then = today_and_then(tmp_path, table)
    assert len(today) == 60 and list(then.index) == GENES[:29]


def test_counts_had_no_tmm_and_lost_the_counters_summary(tmp_path):
    counts = (2 ** logs([*GENES, "__no_feature"])).round()
    today, then = today_and_then(tmp_path, counts)
    expected = np.log2((counts[:-1] + 0.5) / (counts[:-1].sum() + 1) * 1e6)
    assert np.allclose(then, expected) and not np.allclose(today, expected)


def test_large_whole_intensities_were_counts(tmp_path):
    intensities = (2 ** (logs() + 15)).round()
    today, then = today_and_then(tmp_path, intensities)
    assert np.allclose(today, np.log2(intensities)) and np.allclose((2**then).sum(), 1e6)


def test_transcripts_were_not_summed(tmp_path):
    transcripts = [f"ENST{number:011}" for number in range(120)]
    pd.DataFrame({"probe": transcripts, "gene": GENES * 2}).to_csv(tmp_path / "map.csv", index=False)
    table = 2 ** logs(transcripts)
    today, then = today_and_then(tmp_path, table, probe_map=tmp_path / "map.csv", transform="log2")
    both = table.iloc[[0, 60]]
    assert np.allclose(today.loc[GENES[0]], np.log2(both.sum()))
    assert np.allclose(then.loc[GENES[0]], np.log2(both.loc[np.log2(both).mean(axis=1).idxmax()]))


def test_a_study_that_a_program_changed_is_not_read_again(tmp_path):
    logs().T.assign(tissue=TISSUE).to_csv(tmp_path / "study.csv")
    (study,) = crossde.read_studies(tmp_path / "study.csv", "tissue", "tumour")
    changed = replace(study, expression=study.expression + 1)
    assert read_again([changed]) is None and read_again([study, changed])[1] is changed

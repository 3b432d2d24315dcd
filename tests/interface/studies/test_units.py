"""Runs of one biopsy and cells of one donor must count once."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import crossde
from crossde import InputError, classical
from crossde.readers import limits
from crossde.readers.formats import matrix_pieces
from crossde.studies.design.terms import design_of
from tests.helpers import SHARED, command, needs_shared
from tests.interface.readers.helpers import said

GENES = [f"gene{number}" for number in range(400)]
seeded = settings(derandomize=True, max_examples=15, deadline=None, database=None)


def runs(paired, seed=0):
    """Eight biopsies with three runs each, and no gene that differs."""
    generator, biopsy = np.random.default_rng(seed), np.arange(24) // 3
    values = 8 + generator.normal(size=(len(GENES), 8))[:, biopsy] + generator.normal(0, 0.3, (len(GENES), 24))
    donors = [f"D{number % 4 if paired else number}" for number in biopsy]
    sheet = pd.DataFrame({"group": np.where(biopsy < 4, "healthy", "sick"), "donor": donors})
    sheet.index = pd.Index([f"n{number}" for number in range(24)], name="sample")
    return pd.DataFrame(values, GENES, sheet.index), sheet


def cells(seed=0, sizes=(50,) * 6):
    """Three healthy and three sick donors, and no gene that differs."""
    generator, donor = np.random.default_rng(seed), np.repeat(range(6), sizes)
    counts = generator.poisson(2 * np.exp(generator.normal(0, 0.4, (6, len(GENES))))[donor]).astype(np.float32)
    barcodes = ["".join(generator.choice(list("ACGT"), 16)) + "-1" for _ in donor]
    obs = pd.DataFrame({"group": np.where(donor < 3, "healthy", "sick"), "donor": [f"D{n}" for n in donor]}, barcodes)
    return anndata.AnnData(counts, obs, pd.DataFrame(index=GENES))


def read(source, sheet=None, **options):
    return crossde.read_studies({"north": source}, "group", "sick", samples=sheet, **options)[0]


def degrees_of(study):
    return design_of(study.is_case, study.covariates, study.pair).degrees


def assert_null(study, degrees):
    table = classical.linear_models([study])
    assert degrees_of(study) == degrees
    assert (table["p"] < 0.05).mean() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(table))


def assert_same(study, other):
    np.testing.assert_allclose(study.expression, other.expression)
    assert study.is_case.tolist() == other.is_case.tolist()


def test_replicates_of_donors(tmp_path):
    for seed, name in enumerate(["north", "south"]):
        values, sheet = runs(paired=False, seed=seed)
        values.to_csv(tmp_path / f"{name}.csv", index_label="gene")
        sheet.to_csv(tmp_path / f"{name}.samples.csv")

    def check(*more):
        return " ".join(command("check", tmp_path, "--label", "group", "--case", "sick", *more).output.split())

    assert "Warning: In north, 24 samples share their 'donor'" in check() and "cannot help" not in check()
    assert "Averaged the log values of 24 samples" in (merged := check("--unit", "donor"))
    assert "Add --unit" not in merged + check("--unit", "none")
    assert_null(read(values, sheet, unit="donor"), degrees=6)


@pytest.mark.parametrize("options", [{"pair": "donor"}, {"unit": "donor"}, {"pair": "donor", "unit": "biopsy"}])
def test_replicates_within_pairs(options):
    values, sheet = runs(paired=True)
    study = read(values, sheet.assign(biopsy=np.arange(24) // 3), **options)
    assert_null(study, degrees=3)
    assert "They became 8 samples: 'n0+n1+n2'" in said(study) and not study._history.warnings


def test_single_cells_as_samples(tmp_path):
    cells().write_h5ad(path := tmp_path / "north.h5ad")
    table = cells().to_df().T
    for source, sheet in ((path, None), (cells(), None), (table, cells().obs)):
        with pytest.raises(InputError, match=r"300 single cells.*--unit donor"):
            read(source, sheet)
        assert_null(study := read(source, sheet, unit="donor"), degrees=4)
        assert "Summed the counts" in said(study)
    with pytest.raises(InputError, match="has no column 'mouse'"):
        read(path, unit="mouse")
    assert len(read(path, unit="none", transform="log2").is_case) == 300


@seeded
@given(st.integers(0, 2**32), st.lists(st.integers(1, 4), min_size=6, max_size=6))
def test_splitting_reads_among_runs_changes_nothing(seed, numbers):
    generator = np.random.default_rng(seed)
    whole = pd.DataFrame(generator.poisson(generator.uniform(2, 300, (50, 1)), (50, 6)), GENES[:50], list("abcdef"))
    sheet = pd.DataFrame({"group": ["sick", "healthy"] * 3, "donor": list("uvwxyz")}, whole.columns)
    split = np.hstack([generator.multinomial(whole[one], [1 / n] * n) for one, n in zip(whole, numbers, strict=True)])
    ids = [f"run{number}" for number in range(sum(numbers))]
    merged = read(
        pd.DataFrame(split, whole.index, ids), sheet.iloc[np.repeat(range(6), numbers)].set_axis(ids), unit="donor"
    )
    assert_same(merged, expected := read(whole, sheet))
    np.testing.assert_allclose(merged.library_sizes, expected.library_sizes)


@seeded
@given(st.integers(0, 2**32), st.floats(0, 0.6))
def test_a_study_made_in_python_averages_the_values_that_it_has(seed, missing):
    values, sheet = runs(paired=True, seed=seed)
    values = values.mask(np.random.default_rng(seed).random(values.shape) < missing)
    study = crossde.Study("north", values, sheet["group"] == "sick", pair=sheet["donor"])
    expected = np.ma.masked_invalid(values.to_numpy()).reshape(-1, 8, 3).mean(axis=2).filled(np.nan)
    np.testing.assert_allclose(study.expression, expected)
    assert "Averaged" in said(study) and study.pair.tolist() == ["D0", "D1", "D2", "D3"] * 2


def test_a_study_made_in_python_sums_its_counts():
    values, sheet = runs(paired=True)
    counts, sizes = np.round(2**values), pd.Series(np.arange(1, 25) * 1e5, sheet.index)
    per_million = np.log2((counts + 0.5) / (sizes + 1) * 1e6)
    study = crossde.Study("north", per_million, sheet["group"] == "sick", pair=sheet["donor"], library_sizes=sizes)
    total, size = counts.to_numpy().reshape(-1, 8, 3).sum(axis=2), sizes.to_numpy().reshape(8, 3).sum(axis=1)
    np.testing.assert_allclose(study.expression, np.log2((total + 0.5) / (size + 1) * 1e6))


def test_covariates_that_differ_among_repeats_are_averaged():
    values, sheet = runs(paired=False)
    sheet = sheet.assign(rin=np.arange(24) % 5 + 0.5, lane=list("aab" + "abb" * 3) * 2, plate=list("xyz") * 8)
    study = read(values, sheet, unit="donor", covariates=["rin", "lane", "plate"])
    assert list(study.covariates) == ["rin", "lane b"]
    np.testing.assert_allclose(study.covariates.iloc[0], [1.5, 1 / 3])
    assert "'lane' differs among the repeats" in said(study)


def test_units_and_pairs_that_do_not_fit_together():
    values, sheet = runs(paired=True)
    with pytest.raises(InputError, match="each lie in more than one 'donor'"):
        read(values, sheet.assign(run=list("abc") * 8), unit="run", pair="donor")
    with pytest.raises(InputError, match=r"count as one.*--covariate"):
        read(values, sheet.assign(site="here"), pair="site")
    with pytest.raises(InputError, match="use --unit in place of --pair"):
        read(*runs(paired=False), pair="donor")
    assert read(values, sheet, unit="donor", pair="north=-donor").pair is None
    few = read(values, sheet.assign(donor=np.repeat(list("abcdafgh"), 3)), unit="donor")
    assert few.pair is None and "7 units in 'donor', 1 has both classes" in said(few)
    unknown = read(values, sheet.assign(donor=[None] * 3 + list(sheet["donor"][3:])), unit="donor", pair="donor")
    assert len(unknown.is_case) == 10 and "3 samples without a 'donor' as independent" in said(unknown)


def test_larger_blocks_are_covariates_or_declared_independent():
    values, sheet = runs(paired=True)
    assert "--covariate donor:levels" in said(read(values, sheet, pair="donor"))
    blocks = classical.linear_models([read(values, sheet, covariates="donor:levels")])
    pd.testing.assert_frame_equal(classical.linear_models([read(values, sheet, pair="donor", unit="none")]), blocks)
    assert degrees_of(read(values, sheet, pair="donor", unit="none")) == 19


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("place", ["X", "counts", "raw"])
def test_counts_are_found_and_summed_in_pieces(tmp_path, monkeypatch, form, place):
    monkeypatch.setattr(matrix_pieces, "PIECE_VALUES", 7000)
    monkeypatch.setattr(limits, "CELLS", 10_000)
    data = cells()
    sums = data.to_df().groupby(data.obs["donor"]).sum().T
    expected = read(sums, data.obs.drop_duplicates().reset_index(drop=True))
    data.X = form(data.X)
    if place == "raw":
        data.raw = data
        data = data[:, :50].copy()
    elif place == "counts":
        data.layers["counts"] = data.X.copy()
    data.X = data.X if place == "X" else data.X * 0.37
    data.write_h5ad(path := tmp_path / "north.h5ad")
    backed = anndata.read_h5ad(path, backed="r")
    for source in (data, path, backed):
        assert_same(study := read(source, unit="donor"), expected)
    backed.file.close()
    assert {"X": "counts in X", "counts": "layer 'counts'", "raw": "counts in .raw"}[place] in said(study)


def test_what_is_odd_about_cells_is_said():
    data = cells(sizes=(50, 50, 4, 50, 50, 50))
    data.obs.iloc[0, 1] = None
    data.obs = data.obs.assign(mito=np.linspace(0, 1, 254) ** 2, kind=["T", "B"] * 127)
    notices = said(read(data, unit="donor", covariates="mito"))
    assert "noisy: 'D2 (4)'" in notices and "1 cell without a 'donor'" in notices and "has their mean" in notices
    with pytest.raises(InputError, match="'kind' differs among the cells"):
        read(data, unit="donor", covariates="kind")
    data.X = np.log1p(data.X)
    assert "Averaged the values in X" in said(read(data, unit="donor"))


def test_cells_take_their_labels_from_a_sheet_of_donors():
    data = cells()
    sheet = data.obs.drop_duplicates().reset_index(drop=True)
    del data.obs["group"]
    assert_same(read(data, sheet, unit="donor"), read(cells(), unit="donor"))


def test_cells_without_barcodes_are_known_by_their_zeros():
    data = cells()
    data.obs_names = [f"c{number}" for number in range(300)]
    assert len(read(data, transform="log2").is_case) == 300
    data.X = data.X * (data.X > 4)
    with pytest.raises(InputError, match="single cells"):
        read(data)


def test_a_damaged_sparse_index_is_refused(tmp_path):
    data = cells()
    data.X = sparse.csr_matrix(data.X)
    data.write_h5ad(path := tmp_path / "north.h5ad")
    with h5py.File(path, "r+") as content:
        content["X/indices"][5] = 10**8
    with pytest.raises(InputError, match="is damaged"):
        read(path, unit="donor")


@needs_shared
def test_interferon_induces_its_genes_in_real_cells():
    (study,) = crossde.read_studies(SHARED / "data" / "kang" / "kang_cells.h5ad", "condition", "stim", unit="donor")
    table = classical.linear_models([study]).set_index("gene").loc[["ISG15", "IFIT1", "MX1"]]
    assert degrees_of(study) == 7 and (table["estimate"] > 3).all() and (table["p"] < 1e-4).all()

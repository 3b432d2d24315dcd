import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import crossde
from crossde import InputError
from tests.interface.readers.helpers import said
from tests.interface.readers.samples.helpers import assert_holds, invented, read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOGS, SHEET = invented(60)
GENES = pd.DataFrame(index=LOGS.index)
COUNTS = np.random.default_rng(0).poisson(np.linspace(2, 30, 60), (240, 60)).astype(float)
COUNTS *= np.random.default_rng(1).random(COUNTS.shape) > 0.4
LOG1P = np.log1p(1e4 * COUNTS / COUNTS.sum(axis=1, keepdims=True))
OBS = pd.DataFrame(
    {"donor": [f"d{number // 30}" for number in range(240)], "group": ["healthy"] * 120 + ["sick"] * 120},
    [f"cell{number}" for number in range(240)],
)


def scaled(x):
    return (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)


def cells(x, raw=None, **layers):
    data = anndata.AnnData(x, OBS.copy(), GENES, layers=layers)
    if raw is not None:
        data.raw = anndata.AnnData(raw, var=GENES)
    return data


def samples(x, **more):
    return anndata.AnnData(x, SHEET.set_index("sample"), GENES, **more)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.permutations(["ambiguous", "unspliced", "ambient", "RIGHT"]), st.sampled_from(["spliced", "umi", "soupx"]))
def test_the_order_of_layers_does_not_matter(order, right):
    layers = {name.replace("RIGHT", right): COUNTS if name == "RIGHT" else COUNTS[::-1, ::-1] for name in order}
    assert_holds(read(cells(LOG1P, **layers), unit="donor"), read(cells(COUNTS), unit="donor").expression)


def test_layers_that_no_name_ranks_are_refused():
    with pytest.raises(InputError, match=r"counts in the layers 'a', 'b'. Name one with --part"):
        read(cells(LOG1P, b=COUNTS, a=COUNTS + 1), unit="donor")
    assert "layer 'counts'" in said(read(cells(LOG1P, adt_counts=COUNTS + 1, counts=COUNTS), unit="donor"))
    assert "Passed over 'unspliced'" in said(read(cells(LOG1P, unspliced=COUNTS), unit="donor"))


@pytest.mark.parametrize("x", [scaled(LOG1P), scaled(LOG1P).clip(-2, 2), LOG1P / LOG1P.std(axis=0)])
def test_scaled_cells_give_way_to_counts_or_raw(x):
    assert_holds(read(cells(x, LOG1P, counts=COUNTS), unit="donor"), read(cells(COUNTS), unit="donor").expression)
    assert_holds(
        read(cells(x, LOG1P), unit="donor"),
        pd.DataFrame(LOG1P, OBS["donor"], LOGS.index).groupby(level=0).mean().T / np.log(2),
    )
    assert "differences are in sds" in said(read(cells(x), unit="donor"))


def test_scaled_samples_give_way_too():
    data = samples(scaled(LOGS.T.to_numpy()))
    assert "differences are in sds" in said(read(data))
    data.raw = samples(LOGS.T.to_numpy())
    assert_holds(read(data), LOGS)
    assert read(data, part="X").expression.mean(axis=None) == pytest.approx(0)
    ratios = LOGS.sub(LOGS.mean(axis=1), axis=0)
    assert "scaled" not in said(read(samples(ratios.T.to_numpy())))


def test_a_layer_without_a_telling_name_must_follow_x():
    expected = read(cells(LOG1P), unit="donor").expression
    assert_holds(read(cells(LOG1P, binned=COUNTS[::-1]), unit="donor"), expected)
    assert_holds(read(cells(scaled(LOG1P), data=LOG1P, copy=scaled(LOG1P)), unit="donor"), expected)


def test_scaled_values_alone_get_a_warning():
    studies = crossde.read_studies({"a": cells(scaled(LOG1P)), "b": cells(LOG1P[::-1])}, "group", "sick", unit="donor")
    assert any(text.startswith("a: X is scaled") for text in crossde.check(studies).warnings)


def test_the_record_of_log1p_may_be_about_a_layer():
    layers = {"lognorm": LOGS.T.to_numpy() * np.log(2), "logcounts": LOGS.T.to_numpy()}
    for part in layers:
        assert_holds(read(samples(2 ** LOGS.T.to_numpy() // 1, layers=layers, uns={"log1p": {}}), part=part), LOGS)


def test_a_classifier_of_scaled_values_is_given_scaled_values():
    data = samples(scaled(LOGS.T.to_numpy()))
    classifier = crossde.discriminant.classify(data, "group", folds=2).classifier
    before = classifier.predict(data)
    data.raw = samples(LOGS.T.to_numpy())
    pd.testing.assert_frame_equal(classifier.predict(data), before)


@pytest.mark.parametrize(("record", "base"), [({}, np.e), ({"base": None}, np.e), ({"base": 2}, 2), ({"base": 10}, 10)])
def test_logarithms_become_log2(tmp_path, record, base):
    samples(LOGS.T.to_numpy() / np.log2(base), uns={"log1p": record}).write_h5ad(path := tmp_path / "x.h5ad")
    assert_holds(read(path), LOGS)
    assert_holds(read(path, transform="none"), LOGS / np.log2(base))


def test_a_stale_record_of_log1p_changes_nothing():
    counts, _ = invented(60, counts=True)
    for values in (counts, counts / 7):
        assert_holds(read(samples(values.T.to_numpy(), uns={"log1p": {}})), read(values, SHEET).expression)
    in_log2 = cells(LOG1P / np.log(2))
    in_log2.uns["log1p"] = {}
    assert "converted" not in said(read(in_log2, unit="donor"))


def test_cells_are_known_without_barcodes_or_clusters():
    shallow = cells(np.random.default_rng(0).poisson(0.5, COUNTS.shape).astype(float))
    shallow.obs["donor"] = OBS.index
    for data in (cells(LOG1P), cells(LOG1P)[::2].copy(), shallow):
        with pytest.raises(InputError, match="single cells"):
            read(data)
    sums = cells(COUNTS)
    sums.obs["kind"] = [f"type{number % 30}" for number in range(240)]
    assert read(sums).expression.shape[1] == 240


@pytest.mark.filterwarnings("ignore::Warning")
@pytest.mark.parametrize("version", ["0.6", "0.7"])
def test_cells_in_older_encodings(tmp_path, version):
    matrix = sparse.csr_matrix(COUNTS)
    with h5py.File(path := tmp_path / "old.h5ad", "w") as file:
        for name in ("data", "indices", "indptr"):
            file[f"X/{name}"] = getattr(matrix, name)
        for name, frame in (("obs", OBS), ("var", GENES)):
            records = frame.reset_index().to_records(index=False, column_dtypes="S12")
            if version == "0.6":
                file[name] = records
                continue
            for column in records.dtype.names:
                file[f"{name}/{column}"] = records[column].astype(h5py.string_dtype())
            file[name].attrs.update({"_index": "index", "encoding-type": "dataframe", "encoding-version": "0.1.0"})
            file[name].attrs["column-order"] = np.array(list(frame), h5py.string_dtype())
        old = {"h5sparse_format": "csr", "h5sparse_shape": matrix.shape}
        new = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": matrix.shape}
        file["X"].attrs.update(old if version == "0.6" else new)
    with pytest.raises(InputError, match="single cells"):
        read(path)
    assert_holds(read(path, unit="donor"), read(cells(COUNTS), unit="donor").expression)

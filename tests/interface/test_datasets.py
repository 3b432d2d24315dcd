import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pytest

import crossde
from crossde import InputError, datasets
from crossde.readers import downloads
from tests.helpers import SHARED, needs_shared

CONTENT = b"coord.x,z.value\n1,-2.5\n"


@pytest.fixture
def origin(tmp_path, monkeypatch):
    """The file that a server on loopback offers as the DTI data."""
    (tmp_path / "www" / "pinned").mkdir(parents=True)
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "www"))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setitem(datasets._FILES, "dti.csv", ("pinned", hashlib.sha256(CONTENT).hexdigest()))
    monkeypatch.setenv("CROSSDE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(downloads, "PAUSES", (0,))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("CROSSDE_DATA", raising=False)
    yield tmp_path / "www" / "pinned" / "dti.csv"
    server.shutdown()
    server.server_close()


def test_a_download_is_cached_and_a_damaged_cache_is_replaced(origin, tmp_path):
    origin.write_bytes(CONTENT)
    assert datasets.dti()["z.value"].tolist() == [-2.5]
    (tmp_path / "cache" / "dti.csv").write_bytes(CONTENT[:5])
    assert datasets.dti()["z.value"].tolist() == [-2.5]
    origin.unlink()
    assert datasets.dti()["z.value"].tolist() == [-2.5]


def test_a_failed_or_altered_download_is_refused_and_not_kept(origin, tmp_path):
    with pytest.raises(InputError, match=r"dti\.csv could not be downloaded.*CROSSDE_DATA"):
        datasets.dti()
    origin.write_bytes(CONTENT + b"2,0\n")
    with pytest.raises(InputError, match="checksum is wrong"):
        datasets.dti()
    assert list((tmp_path / "cache").iterdir()) == []


def test_the_data_folder_comes_first_and_is_verified(origin, tmp_path, monkeypatch):
    (tmp_path / "mine" / "inner").mkdir(parents=True)
    monkeypatch.setenv("CROSSDE_DATA", str(tmp_path / "mine"))
    (tmp_path / "mine" / "inner" / "dti.csv").write_bytes(CONTENT)
    assert len(datasets.dti()) == 1
    (tmp_path / "mine" / "inner" / "dti.csv").write_bytes(CONTENT * 2)
    with pytest.raises(InputError, match="differs from the published file"):
        datasets.dti()


@needs_shared
def test_the_published_files(origin, monkeypatch):
    monkeypatch.setenv("CROSSDE_DATA", str(SHARED / "data"))
    X, y = datasets.khan2001()
    assert X.shape == (88, 2308)
    assert X.columns.is_unique
    assert y.value_counts().to_dict() == {"EWS": 29, "RMS": 25, "NB": 18, "BL": 11, "non-SRBCT": 5}
    assert datasets.singh2002().y.value_counts().to_dict() == {"cancer": 52, "healthy": 50}
    assert len(datasets.hiv()) == 7680
    as_csv = crossde.read_studies(SHARED / "data" / "garber", "histology", "squamous")
    for ours, wanted in zip(datasets.garber(), as_csv, strict=True):
        pd.testing.assert_frame_equal(ours.expression, wanted.expression)
        assert ours.is_case.equals(wanted.is_case)


@needs_shared
def test_the_pinned_origins_are_those_of_the_source_list():
    rows = (SHARED / "data" / "SOURCE.md").read_text().splitlines()
    for name, (folder, checksum) in datasets._FILES.items():
        owner, repository, commit, *path = folder.split("/")
        assert any(f"| {owner}/{repository} | {commit} |" in row and "/".join([*path, name]) in row for row in rows)
        assert hashlib.sha256((SHARED / "data" / "original" / name).read_bytes()).hexdigest() == checksum

import errno
import gzip
import hashlib
import socket
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock

import pytest
import requests

from crossde import InputError
from crossde.readers import downloads

CONTENT = b"gene,z\nA2M,-2.5\n"


class Unreliable(BaseHTTPRequestHandler):
    """Fails in each of the server's ``faults`` in turn, and then sends the file."""

    def do_GET(self):
        self.server.requests += 1
        fault = self.server.faults.pop(0) if self.server.faults else None
        if isinstance(fault, int):
            self.send_error(fault)
        elif fault == "silence":
            self.rfile.read()  # until the client gives up
        elif fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
        else:
            content, is_chunked = self.server.content, "chunked" in (fault or "")
            self.send_response(206 if fault == "a part" else 200)
            if is_chunked:
                self.send_header("Transfer-Encoding", "chunked")
                content = b"%x\r\n%s\r\n0\r\n\r\n" % (len(content), content)
            elif "unstated" not in (fault or ""):
                self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: 7 if "line" in fault else 5] if "cut" in (fault or "") else content)


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Unreliable) as server:
        server.faults, server.requests, server.content = [], 0, CONTENT
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(downloads, "PAUSES", (0, 0, 0))
        monkeypatch.setenv("CROSSDE_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("CROSSDE_OFFLINE", raising=False)
        yield server
        server.shutdown()


def download(server, is_published=True):
    url = f"http://127.0.0.1:{server.server_port}/z.csv"
    return downloads.cached_copy(url, hashlib.sha256(CONTENT).hexdigest() if is_published else None, "z.csv")


@pytest.mark.parametrize("fault", [408, 429, 500, 503, "reset", "silence", "cut", "cut, of unstated length"])
def test_a_passing_failure_is_tried_again(server, fault, monkeypatch):
    if fault == "silence":
        monkeypatch.setattr(downloads, "TIMEOUT", 1)
    server.faults = [fault]
    assert download(server).read_bytes() == CONTENT
    assert server.requests == 2


CUTS = ["cut", "cut, chunked", "cut, of unstated length", "a part"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("fault", CUTS)
def test_a_file_without_a_checksum_is_not_cached_if_it_was_cut_short(server, fault, pack, tmp_path):
    server.faults, server.content = [fault] * 4, pack(CONTENT)
    with pytest.raises(InputError, match="it was cut short"):
        download(server, is_published=False)
    assert list((tmp_path / "cache").iterdir()) == []
    server.faults = ["cut at a line's end, of unstated length", "chunked"]
    assert (
        download(server, is_published=False).read_bytes() == server.content == (tmp_path / "cache/z.csv").read_bytes()
    )


def test_a_file_of_unstated_length_is_cached_only_if_it_shows_its_own_end(server, tmp_path):
    server.faults = ["cut at a line's end, of unstated length", "unstated", "unstated"]
    with pytest.warns(UserWarning, match="may have been cut short.*not cached"):
        assert download(server, is_published=False).read_bytes() == CONTENT
    assert list((tmp_path / "cache").iterdir()) == []
    server.faults, server.content = ["unstated"], gzip.compress(CONTENT)
    assert download(server, is_published=False).parent == tmp_path / "cache"


@pytest.mark.parametrize(("status", "attempts"), [(404, 1), (403, 1), (503, 4)])
def test_a_lasting_failure_is_named_and_leaves_nothing(server, status, attempts, tmp_path):
    server.faults = [status] * 10
    with pytest.raises(InputError, match=f"the server answered {status}.*CROSSDE_DATA"):
        download(server)
    assert server.requests == attempts
    assert list((tmp_path / "cache").iterdir()) == []


def test_a_bad_certificate_is_not_tried_again(server):
    refusal = requests.exceptions.SSLError("[SSL: CERTIFICATE_VERIFY_FAILED]")
    with mock.patch("requests.get", side_effect=refusal) as get, pytest.raises(InputError, match="SSLError"):
        download(server)
    assert get.call_count == 1


def test_a_home_that_is_no_folder_is_named_as_the_cause(server, tmp_path, monkeypatch):
    (tmp_path / "home").touch()
    monkeypatch.setenv("CROSSDE_CACHE", str(tmp_path / "home" / ".cache"))
    with pytest.raises(InputError, match=r"cache folder .*home.* cannot be written.*Set CROSSDE_CACHE"):
        download(server)
    assert server.requests == 0


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (OSError(errno.EACCES, "Permission denied"), r"\(Permission denied\)\. Set CROSSDE_CACHE"),
        (OSError(errno.EROFS, "Read-only file system"), r"\(Read-only file system\)\. Set CROSSDE_CACHE"),
        (OSError(errno.ENOSPC, "No space left on device"), "Free some space"),
    ],
)
def test_an_unwritable_cache_gets_the_fix_for_its_cause(server, error, message):
    # Permissions would not stop tests that run as root.
    with mock.patch("os.makedirs", side_effect=error) as make, pytest.raises(InputError, match=message):
        download(server)
    assert (make.call_count, server.requests) == (1, 0)


def test_offline_only_the_cache_is_used(server, monkeypatch):
    monkeypatch.setenv("CROSSDE_OFFLINE", "1")
    with pytest.raises(InputError, match="CROSSDE_OFFLINE is set"):
        download(server)
    monkeypatch.delenv("CROSSDE_OFFLINE")
    download(server)
    monkeypatch.setenv("CROSSDE_OFFLINE", "1")
    assert download(server).read_bytes() == CONTENT
    assert server.requests == 1

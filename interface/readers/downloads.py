"""A published file in the cache folder: downloaded once, verified, and tried again after a passing failure."""

import atexit
import errno
import gzip
import os
import shutil
import tempfile
import time
import zlib
from pathlib import Path

import pooch
import requests

from crossde.errors import InputError, notify

PAUSES = (0.5, 1.0, 2.0)  # seconds before each further attempt
TIMEOUT = 30


class _CutShort(requests.RequestException):
    """The answer is not the whole file."""


class _EndUnknown(requests.RequestException):
    """Nothing shows whether the answer is the whole file."""


_BROKEN_TRANSFERS = (
    _CutShort,
    _EndUnknown,
    requests.ConnectionError,
    requests.Timeout,
    requests.exceptions.ChunkedEncodingError,
    requests.exceptions.ContentDecodingError,
)


def cached_copy(url: str, checksum: str | None, name: str, then: str = "set CROSSDE_DATA to its folder") -> Path:
    """The path of a download in the cache.

    ``checksum`` is the SHA-256 of a file that never changes. ``then`` says what to do with a copy got by hand.
    A file that cannot be shown to be whole is never cached, and its path lasts only as long as this process.
    """
    cache = Path(os.environ.get("CROSSDE_CACHE") or pooch.os_cache("crossde"))
    by_hand = f"it from {url}, and {then}."
    if os.environ.get("CROSSDE_OFFLINE") and not _is_intact(cache / name, checksum):
        raise InputError(f"{name} is not here, and CROSSDE_OFFLINE is set. Get {by_hand}")
    try:
        return _retrieve(url, checksum, name, cache)
    except (requests.RequestException, ValueError) as error:
        raise InputError(f"{name} could not be downloaded into {cache} ({_cause(error)}). Get {by_hand}") from error
    except OSError as error:
        fix = "Set CROSSDE_CACHE to a folder that can be written"
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            fix = "Free some space, or set CROSSDE_CACHE to a folder on another disk"
        reason = error.strerror or "Permission denied"  # pooch rewords this one, and drops its number
        raise InputError(
            f"{name} could not be downloaded, since the cache folder {cache} cannot be written ({reason}). "
            f"{fix}. Or get {by_hand}"
        ) from error


def _is_intact(path: Path, checksum: str | None) -> bool:
    try:
        return path.is_file() if checksum is None else bool(pooch.file_hash(path) == checksum)
    except OSError:
        return False


def _retrieve(url: str, checksum: str | None, name: str, cache: Path) -> Path:
    """Downloads a file, retrying only failures that may pass. The retries of pooch itself would also repeat a 404."""
    unproven: list[bytes] = []

    def save(_url: str, path: str, _pooch: object) -> None:
        content, is_whole = _fetched(url)
        if not is_whole and checksum is None:
            unproven.append(content)
            raise _EndUnknown
        Path(path).write_bytes(content)

    def attempt() -> Path:
        try:
            return Path(pooch.retrieve(url, checksum, name, cache, downloader=save))
        except _EndUnknown:
            if unproven[-1] in unproven[:-1] and unproven[-1] == max(unproven, key=len) and unproven[-1][-1:] == b"\n":
                return _for_now(unproven[-1], url, name)
            raise

    for pause in PAUSES:
        try:
            return attempt()
        except (requests.RequestException, ValueError) as error:
            if not _may_pass(error):
                raise
        time.sleep(pause)
    return attempt()


def _fetched(url: str) -> tuple[bytes, bool]:
    """The body, and whether it is known to be whole. A server that states no length just hangs up, done or not."""
    # Nobody would notice if a compression for the transfer alone ended early.
    response = requests.get(url, timeout=TIMEOUT, headers={"Accept-Encoding": "identity"})
    response.raise_for_status()
    content, stated = response.content, response.headers.get("Content-Length", "")
    if response.status_code == 206 or (stated.isdecimal() and response.raw.tell() < int(stated)):
        raise _CutShort
    if content.startswith(b"\x1f\x8b"):
        try:
            gzip.decompress(content)
        except (EOFError, OSError, zlib.error):
            raise _CutShort from None
        return content, True
    return content, stated.isdecimal() or "chunked" in response.headers.get("Transfer-Encoding", "").lower()


def _for_now(content: bytes, url: str, name: str) -> Path:
    folder = Path(tempfile.mkdtemp(prefix="crossde-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder / name).write_bytes(content)
    notify(
        f"{url} does not say how long its file is, so it may have been cut short, though two downloads were equal. "
        "It is used this once, and not cached. To be sure, get the file by hand."
    )
    return folder / name


def _may_pass(error: Exception) -> bool:
    if (status := _status(error)) is not None:
        return status >= 500 or status in (408, 429)
    if isinstance(error, _BROKEN_TRANSFERS):
        return "CERTIFICATE_VERIFY_FAILED" not in str(error)
    return _is_wrong_checksum(error)  # the only sign that a body of unstated length was cut short


def _cause(error: Exception) -> str:
    if (status := _status(error)) is not None:
        return f"the server answered {status}"
    if isinstance(error, _CutShort | _EndUnknown | requests.exceptions.ChunkedEncodingError):
        return "it was cut short"
    return "its checksum is wrong" if _is_wrong_checksum(error) else type(error).__name__


def _status(error: Exception) -> int | None:
    return error.response.status_code if isinstance(error, requests.HTTPError) and error.response is not None else None


def _is_wrong_checksum(error: Exception) -> bool:
    return "hash of downloaded" in str(error)

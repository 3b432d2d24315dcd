"""What every stored format shares: a version, and arrays without pickle."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from crossde.errors import InputError
from crossde.output.replacing import atomically


def require_version(found: object, newest: int, path: Path) -> None:
    if type(found) is not int or not 1 <= found <= newest:
        raise InputError(
            f"{path} has format_version {found!r}, but this crossde reads up to {newest}. Upgrade crossde to open it."
        )


def write_arrays(path: Path, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps({"format_version": version, **header})
    with atomically(path) as partial, partial.open("wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


@contextmanager
def damage_explained(path: Path, advice: str = "Restore it from a copy, or fit again.") -> Iterator[None]:
    """A failure to read the stored file becomes an error that names it."""
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is missing or damaged ({error}). {advice}") from None


def read_arrays(path: Path, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with damage_explained(path), path.open("rb") as file:
        arrays = dict(np.load(file, allow_pickle=False))
        header = json.loads(arrays.pop("header").tobytes())
    require_version(header.get("format_version"), newest, path)
    return header, arrays

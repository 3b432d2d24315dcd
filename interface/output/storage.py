"""What every stored format shares: atomic writes, a version, and arrays without pickle."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from crossde.errors import InputError, some


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yields a path to write. It replaces ``path`` only once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as partial:
        partial.write_text(text, encoding="utf-8")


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


def require_writable_folder(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, so the folder {folder} cannot be made. Choose another.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not writable. Choose another folder for the results.")


def require_free_folder(folder: Path, files: tuple[str, ...], overwrite: bool) -> None:
    require_writable_folder(folder)
    if not overwrite and (present := [name for name in files if (folder / name).exists()]):
        raise InputError(
            f"{folder} already holds results ({some(present)}). Choose another folder, or replace them with "
            "--overwrite (overwrite=True in Python)."
        )

"""Zip and tar archives, read in place. A file inside one has the path ARCHIVE/NAME."""

import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from crossde.errors import InputError
from crossde.readers import limits

ERRORS = (zipfile.BadZipFile, tarfile.TarError, NotImplementedError, RuntimeError)  # the last is for a password
_TAR_ENDINGS = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_MOST_MEMBERS = 100_000


def members(path: Path) -> list[str] | None:
    """The names of the files in an archive; None for anything else, such as a workbook, which is a zip too."""
    if not path.is_file():
        return None
    try:
        if path.name.lower().endswith(_TAR_ENDINGS):
            names = list(_tar_members(path))
        elif _starts_as_zip(path) and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                names = [name for name in archive.namelist() if name and not name.endswith("/")]
        else:
            return None
    except InputError:
        raise
    except (*ERRORS, OSError, EOFError, ValueError) as error:
        raise InputError(f"{path} is a damaged archive ({error}). Copy or download it again.") from None
    if "[Content_Types].xml" in names or "mimetype" in names:
        return None
    return sorted(name for name in names if not any(part.startswith((".", "__MACOSX")) for part in _parts(name)))


def _starts_as_zip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) == b"PK\3\4"


def _parts(name: str) -> tuple[str, ...]:
    return PurePosixPath(name.lstrip("/")).parts


def _tar_members(path: Path) -> Iterator[str]:
    with tarfile.open(path) as archive:
        for count, member in enumerate(archive, start=1):
            limits.require_at_most(count, _MOST_MEMBERS, "files", path)
            limits.require_unpacked_size(member.offset_data + member.size, path.stat().st_size, limits.FILE_BYTES, path)
            if member.isfile():
                yield member.name


def inside(archive: Path, name: str) -> Path:
    return archive.joinpath(*_parts(name))


def enclosing(path: Path) -> tuple[Path, list[str]] | None:
    """The archive that ``path`` is or lies in, and the files at or below ``path``."""
    archive = next((one for one in (path, *path.parents) if one.exists()), None)
    if archive is None or (names := members(archive)) is None:
        return None
    return archive, [name for name in names if inside(archive, name).is_relative_to(path)]


def files_below(folder: Path) -> list[Path]:
    """The files of a folder, or those at any depth of an archive."""
    if found := enclosing(folder):
        return [inside(found[0], name) for name in found[1]]
    return [file for file in sorted(folder.glob("[!.~]*")) if file.is_file()]


def subfolders(folder: Path) -> list[Path]:
    return [inner for inner in sorted(folder.glob("[!.~]*")) if inner.is_dir()] if folder.is_dir() else []


def files_within(folder: Path, depth: int) -> list[Path]:
    """The files of a folder, and those down to ``depth`` folders below it."""
    deeper = [file for inner in subfolders(folder) for file in files_within(inner, depth - 1)] if depth else []
    return files_below(folder) + deeper


@contextmanager
def opened(archive: Path, name: str) -> Iterator[Any]:
    if archive.name.lower().endswith(_TAR_ENDINGS):
        with tarfile.open(archive) as tar:
            yield tar.extractfile(name)
    else:
        with zipfile.ZipFile(archive) as zipped, zipped.open(name) as stream:
            yield stream


def is_folder(path: Path) -> bool:
    """Whether the path is a folder, on disk or in an archive, or an archive of several files."""
    return path.is_dir() or ((found := enclosing(path)) is not None and len(found[1]) > 1)

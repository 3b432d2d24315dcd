"""Results are replaced all at once. Wherever the writing stops, the folder holds all of the old or all of the new.

The new files are written to a hidden folder, with a list of the old ones. Renaming that folder is the moment of
replacement. Then the old files go and the new move in, which whoever opens the results next can finish.
A command's ``own`` files are given as patterns for ``glob``. Any other file is the user's, and is never touched.
"""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from crossde.errors import InputError, some
from crossde.inference.cores import same_warning_filters
from crossde.output.locks import locked_folder, require_writable_folder

_PARTIAL, _WHOLE, _REPLACED = ".crossde.partial", ".crossde.whole", ".replaced.json"


@contextmanager
def saving(folder: Path, own: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """All that a command needs to write its results. It yields the folder to write them to."""
    with claimed_folder(folder):
        require_free_folder(folder, own, overwrite)
        with replacing(folder, own) as staged:
            yield staged


@contextmanager
def claimed_folder(folder: Path) -> Iterator[None]:
    """Locks the folder, and finishes or discards a replacement that was interrupted."""
    with locked_folder(folder), same_warning_filters:
        _require_no_way_out(folder)
        _move_in(folder)
        shutil.rmtree(folder / _PARTIAL, ignore_errors=True)
        yield


def settle(folder: Path) -> None:
    """Call it before reading a folder. It writes only if a replacement was interrupted."""
    if (folder / _WHOLE).exists():
        try:
            with claimed_folder(folder):
                pass
        except (InputError, OSError) as error:
            raise InputError(
                f"The new results in {folder} are whole, but not yet in place, and cannot be moved there now. Open "
                f"them again later, or open a copy of the folder with its hidden files. The cause: {error}"
            ) from None


@contextmanager
def reading(folder: Path, first: Path) -> Iterator[None]:
    """For results of several files, which a writer may replace meanwhile. ``first`` is the first of its ``own``."""

    def identity() -> object:
        return first.exists() and ((found := first.stat()).st_ino, found.st_mtime_ns)

    settle(folder)
    before = identity()
    try:
        yield
    finally:
        if identity() != before:
            raise InputError(f"Another run replaced the results in {folder} while they were read. Open them again.")


def require_free_folder(folder: Path, own: Sequence[str], overwrite: bool, advice: str = "") -> None:
    require_writable_folder(folder)
    settle(folder)
    if not overwrite and (present := _present(folder, own)):
        raise InputError(
            f"{folder} already holds results ({some(present, 3)}). Choose another folder, {advice}or replace them "
            "with --overwrite (overwrite=True in Python)."
        )


@contextmanager
def replacing(folder: Path, own: Sequence[str]) -> Iterator[Path]:
    """Yields an empty folder, whose files then take the place of the ``own`` ones. Hold ``claimed_folder``."""
    staged = folder / _PARTIAL
    try:
        staged.mkdir()
        yield staged
        old = _present(folder, own)
        for path in (folder / name for name in (*old, *_present(staged, ["**/*.*"]))):
            require_writable_folder(path.parent)
            if path.is_dir():
                raise InputError(f"{path} is a folder, where a file of the results belongs. Move it away.")
        (staged / _REPLACED).write_text(json.dumps(old), encoding="utf-8")
        _flush(*staged.rglob("*"), staged)
        staged.rename(folder / _WHOLE)
        _move_in(folder)
    except KeyboardInterrupt:
        _move_in(folder)
        raise
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def _require_no_way_out(folder: Path) -> None:
    """The folder may be a stranger's, so finishing its replacement must touch nothing outside it."""
    whole = folder / _WHOLE
    old = json.loads((whole / _REPLACED).read_text(encoding="utf-8")) if (whole / _REPLACED).exists() else []
    for path in (whole, *((folder / name).parent for name in (*old, *_present(whole, ["**/*.*"])))):
        if not path.resolve().is_relative_to(folder.resolve()):
            raise InputError(
                f"{folder} holds results whose writing was interrupted, and finishing it would change files in "
                f"{path.resolve()}, outside that folder. If a link of yours leads there, put a copy in its place."
            )


def _move_in(folder: Path) -> None:
    """Each step can be repeated. All old files go before a new one comes, so that not even a glance finds a mix."""
    if not (whole := folder / _WHOLE).exists():
        return
    if (replaced := whole / _REPLACED).exists():
        _flush(folder)
        for name in map(Path, json.loads(replaced.read_text(encoding="utf-8"))):
            (folder / name).unlink(missing_ok=True)
            for emptied in name.parents[:-1]:
                with suppress(OSError):
                    (folder / emptied).rmdir()
        replaced.unlink()
        _flush(whole)
    for name in map(Path, _present(whole, ["**/*.*"])):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(whole / name, folder / name)
    shutil.rmtree(whole)


def _present(folder: Path, patterns: Sequence[str]) -> list[str]:
    return [path.relative_to(folder).as_posix() for pattern in patterns for path in sorted(folder.glob(pattern))]


def _flush(*paths: Path) -> None:
    """Puts them on the disk, in case the power fails. Not every system can do that for a folder."""
    for path in paths:
        with suppress(OSError) if path.is_dir() else nullcontext():
            descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """For a file that stands alone. It yields a path to write, which replaces ``path`` once it is whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        _flush(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)

"""What a study was read from, so that a stored run can tell changed files from files that now read differently."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from crossde.studies.study import AnyStudy

# By identity, so that a study that a program changed after reading has no origin.
_DIGESTS: WeakKeyDictionary[AnyStudy, str | None] = WeakKeyDictionary()


def remember(studies: Iterable[AnyStudy], files: Iterable[Path] | None, options: Mapping[str, Any]) -> None:
    """``files`` is None if some of the input was in memory. Their names and places do not count."""
    digest = None
    if files is not None:
        given = sorted((name, str(value)) for name, value in options.items() if value)
        digest = hashlib.sha256(repr((sorted(map(_digest_of, files)), given)).encode()).hexdigest()
    _DIGESTS.update(dict.fromkeys(studies, digest))


def are_as_read(studies: Iterable[AnyStudy]) -> bool:
    return all(study in _DIGESTS for study in studies)


def digests(studies: Iterable[AnyStudy]) -> list[str | None]:
    """Of the files and the options that each study came from, where those are known."""
    return [_DIGESTS.get(study) for study in studies]


def _digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

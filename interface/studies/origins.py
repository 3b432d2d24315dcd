"""What a study was read from, so that a stored run can tell changed files from files that now read differently."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from crossde.studies.request import Request
from crossde.studies.study import AnyStudy


class _Origin(NamedTuple):
    request: Request
    digest: str | None


# By identity, so that a study that a program changed after reading has no origin.
_ORIGINS: WeakKeyDictionary[AnyStudy, _Origin] = WeakKeyDictionary()


def remember(
    studies: Iterable[AnyStudy], request: Request, files: Iterable[Path] | None, options: Mapping[str, Any]
) -> None:
    """Records the studies' request, and a digest of their files and options.

    ``files`` is None if some of the input was in memory. The files' names and places do not count.
    """
    digest = None
    if files is not None:
        given = sorted((name, str(value)) for name, value in options.items() if value)
        digest = hashlib.sha256(repr((sorted(map(_digest_of, files)), given)).encode()).hexdigest()
    _ORIGINS.update(dict.fromkeys(studies, _Origin(request, digest)))


def are_as_read(studies: Iterable[AnyStudy]) -> bool:
    return all(study in _ORIGINS for study in studies)


def request_of(study: AnyStudy) -> Request | None:
    """The arguments with which ``read_studies`` read the study, or None if it did not."""
    return _ORIGINS[study].request if study in _ORIGINS else None


def digests(studies: Iterable[AnyStudy]) -> list[str | None]:
    """For each study, a digest of the files and options that it came from, or None if those are unknown."""
    return [_ORIGINS[study].digest if study in _ORIGINS else None for study in studies]


def _digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

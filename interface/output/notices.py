"""Notices and warnings as records, which stay readable when many studies give the same one."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

from crossde.errors import some

MOST_SHOWN_STUDIES = 12  # with more, the terminal and the report summarise the studies and their pairs
_MOST_ALIKE = 3


class Notice(str):
    """Text for the user, with what our code may know of it. A plain string will do for text that is always the same.

    Attributes
    ----------
    kind, values
        One notice can stand for another if these are equal. So ``values`` must hold all that changes its meaning, such
        as a contrast's direction, and no counts or examples. Without a kind, the texts must be equal.
    study
        The study that it is about, if any.
    detail
        Sentences after the text, in which studies with the same text may differ.
    since
        For a reading rule that earlier releases lacked, the first checkpoint version that had it.
    is_warning
        Whether the audit gives it among its warnings.
    said
        If ``of_study`` has put the study's name first: the text alone, without that name and the detail.
    """

    kind = study = detail = said = ""
    values: Sequence[str] = ()
    since = 1
    is_warning = False

    def __new__(cls, text: str, kind: str = "", *values: object, **fields: Any) -> "Notice":
        detail = fields.get("detail")
        notice = super().__new__(cls, f"{text} {detail}" if detail else text)
        vars(notice).update(fields, kind=kind, values=list(map(str, values)))
        return notice


def as_notice(text: str, **changes: Any) -> Notice:
    notice = Notice(text)
    vars(notice).update(getattr(text, "__dict__", {}), **changes)
    return notice


def parted(texts: Iterable[str]) -> tuple[list[str], list[str]]:
    """The notes, and the warnings."""
    both: tuple[list[str], list[str]] = [], []
    for text in texts:
        both[as_notice(text).is_warning].append(text)
    return both


def of_study(name: str, text: str) -> Notice:
    """The notice with its study's name before it."""
    notice = as_notice(text, study=name)
    return as_notice(f"{name}: {text}", **vars(notice) | {"said": text.removesuffix(notice.detail).rstrip()})


def fields_of(texts: Iterable[str]) -> list[dict[str, Any] | None]:
    """What JSON must hold beside the texts for ``restored``."""
    return [vars(text) if isinstance(text, Notice) else None for text in texts]


def restored(texts: Sequence[str], fields: Sequence[dict[str, Any] | None] | None) -> tuple[str, ...]:
    """Earlier releases stored no fields, so their notices stay plain strings."""
    pairs = zip(texts, fields or [None] * len(texts), strict=True)
    return tuple(text if own is None else as_notice(text, **own) for text, own in pairs)


def likeness(text: str) -> Hashable:
    """Equal for notices of which one can stand for the others."""
    notice = as_notice(text)
    return (notice.kind, *notice.values) if notice.kind else ("", notice.said or text, notice.detail)


def condensed(texts: Iterable[str], studies: Sequence[str]) -> list[str]:
    """With many studies, notices that are alike become the first, and a sentence that names the other studies."""
    if len(studies) <= MOST_SHOWN_STUDIES:
        return list(texts)
    groups: dict[Hashable, list[str]] = {}
    for place, text in enumerate(texts):
        groups.setdefault(likeness(text) if as_notice(text).study else place, []).append(text)
    shown = []
    for alike in groups.values():
        _, *others = dict.fromkeys(as_notice(text).study for text in alike)
        if len(others) < _MOST_ALIKE:
            shown += alike
        else:
            which = "every other study" if len(others) == len(studies) - 1 else some(others)
            shown.append(f"{alike[0]} Likewise for {which}.")
    return shown


def grouped(texts: Iterable[str], studies: Sequence[str]) -> Iterator[str]:
    """Lines that give every notice. What several studies say is said once, with the details of each under it."""
    groups: dict[tuple[bool, str], list[Notice]] = {}
    for notice in map(as_notice, texts):
        groups.setdefault((bool(notice.said), notice.said or notice), []).append(notice)
    for (is_of_studies, text), members in groups.items():
        details = dict.fromkeys(one.detail for one in members)
        if not is_of_studies:
            yield f"Note: {text}"
        elif len(details) == 1:
            yield f"Note: {_named(members, studies)}: {text} {members[0].detail}".rstrip()
        else:
            yield f"Note: {_named(members, studies)}: {text}"
            for detail in filter(None, details):
                yield f"  {_named([one for one in members if one.detail == detail], studies)}: {detail}"


def _named(notices: list[Notice], studies: Sequence[str]) -> str:
    """Where most studies share a notice, the exceptions are named."""
    names = dict.fromkeys(notice.study for notice in notices)
    others = [name for name in studies if name not in names]
    if len(names) <= max(_MOST_ALIKE, len(others)):
        return ", ".join(names)
    return f"Every study but {', '.join(others)}" if others else "Every study"


def listed(names: Sequence[str], studies: int) -> str:
    """The names of some of so many studies, shortened if they are many."""
    if len(names) <= MOST_SHOWN_STUDIES:
        return ", ".join(names)
    return f"all {studies} studies" if len(names) == studies else some(names)

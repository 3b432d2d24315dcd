"""Notices and warnings that stay readable when many studies give the same one."""

import re
from collections.abc import Iterable, Sequence

from crossde.errors import some

MOST_SHOWN_STUDIES = 12  # with more, the terminal and the report summarise the studies and their pairs
_MOST_ALIKE = 3
_VARYING = r"'[^']*'|[+−-]?\d[\d,.]*\d|[+−-]?\d"


def condensed(texts: Iterable[str], studies: Sequence[str]) -> list[str]:
    """With many studies, texts that differ only in names and numbers become the first, and a sentence on the rest."""
    if len(studies) <= MOST_SHOWN_STUDIES:
        return list(texts)
    names = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, sorted(studies, key=len, reverse=True)))})(?!\w)")
    kinds: dict[str, list[str]] = {}
    for text in texts:
        masked = re.sub(_VARYING, "#", names.sub("#", text))
        kinds.setdefault(re.sub(r"#(, #)*( and # (more|others?))?|s\b", "", masked), []).append(text)
    shown = []
    for first, *rest in kinds.values():
        others = list(dict.fromkeys(found[0] for text in rest if (found := names.search(text))))
        if len(others) < _MOST_ALIKE:
            shown += [first, *rest]
        else:
            which = "every other study" if len(others) >= len(studies) - 1 else some(others)
            shown.append(f"{first} Likewise for {which}.")
    return shown


def listed(names: Sequence[str], studies: int) -> str:
    """The names of some of so many studies, shortened if they are many."""
    if len(names) <= MOST_SHOWN_STUDIES:
        return ", ".join(names)
    return f"all {studies} studies" if len(names) == studies else some(names)

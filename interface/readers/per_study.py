"""Options that hold for all studies, or as STUDY=VALUE for one."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from crossde.errors import InputError, some
from crossde.readers.cells import loose


@dataclass(frozen=True)
class PerStudy:
    option: str
    entries: tuple[tuple[str | None, str], ...] = ()  # a study's name, or None for all; and the value

    @classmethod
    def of(cls, option: str, given: Any, studies: Collection[str]) -> "PerStudy":
        """Parses a value, a list of them or a dict by study.

        What precedes = must be a study, so a value may hold one.
        """
        names = {loose(name): name for name in studies}
        if not isinstance(given, Mapping):
            return cls(option, tuple(dict.fromkeys(_split(text, names) for text in texts(given))))
        if unknown := [name for name in given if loose(str(name)) not in names]:
            raise InputError(f"{option} names the study {some(unknown)}, but the studies are {some(studies, 12)}.")
        return cls(option, tuple((names[loose(str(name))], text) for name in given for text in texts(given[name])))

    @classmethod
    def alone(cls, option: str, given: Any, study: str, studies: Collection[str] = ()) -> "PerStudy":
        """For one study, when a dict may name others that are not known here."""
        return cls.of(option, {study: given.get(study)} if isinstance(given, Mapping) else given, studies or [study])

    @property
    def general(self) -> list[str]:
        return [value for name, value in self.entries if name is None]

    def own(self, study: str) -> list[str]:
        return [value for name, value in self.entries if name == study]

    def values(self, study: str) -> list[str]:
        """The option's values for a study. Its own go before those for all."""
        return self.own(study) or self.general

    def one(self, study: str) -> str | None:
        if len(values := self.values(study)) > 1:
            raise InputError(
                f"{self.option} has several values for study {study!r}: {some(values)}. "
                f"Give one, or one for each study, as {self.option} STUDY=VALUE."
            )
        return values[0] if values else None


def texts(given: Any) -> Sequence[str]:
    if given is None:
        return ()
    return [str(one) for one in given] if isinstance(given, list | tuple | set) else [str(given)]


def possible_values(*options: Any) -> list[str]:
    """All that these options could mean, before the studies' names are known."""
    given = [one for option in options for one in (option.values() if isinstance(option, Mapping) else [option])]
    values = (value for one in given for text in texts(one) for value in (text, text.partition("=")[2]))
    return list(dict.fromkeys(filter(None, values)))


def _split(text: str, names: dict[str, str]) -> tuple[str | None, str]:
    for at in (index for index, character in enumerate(text) if character == "="):
        if loose(text[:at]) in names:
            return names[loose(text[:at])], text[at + 1 :]
    return None, text

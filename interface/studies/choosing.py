"""``--where`` keeps some of a file's samples, and ``--split`` makes several studies of them."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers.cells import loose
from crossde.readers.per_study import PerStudy, texts
from crossde.readers.results.result_reading import ReadResults
from crossde.readers.samples.labelled import Part, SampleTable
from crossde.readers.samples.sheets import label_key

_LEAST_IN_CLASS = 2

Opened = SampleTable | ReadResults


@dataclass(frozen=True)
class Choice:
    where: list[str]  # each "COLUMN=VALUE" or "STUDY=COLUMN=VALUE"
    split: list[str]  # each "COLUMN" or "STUDY=COLUMN"
    used: set[tuple[str, str]] = field(default_factory=set)  # a study's name, and a column that chose from it
    offered: dict[str, dict[str, str]] = field(default_factory=dict)  # by column of --where, its values by their keys
    asked: dict[tuple[str, str], str] = field(default_factory=dict)  # a column and a value, and the column as typed

    @classmethod
    def of(cls, where: Any, split: Any) -> "Choice":
        conditions = list(_flattened(where))
        if malformed := [text for text in conditions if not text.rpartition("=")[0]]:
            raise InputError(f"--where {malformed[0]} names no value. Write COLUMN=VALUE, such as --where time=24h.")
        return cls(conditions, list(_flattened(split)))

    @property
    def columns(self) -> tuple[str, ...]:
        """All the columns that the options could mean, before the studies' names are known."""
        of_where = [part for text in self.where for part in text.split("=")[:-1]]
        return (*of_where, *(part for text in self.split for part in text.split("=")))

    def conditions(self, study: str, studies: Collection[str]) -> tuple[tuple[str, str], ...]:
        """The column and value of each condition on a study. Its own replace those for all on the same column."""
        given = PerStudy.of("--where", self.where, studies)
        # Without a second =, what looks like a study's name is a column's.
        plain = [text for text in self.where if text.count("=") == 1]
        own = [_condition(text) for text in given.own(study) if "=" in text]
        general = map(_condition, dict.fromkeys([*given.general, *plain]))
        return (*own, *(pair for pair in general if loose(pair[0]) not in {loose(column) for column, _ in own}))

    def conditions_of_part(self, studies: Collection[str], part: str) -> tuple[tuple[str, str], ...]:
        return self.conditions(part, [*studies, part])

    def applied(self, opened: list[Opened], files: Collection[str]) -> list[Opened]:
        """The samples that are chosen, as studies. A table of results has chosen its contrast while it was read."""
        names = list(dict.fromkeys([*files, *(one.name for one in opened)]))
        parts = [(_file_of(one), part) for one in opened for part in self._parts(self._kept(one, names), names)]
        taken = Counter(loose(part.name) for _, part in parts)
        parts = [
            (
                file,
                part
                if part.name == file or taken[loose(part.name)] == 1
                else replace(part, name=f"{file}_{part.name}"),
            )
            for file, part in parts
        ]
        every = [*names, *(part.name for _, part in parts)]
        studies = [part if part.name == file else self._kept(part, every, done=file) for file, part in parts]
        self._require_used(every, opened)
        studies[0].notices.extend(self._unmatched())
        return studies

    def _kept(self, study: Opened, names: Collection[str], done: str | None = None) -> Opened:
        """The study with the samples that --where keeps.

        ``done`` is the file that the study was split from, whose conditions have been applied.
        """
        if isinstance(study, ReadResults):
            names = (study.name, _file_of(study))
            self.used.update((name, loose(column)) for name in names for column in study.used_where)
            return study
        applied = () if done is None else self.conditions(done, names)
        conditions = [pair for pair in self.conditions(study.name, names) if pair not in applied]
        for column in dict.fromkeys(loose(column) for column, _ in conditions):
            spelled, wanted = zip(*(pair for pair in conditions if loose(pair[0]) == column), strict=True)
            if (values := study.column(spelled[0])) is None:
                if not any(loose(spelled[0]) == loose(name) for name in names) and "=" not in wanted[0]:
                    study.notices.append(f"--where {spelled[0]} keeps all its samples, which have no such column.")
                continue
            keys = values.map(label_key)
            if not (is_kept := keys.isin([label_key(value) for value in wanted])).any():
                raise InputError(
                    f"--where: no sample of study {study.name!r} has {spelled[0]} = {' or '.join(map(repr, wanted))}. "
                    f"Its values are {some(values[keys != ''].unique(), 12)}. Repeat the option for each value to "
                    f"keep, or give it for one study as --where STUDY={spelled[0]}=VALUE."
                )
            self.used.add((study.name, column))
            self.offered.setdefault(column, {}).update(zip(keys[keys != ""], values[keys != ""], strict=True))
            self.asked.update({(column, value): spelled[0] for value in wanted})
            study = study.of_samples(is_kept)
            said = (
                f"Kept the {counted(is_kept.sum(), 'sample')} of {len(is_kept):,} whose {spelled[0]} is "
                f"{' or '.join(map(repr, values[is_kept].unique()))}."
            )
            study.notices.append(Notice(said, "where", column, *wanted))
        return study

    def _parts(self, study: Opened, names: Collection[str]) -> list[Opened]:
        column = PerStudy.of("--split", self.split, names).one(study.name)
        if column is None or isinstance(study, ReadResults):
            return [study]
        if (values := study.column(column)) is None:
            study.notices.append(f"--split {column} leaves it whole, since its samples have no such column.")
            return [study]
        self.used.add((study.name, loose(column)))
        keys, parts, too_small = values.map(label_key), [], []
        for key in sorted(set(keys) - {""}):
            name = values[keys == key].mode().max().strip()
            part = replace(study.of_samples(keys == key), name=name, part=Part(study.name, column, name))
            if (part.labels.value_counts() >= _LEAST_IN_CLASS).sum() < 2:
                too_small.append(part.name)
                continue
            said = f"These are the samples of {study.name!r} whose {column} is {part.name!r}."
            part.notices.append(Notice(said, "split", study.name, column))
            parts.append(part)
        if not parts:
            raise InputError(
                f"--split: no value of {column!r} in study {study.name!r} has two samples in each of two classes. "
                "Name a column such as the cell line or the cohort, within which the classes can be compared."
            )
        if too_small:
            parts[0].notices.append(f"Left out {column} {some(too_small, 20)}, for want of two samples in each class.")
        if len(blank := keys.index[keys == ""]):
            parts[0].notices.append(f"Left out {counted(len(blank), 'sample')} without a {column}: {some(blank, 20)}.")
        return list(parts)

    def _unmatched(self) -> Iterator[str]:
        """A value need not be in every study, since they may word it differently; one that is in none is a slip."""
        for (column, value), spelled in self.asked.items():
            if label_key(value) not in self.offered[column]:
                yield Notice(
                    f"--where {spelled}={value} matches no sample of any study. The values of {spelled} are "
                    f"{some(self.offered[column].values(), 12)}.",
                    is_warning=True,
                )

    def _require_used(self, names: Collection[str], opened: list[Opened]) -> None:
        """Refuses an option that chose nothing, which is a typing error."""
        columns = {str(name) for one in opened if isinstance(one, SampleTable) for name in one.annotations if name}
        entries = [("--split", *entry) for entry in PerStudy.of("--split", self.split, names).entries]
        for text in self.where:
            ((study, rest),) = PerStudy.of("--where", text, names).entries
            entries.append(("--where", *((study, _condition(rest)[0]) if "=" in rest else (None, _condition(text)[0]))))
        for option, study, column in entries:
            if not any(used == loose(column) and study in (None, name) for name, used in self.used):
                whose = "no study has" if study is None else f"study {study!r} has no values in"
                raise InputError(
                    f"{option}: {whose} a column {column!r}. The samples' columns are "
                    f"{some(sorted(columns), 20) or 'none'}, and the studies are {some(dict.fromkeys(names), 12)}."
                )


def _file_of(study: Opened) -> str:
    return study.part.file if study.part else study.name


def _condition(text: str) -> tuple[str, str]:
    column, _, value = text.partition("=")
    return column.strip(), value.strip()


def _flattened(given: Any, prefix: str = "") -> Iterator[str]:
    """Dicts, even of dicts, in the form that the command takes."""
    if isinstance(given, Mapping):
        for key, value in given.items():
            yield from _flattened(value, f"{prefix}{key}=")
    else:
        yield from (prefix + text for text in texts(given))

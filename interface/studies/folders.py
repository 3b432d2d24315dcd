"""What each of the paths given is, and each file in a folder: a study, a sample sheet, or something else."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers import archives, layout
from crossde.readers.cells import bare
from crossde.readers.formats import per_sample
from crossde.readers.formats.annotated import is_anndata
from crossde.readers.formats.unread import unread_format
from crossde.readers.header import has_column
from crossde.readers.options import ReadOptions
from crossde.readers.results.result_columns import heads_results
from crossde.readers.samples import sample_files
from crossde.readers.samples.long_tables import LongTable
from crossde.readers.samples.sheets import is_sheet_name, sheet_beside
from crossde.readers.sources import PLAIN_SUFFIXES, SUFFIXES, Source, is_path, read_tables, suffix_of, table_name
from crossde.readers.study_sheet import lists_studies
from crossde.readers.table import Table

_SHEET_NAME = re.compile(
    r"samples?(sheet|info|table|list)?|meta(data)?|coldata|pheno(data|types?)?|targets|design|labels|gdcsamplesheet\d*"
)
_TEXT = ("csv", "tsv", "txt", "tab", "")
_LARGEST_SIDE_FILE = 20 * 10**6  # larger ones are opened only once, as studies
_STUDY_SHEET, _LARGEST_STUDY_SHEET = "a sheet of studies", 10**5
_LEAST_GENES = 20
_WHY = {
    "a sample sheet": f"a sample sheet, since it has the label's column and fewer than {_LEAST_GENES} of numbers",
    "annotation": "annotation, since it has columns of text and fewer than 4 of numbers",
}
_NO_TABLE = f"no table by its name. Tables end in .{', .'.join(SUFFIXES)}"
_PIPELINE_DEPTH = 3  # as in results/libA/salmon/quant.sf


@dataclass
class Inputs:
    labels: Sequence[str]
    side_files: Collection[Path]  # those that options name
    options: ReadOptions
    studies: list[tuple[str, Source]] = field(default_factory=list)
    sheets: list[Path] = field(default_factory=list)  # for any study that has none of its own
    annotations: list[Path] = field(default_factory=list)
    study_sheets: set[Path] = field(default_factory=set)  # those found among the studies, resolved
    notices: list[str] = field(default_factory=list)

    def add(self, given: Any) -> "Inputs":
        if isinstance(given, Mapping):
            for name, source in given.items():
                is_folder = is_path(source) and archives.is_folder(Path(source))
                joined = self._joined_samples(Path(source), is_one_study=True) if is_folder else None
                self.studies.append((name, joined or source))
            return self
        is_one = is_path(given) or is_anndata(given) or isinstance(given, pd.DataFrame)
        sources = [given] if is_one else list(given)
        names = [table_name(Path(source)) for source in sources if is_path(source)]
        for source in sources:
            if is_path(source):
                self._add_path(Path(source), names)
            else:
                self.studies.append((f"study{len(self.studies) + 1}", source))
        if not self.studies:
            raise InputError("No expression file was given, only sample sheets or nothing. Give a file or a folder.")
        self.sheets = [path for path in dict.fromkeys(self.sheets) if path.resolve() not in self.side_files]
        return self

    def _add_path(self, path: Path, names: Sequence[str]) -> None:
        if not path.exists() and not archives.enclosing(path):
            raise InputError(f"{path} does not exist. Give an expression file, or a folder of them.")
        if archives.is_folder(path):
            self._add_folder(path)
        # A shell's * brings the sheets along. A workbook, though, can be both a study and its sheet.
        elif not is_sheet_name(path) and not (path.resolve() in self.side_files and suffix_of(path) in _TEXT):
            if self._is_named_sheet(path):
                self.sheets.append(path)
            elif _size(path) < _LARGEST_STUDY_SHEET and self._role(path, names) == _STUDY_SHEET:
                self._skip_study_sheet(path)
            else:
                self.studies.append((table_name(path), path))
                self.sheets += filter(self._is_named_sheet, archives.files_below(path.parent))

    def _add_folder(self, folder: Path) -> None:
        if self._add_sample_folder(folder, is_one_study=not folder.is_dir() or bool(_own_sheet(folder))):
            return
        files, before, taken = self._unnamed_files(folder), len(self.studies), []
        skipped, roles = [file for file in files if not _is_table(file)], {}
        beside = [*map(table_name, files), *(inner.name for inner in archives.subfolders(folder))]
        for file in (file for file in files if _is_table(file) and not is_sheet_name(file)):
            if archives.is_folder(file):
                self._add_folder(file)
            elif (role := self._role(file, beside)) == "study":
                self.studies.append((table_name(file), file))
            elif role == _STUDY_SHEET:
                self._skip_study_sheet(file)
                roles[file] = role
            else:
                (self.sheets if role == "a sample sheet" else self.annotations).append(file)
                roles[file] = _WHY[role]
                taken.append(f"{file.name!r} for {role}")
        has_studies = len(self.studies) > before
        for inner in archives.subfolders(folder):
            # Beside tables it may be their raw material, unless it has a sheet of its own.
            is_wanted = not has_studies or (_own_sheet(inner) and inner.name not in dict(self.studies[before:]))
            if not is_wanted or not self._add_sample_folder(inner, is_one_study=True):
                skipped.append(inner)
            elif has_studies:
                said = f"Took the folder {inner.name!r} for a study, since it has a sample sheet."
                self.notices.append(Notice(said, since=3))
        if len(self.studies) == before:
            raise self._no_study_in(folder, roles)
        names = {name for name, _ in self.studies[before:]}
        for file in (file for file in files if is_sheet_name(file)):
            if table_name(file).rpartition(".")[0] not in names and table_name(file) not in names:
                self.sheets += [file] * self._has_label(file)
                taken.append(f"{file.name!r} for a sample sheet, though it has no study of its name")
        if taken:
            self.notices.append(f"In the folder, took {', '.join(taken)}.")
        self._note_skipped(skipped)

    def _no_study_in(self, folder: Path, roles: dict[Path, str]) -> InputError:
        """Says what each file was taken for. ``roles`` has that for the tables which were opened."""

        def role(path: Path) -> str:
            if path.resolve() in self.side_files:
                return "named by an option, so it is no study"
            if is_sheet_name(path) or path in roles:
                return f"taken for {roles.get(path, 'a sample sheet, by its name')}"
            return _unread(path) or ("a folder without a file for each sample" if path.is_dir() else _NO_TABLE)

        groups: dict[str, list[str]] = {}
        for path in (*archives.files_below(folder), *archives.subfolders(folder)):
            groups.setdefault(role(path), []).append(path.name)
        lines = [f"  {some(names, 8)}: {what}." for what, names in groups.items()]
        advice = "To read a file as a study all the same, give its own path." if groups else "It is empty."
        return InputError("\n".join([f"{folder} holds no expression file. {advice}", *lines]))

    def _skip_study_sheet(self, file: Path) -> None:
        self.study_sheets.add(file.resolve())
        if file.resolve() not in self.side_files:
            self.notices.append(f"Skipped {file.name!r}, which is {_STUDY_SHEET}. To use it, add --study-sheet {file}.")

    def _note_skipped(self, paths: list[Path]) -> None:
        unread = {path: _unread(path) for path in paths}
        for what in dict.fromkeys(filter(None, unread.values())):
            self.notices.append(f"In the folder, skipped {some(p.name for p in paths if unread[p] == what)}: {what}.")
        paths = [path for path in paths if not unread[path]]
        if paths:
            self.notices.append(
                f"In the folder, skipped what is no table by its name: {some((p.name for p in paths), 20)}."
            )

    def _unnamed_files(self, folder: Path) -> list[Path]:
        return [file for file in archives.files_below(folder) if file.resolve() not in self.side_files]

    def _add_sample_folder(self, folder: Path, is_one_study: bool) -> bool:
        if (table := self._joined_samples(folder, is_one_study)) is None:
            return False
        self.studies.append((_folder_name(folder), table))
        beside = _own_sheet(folder)
        self.sheets += (
            [beside] if beside else filter(self._is_named_sheet, archives.files_below(folder.resolve().parent))
        )
        return True

    def _joined_samples(self, folder: Path, is_one_study: bool) -> Table | None:
        """The study, if the folder has a file or a folder for each sample."""
        files = [f for f in archives.files_within(folder, _PIPELINE_DEPTH) if f.resolve() not in self.side_files]
        own = [file for file in files if file.parent == folder or not folder.is_dir()]
        sheets = [file for file in own if is_sheet_name(file) or self._is_named_sheet(file)]
        others = [file for file in files if file not in sheets]
        tables = self._counts_of_samples(folder, others, is_one_study)
        if len(tables) < sample_files.LEAST_FILES or any(map(sheet_beside, tables[:2])):
            return None
        if sum(map(self._is_one_sample, (tables[0], tables[len(tables) // 2], tables[-1]))) < 2:
            return None
        sheets += [file for file in own if file not in sheets and _is_table(file) and self._has_label(file)]
        tables = [file for file in tables if file not in sheets]
        self.sheets += filter(self._has_label, sheets)
        taken = {*tables, *sheets}
        if skipped := [file.name for file in files if file not in taken]:
            self.notices.append(
                f"In {folder}, skipped {counted(len(skipped), 'file')} beside the samples' counts: "
                f"{some(dict.fromkeys(skipped), 10)}."
            )
        return per_sample.joined(folder, tables, self.options)

    def _counts_of_samples(self, folder: Path, files: list[Path], is_one_study: bool) -> list[Path]:
        """The files that may each be a sample: by a pipeline's names for them, or else all that could be tables."""
        known = sample_files.of_known_pipeline(files)
        tables = [
            file
            for file in files
            if (_is_table(file) or sample_files.has_ending_of_counts(file)) and not sample_files.is_by_product(file)
        ]
        if not folder.is_dir():
            return known or tables
        own = [file for file in tables if file.parent == folder]
        if known and not is_one_study and _fills_a_subfolder(known, folder):
            known = sample_files.of_known_pipeline(own)  # the others are studies of their own
        if known:
            return known
        if len(own) >= sample_files.LEAST_FILES or any(self._role(file) == "study" for file in own):
            return own
        inner = [file for file in tables if file.parent != folder]
        return [] if not is_one_study and _fills_a_subfolder(inner, folder) else inner

    def name_samples(self, sheets: Sequence[Source]) -> None:
        """Gives the samples of each pipeline's folder the names that these sheets, or those nearby, have for them."""
        joined = [table for _, table in self.studies if isinstance(table, per_sample.JoinedSamples)]
        cells: set[str] = set()
        for sheet in (sheets or self.sheets) if joined else ():
            with suppress(InputError):  # reported when it is read as a sheet
                for table in read_tables(sheet, self.options.for_side_file, has_column(*self.labels)):
                    cells.update(table.text().to_numpy().ravel())
        for table in joined:
            table.name_samples_as(cells)

    def _peeked(self, file: Path) -> Table | None:
        """The file as one plain table, or None. Whatever is wrong with it is reported when it is read as a study."""
        with suppress(InputError, OSError):
            if suffix_of(file) in (*PLAIN_SUFFIXES, "") and _size(file) < _LARGEST_SIDE_FILE:
                tables = read_tables(file, self.options.for_side_file, has_column(*self.labels))
                _ = tables[0].preview
                return tables[0] if len(tables) == 1 and tables[0].annotations is None else None
        return None

    def _is_one_sample(self, file: Path) -> bool:
        table = self._peeked(file)
        return table is not None and bool(per_sample.sample_columns(table, self.options)) and not self._is_long(table)

    def _is_long(self, table: Table) -> bool:
        with suppress(InputError):  # a sheet's rows may be ragged
            return LongTable.find(table, self.options) is not None
        return False

    def _has_label(self, file: Path) -> bool:
        return (table := self._peeked(file)) is not None and has_column(*self.labels)(table.names)

    def _is_named_sheet(self, file: Path) -> bool:
        return (
            bool(_SHEET_NAME.fullmatch(bare(table_name(file))) and suffix_of(file))
            and self._role(file) == "a sample sheet"
        )

    def _role(self, file: Path, beside: Sequence[str] = ()) -> str:
        """``beside`` names what may be studies near it."""
        if sheet_beside(file) or (table := self._peeked(file)) is None:
            return "study"
        if lists_studies(table, beside):
            return _STUDY_SHEET
        if heads_results(table.names, self.options.table_columns):
            return "study"
        numeric = len(layout.value_columns(table, self.options.for_side_file))
        if has_column(*self.labels)(table.names):
            return "a sample sheet" if numeric < _LEAST_GENES and not self._is_long(table) else "study"
        is_text = sum(map(table.is_text, range(len(table.names)))) > 1 or numeric == 0
        return (
            "annotation" if numeric < 4 and is_text and len(table.names) > 1 and not self._is_long(table) else "study"
        )


def _unread(path: Path) -> str | None:
    """What a file is, or the files of a folder, if that is a format that is known but not read."""
    return next(filter(None, map(unread_format, [path, *(archives.files_below(path) if path.is_dir() else ())])), None)


def _is_table(file: Path) -> bool:
    return bool(suffix_of(file)) and file.stem.upper() != "README"


def _size(file: Path) -> int:
    return file.stat().st_size if file.exists() else 0


def _folder_name(folder: Path) -> str:
    return table_name(folder) if folder.is_file() else folder.name or folder.resolve().name


def _own_sheet(folder: Path) -> Path | None:
    return sheet_beside(folder.resolve().parent / f"{_folder_name(folder)}.csv")


def _fills_a_subfolder(files: list[Path], folder: Path) -> bool:
    """Whether one subfolder holds enough of them to be a study."""
    inner = Counter(file.relative_to(folder).parts[0] for file in files)
    return max(inner.values(), default=0) >= sample_files.LEAST_FILES

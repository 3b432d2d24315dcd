"""What studies were read from: to repeat a run, and to tell changed files from files that now read differently."""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from crossde.readers.options import SIDE_FILES
from crossde.readers.samples.sheets import is_sheet_name
from crossde.readers.sources import is_path, table_name
from crossde.readers.table import Table
from crossde.studies.groups.sheet import sheets_of
from crossde.studies.request import Request
from crossde.studies.study import AnyStudy, ResultTable

KEYED = "keyed:"  # begins the digests since checkpoint version 4


class Origin(NamedTuple):
    record: dict[str, Any]  # as run.json holds it
    digest: str | None  # None if some of the input was in memory
    digest_of_version_3: str | None  # blind to which file was which, and to options that are 0
    request: Request | None = None

    def __reduce__(self) -> tuple:
        return Origin, self[:-1]  # a request can hold whole tables, and open files


def remember(
    studies: Iterable[AnyStudy], request: Request, opened: Collection[Path], command: Sequence[str] | None
) -> None:
    """Gives the studies their origin. ``dataclasses.replace`` does not copy it, so a changed study has none."""
    options, files = request.options, _files(request, opened)
    record = {"files": files, "options": _plain(options.given), "command": command, "directory": str(Path.cwd())}
    origin = Origin(record, None, None, request)
    sources = [*(source for _, source in request.inputs.studies), *options.samples, *options.id_map]
    if all(is_path(source) or isinstance(source, Table) for source in sources):
        # Where the files lie does not count, so that they can be moved.
        chosen = {name: value for name, value in options.given.items() if name not in SIDE_FILES}
        keyed = sorted([file["role"], file["study"] or "", file["name"], file["sha256"]] for file in files)
        unkeyed = sorted({file["path"]: file["sha256"] for file in files}.values())
        earlier = repr((unkeyed, sorted((name, str(value)) for name, value in chosen.items() if value)))
        today = json.dumps([keyed, _plain(chosen)], sort_keys=True)
        origin = Origin(record, KEYED + _digest(today), _digest(earlier), request)
    for study in studies:
        object.__setattr__(study, "_origin", origin)


def inputs(studies: Mapping[str, AnyStudy]) -> list[dict[str, Any]]:
    """As plain values, each reading that gave some of the studies. Those that a program made or changed are in none."""
    found: dict[int, dict[str, Any]] = {}
    for name, study in studies.items():
        if study._origin:
            found.setdefault(id(study._origin), {"studies": [], **study._origin.record})["studies"].append(name)
    records = list(found.values())
    for sheet, names in sheets_of(studies).items():
        if sheet.file is None:
            continue
        if not (own := [record for record in records if set(record["studies"]) & set(names)]):
            own = [{"studies": names, "files": [], "options": {}, "command": None, "directory": str(Path.cwd())}]
            records += own
        for record in own:
            record["files"] = [*record["files"], {"role": "study_sheet", "study": None, **sheet.file}]
            record["options"] = record["options"] | {"study_sheet": sheet.file["path"]}
    return records


def digests(studies: Iterable[AnyStudy]) -> list[str | None]:
    """For each study, a digest of the files and options that it came from, or None if those are unknown."""
    return [study._origin and study._origin.digest and study._origin.digest + _sizes(study) for study in studies]


def _sizes(study: AnyStudy) -> str:
    """Of a sheet of studies, only these are data. Its other columns may change while a run goes on."""
    if isinstance(study, ResultTable) and study._history.has_sizes_of_sheet:
        return f":{study.cases},{study.controls}"
    return ""


def _files(request: Request, opened: Collection[Path]) -> list[dict[str, Any]]:
    """Each file that was opened, once for each of its roles. A role is "study", an option's name, or "other"."""
    found = request.inputs
    named = [(role, None, source) for role, source in request.options.side_files]
    named += [("samples", None, path) for path in found.sheets] + [("annotation", None, at) for at in found.annotations]
    of_studies = [("study", name, one.origin if isinstance(one, Table) else one) for name, one in found.studies]
    places = [(role, study, Path(at).resolve()) for role, study, at in (*named, *of_studies) if is_path(at)]
    files = []
    for path in sorted(set(opened) - found.study_sheets):
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        roles = [(role, study, path.name) for role, study, at in places if path == at or path in at.parents]
        roles = roles or [(role, study, str(path.relative_to(at))) for role, study, at in places if at in path.parents]
        if not roles and is_sheet_name(path):
            whose = (study for _, study, at in places if study and table_name(at) == table_name(path).rsplit(".", 1)[0])
            roles = [("samples", next(whose, None), path.name)]
        for role, study, name in dict.fromkeys(roles or [("other", None, path.name)]):
            files.append({"role": role, "study": study, "name": name, "path": str(path), "sha256": digest})
    return files


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | set):
        return list(map(_plain, sorted(value, key=str) if isinstance(value, set) else value))
    if getattr(value, "ndim", 0):
        return "a table in memory"
    return value if value is None or type(value) in (bool, int) else str(value)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()

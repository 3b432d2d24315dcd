"""The sheets of studies that a run was given, kept so that it can be resumed without them."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from crossde.output.storage import damage_explained, require_version
from crossde.readers.study_sheet import StudySheet
from crossde.studies.alignment import checked_studies
from crossde.studies.groups.sheet import described
from crossde.studies.study import AnyStudy

_VERSION = 1


def write_sheets(sheets: Mapping[StudySheet, Sequence[str]], path: Path) -> None:
    records = [
        {"studies": names, **vars(sheet), "cells": sheet.cells.to_dict("split", index=False)}
        for sheet, names in sheets.items()
    ]
    path.write_text(json.dumps({"format_version": _VERSION, "sheets": records}), encoding="utf-8")


def read_sheets(path: Path) -> dict[StudySheet, list[str]]:
    """Each sheet with the names of the studies that it served. There are none without the file."""
    if not path.exists():
        return {}
    with damage_explained(path, "Restore it, or add --resume and --study-sheet."):
        record = json.loads(path.read_text(encoding="utf-8"))
        require_version(record["format_version"], _VERSION, path)
        sheets = {}
        for one in record["sheets"]:
            cells = pd.DataFrame(**one["cells"], dtype=object)
            sheets[StudySheet(one["origin"], cells, tuple(one["notices"]), one["file"])] = list(one["studies"])
        return sheets


def with_stored_sheets(studies: Sequence[AnyStudy], names: Sequence[str] | None, path: Path) -> list[AnyStudy]:
    """The studies, of which those that bring no sheet take the one that they had in the run."""
    named = checked_studies(studies, names)
    lacking = {name: study for name, study in named.items() if study._history.sheet is None}
    for sheet, served in read_sheets(path).items() if lacking else ():
        if own := {name: study for name, study in lacking.items() if name in served}:
            named |= described(own, sheet)
    return list(named.values())

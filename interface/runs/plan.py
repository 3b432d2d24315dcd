"""A fit whose input has passed every check, and ``crossde.check``. Nothing has been written yet."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from crossde.errors import InputError, some
from crossde.genes.assembly import Question
from crossde.runs.store.run_folder import RunFolder
from crossde.settings.definition import Settings
from crossde.studies.alignment import Aligned, align, result_tables, with_study_sheet
from crossde.studies.audit.auditing import Audit, audit
from crossde.studies.study import AnyStudy


@dataclass(frozen=True)
class Plan(Question):
    folder: RunFolder | None

    def on_its_device(self) -> AbstractContextManager[Any]:
        """The context in which to carry out the plan. A quick fit uses no device."""
        return nullcontext()

    @property
    def method(self) -> str:
        return f"Model {self.settings.model}, quick: an approximation without chains."


def check(
    studies: Sequence[AnyStudy], *, settings: Settings | None = None, study_sheet: Any = None, **changes: Any
) -> Audit:
    """Audit studies as ``fit`` would, in seconds, and raise what it would raise about them.

    Parameters
    ----------
    studies : list of Study or ResultTable
        Two or more, such as ``read_studies`` returns.
    settings : Settings, optional
        Those of the fit that is planned.
    study_sheet : path or DataFrame, optional
        A row for each study, as in ``read_studies``.
    **changes : any
        Any field of ``Settings``, such as ``min_studies``. It overrides ``settings``.

    Returns
    -------
    Audit
        What each study holds, how far they overlap and agree, and what may spoil a fit.
    """
    changes = {name: value for name, value in changes.items() if value is not None}
    settings = (settings or Settings()).replace(**changes)
    return audit(aligned_for_fit(with_study_sheet(studies, study_sheet, settings), settings))


def aligned_for_fit(studies: Sequence[AnyStudy], settings: Settings) -> Aligned:
    aligned = align(studies, settings)
    for name, needed in (("n_diff", settings.n_diff), ("n_conc", settings.n_conc)):
        if needed > len(aligned.named):
            raise InputError(f"{name} is {needed}, but there are only {len(aligned.named)} studies. Lower it.")
    if settings.permutations and (tables := result_tables(aligned.studies)):
        raise InputError(
            f"permutations shuffles the samples' labels, which the tables {some(tables)} lack. Leave that option out."
        )
    return aligned

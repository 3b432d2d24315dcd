"""``crossde.check``: all that a fit would say of its studies, before any sampling."""

from collections.abc import Sequence
from typing import Any

from crossde.errors import InputError, some
from crossde.studies.alignment import Aligned, align, result_tables
from crossde.studies.audit import Audit, audit
from crossde.studies.study import AnyStudy
from crossde.xde.settings import Settings


def check(studies: Sequence[AnyStudy], *, settings: Settings | None = None, **changes: Any) -> Audit:
    """Audit studies as ``fit`` would, in seconds, and raise what it would raise about them.

    Parameters
    ----------
    studies : list of Study or ResultTable
        Two or more, such as ``read_studies`` returns.
    settings : Settings, optional
        Those of the fit that is planned.
    **changes : any
        Any field of ``Settings``, such as ``min_studies``. It overrides ``settings``.

    Returns
    -------
    Audit
        What each study holds, how far they overlap and agree, and what may spoil a fit.
    """
    changes = {name: value for name, value in changes.items() if value is not None}
    return audit(aligned_for_fit(studies, (settings or Settings()).replace(**changes)))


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

"""A run goes on with the data that it stored, even if a later version reads its unchanged files differently."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from crossde.errors import InputError, some
from crossde.models.frequentist.tails import t_to_z
from crossde.models.statistics import ContrastStatistics, general
from crossde.runs.plan import aligned_for_fit
from crossde.runs.store import version_1
from crossde.runs.store.beginning import differing_studies
from crossde.runs.store.checkpoints import Checkpoint
from crossde.settings.definition import Settings
from crossde.studies import origins
from crossde.studies.alignment import Aligned
from crossde.studies.groups.sheet import described, sheets_of
from crossde.studies.study import AnyStudy, History, ResultTable


def as_stored(aligned: Aligned, settings: Settings, checkpoint: Checkpoint) -> Aligned | None:
    """For data that are not the checkpoint's: what the run goes on with, or None if its input was changed."""
    return _by_rules_of_version_1(aligned, settings, checkpoint) or _from_statistics(aligned, settings, checkpoint)


def _by_rules_of_version_1(aligned: Aligned, settings: Settings, checkpoint: Checkpoint) -> Aligned | None:
    # A run of version 1 never gains digests, though a later release may have written its checkpoint again.
    if checkpoint.origins is not None:
        return None
    with suppress(InputError):
        studies = version_1.read_again(list(aligned.as_given.values()))
        for sheet, names in sheets_of(aligned.as_given).items() if studies else ():
            named = dict(zip(aligned.as_given, studies or (), strict=True))
            studies = list((named | described({name: named[name] for name in names}, sheet)).values())
        if studies and checkpoint.beginning.has_data_of(earlier := aligned_for_fit(studies, settings)):
            notice = (
                "This run is from an earlier version, so its files were read as they were then. A new run may differ."
            )
            return replace(earlier, notices=(notice, *earlier.notices))
    return None


def _from_statistics(aligned: Aligned, settings: Settings, checkpoint: Checkpoint) -> Aligned | None:
    """Each study that now reads differently is replaced by a table of the estimates that the run stored."""
    studies, genes = list(aligned.as_given.values()), pd.Index(checkpoint.genes, dtype=str)
    if list(aligned.named) != checkpoint.studies or not all(study._origin for study in studies):
        return None
    stored, places = general(checkpoint.statistics), aligned.genes.get_indexer(genes)
    now = ContrastStatistics._make(field[..., places] * (places >= 0) for field in general(aligned.statistics))
    differing = differing_studies(now, stored)
    if (digests := checkpoint.origins) and all(one and one.startswith(origins.KEYED) for one in digests):
        is_unchanged = digests == origins.digests(studies)
    else:
        # Version 2 recorded nothing of its files. Version 3's digest says that they are the same, but not which is
        # which. So under both, a rule that came later must account for each study that differs.
        version, unkeyed = 3 if digests else 2, [study._origin.digest_of_version_3 for study in studies]
        is_unchanged = (not digests or (all(digests) and digests == unkeyed)) and all(
            _may_read_differently(studies[index], version, index, now, stored) for index in differing
        )
    if not is_unchanged or not differing:
        return None
    for index in differing:
        studies[index] = _table_of(studies[index], index, stored, genes)
    earlier = aligned_for_fit(studies, settings.replace(permutations=0))
    if not earlier.genes.equals(genes):
        return None
    names = some([checkpoint.studies[index] for index in differing], 20)
    if settings.permutations:
        raise InputError(f"{names} now read differently, so this run cannot shuffle them. Set --permutations 0.")
    notice = (
        f"The files of {names} now read differently than when this run began. It goes on with the data that it "
        "stored, and tests those studies from their stored estimates. Start a new run for the corrected reading."
    )
    return replace(earlier, notices=(notice, *earlier.notices))


def _may_read_differently(
    study: AnyStudy, version: int, index: int, now: ContrastStatistics, stored: ContrastStatistics
) -> bool:
    """Whether a reading rule that this checkpoint version lacked can explain a study's changed statistics.

    A study with samples says so itself. In a table, a new rule changes the effects' scale but not their order.
    """
    if not isinstance(study, ResultTable) or study._history.read_since > version:
        return study._history.read_since > version
    if study._history.has_sizes_of_sheet:
        return False
    if study._history.read_since > version:
        return True
    both = now.measured[index] & stored.measured[index]
    before, after = (np.diff(data.mean[:, index, both], axis=0)[0] for data in (stored, now))
    steps = np.diff(after[np.argsort(before)])
    return bool(2 * both.sum() > stored.measured[index].sum() and ((steps > -1e-9).all() or (steps < 1e-9).all()))


def _table_of(study: AnyStudy, index: int, stored: ContrastStatistics, genes: pd.Index) -> ResultTable:
    known = stored.measured[index]
    estimate, degrees = np.diff(stored.mean[:, index, known], axis=0)[0], stored.degrees[index, known].clip(1)
    precision = stored.contrast_weight[index, known]
    se = np.sqrt(stored.sum_squares[:, index, known].sum(axis=0) / degrees / precision).clip(1e-12)
    table = pd.DataFrame({"estimate": estimate, "se": se, "z": t_to_z(estimate / se, degrees)}, genes[known])
    size = max(round(2 * float(np.median(precision))), 1)  # of two equal classes that give the stored weight
    return ResultTable(
        name=study.name,
        genes=table,
        degrees=float(np.median(degrees)),
        cases=size,
        controls=size,
        case=study.case,
        control=study.control,
        _history=History(descriptors=study._history.descriptors, part=study._history.part, sheet=study._history.sheet),
    )

"""A run goes on with the data that it stored, even if a later version reads its unchanged files differently."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from crossde.errors import InputError, some
from crossde.models.frequentist.tails import t_to_z
from crossde.models.statistics import ContrastStatistics, general
from crossde.studies import origins
from crossde.studies.alignment import Aligned
from crossde.studies.study import AnyStudy, ResultTable
from crossde.xde.checking import aligned_for_fit
from crossde.xde.settings import Settings
from crossde.xde.store import version_1
from crossde.xde.store.beginning import differing_studies
from crossde.xde.store.checkpoints import Checkpoint


def as_stored(aligned: Aligned, settings: Settings, checkpoint: Checkpoint) -> Aligned | None:
    """For data that are not the checkpoint's: what the run goes on with, or None if its input was changed."""
    return _by_rules_of_version_1(aligned, settings, checkpoint) or _from_statistics(aligned, settings, checkpoint)


def _by_rules_of_version_1(aligned: Aligned, settings: Settings, checkpoint: Checkpoint) -> Aligned | None:
    with suppress(InputError):
        studies = version_1.read_again(list(aligned.as_given.values()))
        if studies and checkpoint.beginning.has_data_of(earlier := aligned_for_fit(studies, settings)):
            notice = (
                "This run is from an earlier version, so its files were read as they were then. A new run may differ."
            )
            return replace(earlier, notices=(notice, *earlier.notices))
    return None


def _from_statistics(aligned: Aligned, settings: Settings, checkpoint: Checkpoint) -> Aligned | None:
    """Each study that now reads differently is replaced by a table of the estimates that the run stored."""
    studies, genes = list(aligned.as_given.values()), pd.Index(checkpoint.genes, dtype=str)
    if list(aligned.named) != checkpoint.studies or not origins.are_as_read(studies):
        return None
    stored, places = general(checkpoint.statistics), aligned.genes.get_indexer(genes)
    now = ContrastStatistics._make(field[..., places] * (places >= 0) for field in general(aligned.statistics))
    differing = differing_studies(now, stored)
    if checkpoint.origins is None:  # format version 2 recorded nothing of its files
        is_unchanged = all(_may_read_differently(studies[index], index, now, stored) for index in differing)
    else:
        is_unchanged = None not in checkpoint.origins and checkpoint.origins == origins.digests(studies)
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


def _may_read_differently(study: AnyStudy, index: int, now: ContrastStatistics, stored: ContrastStatistics) -> bool:
    """Whether a newer reading rule can explain a study's changed statistics.

    A study with samples says so itself. In a table, a new rule changes the effects' scale but not their order.
    """
    if not isinstance(study, ResultTable):
        return study._history.is_read_anew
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
    )

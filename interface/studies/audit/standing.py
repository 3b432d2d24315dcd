"""Whether the studies see the same changes.

Genes move together, so thousands of them are not thousands of witnesses. The evidence here comes from the samples:
they are scored with another study's signature, and the scores are compared between the classes.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crossde.errors import counted
from crossde.models.evidence import pooled
from crossde.models.frequentist.genes.agreement import Scores
from crossde.output.notices import Notice
from crossde.studies.alignment import Aligned
from crossde.studies.audit.same_samples import correlations
from crossde.studies.design.terms import design_of
from crossde.studies.study import Study

RUNS_AGAINST = "runs against"  # a kind of warning
_FALSE_ALARMS = 0.025  # per audit
_LEAST_GENES, _SCORED_GENES = 4, 5000
_LARGEST_T = 8  # in a signature, so that a few genes with next to no variance cannot make all of it
# A table does not show how its genes move together. This is the sd of the correlation that chance is taken to give.
_CHANCE_CORRELATION = 0.25
_UNRELATED = 0.1
_CLEAR_SIGN = 0.2
_RELATED = 0.3
_LEANING_Z = 1.5
_MOST_NAMES = 6


class Agreement(NamedTuple):
    correlation: np.ndarray  # (study, study), of the t statistics
    standings: list[str]  # "agrees", "opposed", "leans against", "unrelated", or "unknown" for too few data

    @classmethod
    def of(cls, aligned: Aligned, are_dependent: np.ndarray) -> "Agreement":
        """How far the studies agree.

        ``are_dependent`` is (study, study). Two analyses of the same samples do not vouch for each other.
        """
        t = aligned.evidence.t
        correlation, common = correlations(t.T, t.T, _LEAST_GENES)
        np.fill_diagonal(correlation, 1)
        scored = slice(None, None, max(1, len(aligned.genes) // _SCORED_GENES))
        genes, t, weight = aligned.genes[scored], t[:, scored], np.nan_to_num(aligned.evidence.weight[:, scored])
        own = np.nan_to_num(t).clip(-_LARGEST_T, _LARGEST_T)
        of_clusters = np.array([np.sum(weight[at] ** 0.5 * own[at], axis=0) for at in aligned.dependence.members])
        of_others = (of_clusters.sum(axis=0) - of_clusters)[aligned.dependence.rows]
        pairs, follows = _table_z(correlation, common), np.zeros(len(t))
        # The values as given, since taking out hidden factors shrinks the residuals that the test relies on.
        for index, study in enumerate(aligned.as_given.values()):
            if isinstance(study, Study):
                usable, signatures = np.isfinite(t[index]), np.vstack([own, of_others[index]])
                z = _samples_z(study, genes[usable], signatures[:, usable])
                pairs[:, index], follows[index] = z[:-1], z[-1]
            else:
                signature = np.where(of_others[index] != 0, of_others[index], np.nan)
                follows[index] = _table_z(*correlations(t[index, :, None], signature[:, None], _LEAST_GENES)).item()
        pairs[np.eye(len(t), dtype=bool) | np.isnan(correlation) | are_dependent] = np.nan
        is_table = [not isinstance(study, Study) for study in aligned.as_given.values()]
        return cls(correlation, [_standing(i, correlation, pairs, follows[i], is_table[i]) for i in range(len(t))])

    def warnings(self, names: list[str], tables: list[str]) -> list[Notice]:
        caveats = {"opposed": "", "leans against": "The evidence is weak, and it may merely show nothing. "}
        found = []
        for index, (name, row, standing) in enumerate(zip(names, self.correlation, self.standings, strict=True)):
            if standing in caveats:
                said = (
                    f"Study {name!r} runs against {_in_short(np.compress(row < 0, names).tolist())}: genes that go up "
                    f"there tend to go down here. {caveats[standing]}{_fix(name, tables)}"
                )
                found.append(Notice(said, RUNS_AGAINST, standing, name in tables, study=name))
            elif standing == "unrelated":
                said = (
                    f"Study {name!r} agrees with no other study: its effects correlate at most "
                    f"{np.nanmax(np.delete(row, index)):+.2f} with theirs, while they agree among themselves. "
                    "It may be too small to show anything, or its labels may be wrong. Check them."
                )
                found.append(Notice(said, standing, study=name))
        return sorted(found, key=lambda warning: warning.kind != RUNS_AGAINST)


def _table_z(correlation: np.ndarray, genes: np.ndarray) -> np.ndarray:
    return np.arctanh(correlation.clip(-0.999, 0.999)) / np.sqrt(_CHANCE_CORRELATION**2 + 1 / (genes - 3).clip(1))


def _samples_z(study: Study, genes: pd.Index, signatures: np.ndarray) -> np.ndarray:
    """Per signature, a z-score that is positive if the study's cases lie further along it than its controls."""
    design = design_of(study.is_case, study.covariates, study.pair)
    values = study.expression.to_numpy()[study.expression.index.get_indexer(genes)]
    values = design.less_block_means(np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True)))
    values /= np.linalg.norm(values, axis=1, keepdims=True).clip(1e-12)
    # Centred, as in a correlation, so that a sample's overall level does not count.
    has_gene = signatures != 0
    weights = signatures - has_gene * (signatures.sum(axis=1) / has_gene.sum(axis=1).clip(1))[:, None]
    return Scores(values, design).separation_z(weights)


def _standing(study: int, correlation: np.ndarray, pairs: np.ndarray, follows: float, is_table: bool) -> str:
    """How one study stands to the others, in a word.

    ``pairs`` is (signature, study), and ``follows`` is this study's z for the others' pooled signature.
    """
    others = np.flatnonzero(~np.isnan(pairs[study]))
    if not len(others):
        return "unknown"
    # A real difference shows along any signature, even one of pure noise. So the others must follow this study too.
    followed, own = pooled(pairs[study]), correlation[study, others]
    alone, among_all = -special.ndtri([_FALSE_ALARMS, _FALSE_ALARMS / len(pairs)])
    others_agree = np.quantile(pooled(pairs[np.ix_(others, others)].T), 0.5, method="lower") > among_all
    # Where the others agree, their signature is real, and a sound study is expected to follow it.
    is_opposed = follows < -alone if others_agree else max(follows, followed) < -among_all and own.mean() < -_UNRELATED
    if is_opposed and 2 * np.sum(own < 0) > len(others):
        return "opposed"
    if min(follows, followed) > alone:
        return "agrees"
    among = correlation[np.ix_(others, others)][np.triu_indices(len(others), 1)]
    if others_agree and own.max() < _UNRELATED and np.nanmedian(among) > _RELATED:
        # It gets a warning either way, so less evidence will do to say which.
        return "leans against" if follows < -_LEANING_Z and own.max() < 0 and own.mean() < -_UNRELATED else "unrelated"
    # A table is easily flipped, and cannot be tested. So it is enough that it opposes three or more that agree.
    is_lone_opposite = len(others) >= 3 and own.max() < 0 < np.nanmin(among)
    is_clear = is_table and is_lone_opposite and min(-own.mean(), np.nanmean(among)) > _CLEAR_SIGN
    return "leans against" if is_clear else "unknown"


def _in_short(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {counted(rest, 'other')}" if rest > 0 else "")


def _fix(name: str, tables: list[str]) -> str:
    if name in tables:
        return f"If its contrast is the controls less the cases, add --flip {name}."
    return "Check whether its labels are swapped."

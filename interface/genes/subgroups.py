"""The setting ``by``: whether each gene depends on the kind of study, and each kind's own results.

docs/subgroups.md gives the reasons.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from crossde.genes import lists
from crossde.genes.between_studies import BetweenStudies
from crossde.genes.gene_sets import tested_sets
from crossde.inference.between_studies.by_kind import chances_without, share_of_kind
from crossde.inference.cores import thread_pool
from crossde.models.frequentist.genes.agreement import NOMINAL_Z
from crossde.models.frequentist.genes.meta_regression import Dependence, Descriptor, dependence
from crossde.models.frequentist.genes.pooled_test import PooledTest
from crossde.models.frequentist.genes.set_test import SetTest
from crossde.settings.definition import Settings
from crossde.studies.alignment import Aligned
from crossde.studies.matching.set_matching import GeneSets

_FORECAST = ["prob_replicate", "new_study_lower", "new_study_upper"]
_OF_GROUP = ["log_fold_change", "lower", "upper", "p_value", "q_value", "called"]
_OF_SLOPES = ["gene", "group", "studies", *_OF_GROUP]
_COLUMNS = [*_OF_SLOPES, "replicable", *_FORECAST]
_STACKED_GENES = 2000
_SHUFFLES = 256  # half as many as for all studies, which still takes in every labelling of eight pairs


class Subgroups(NamedTuple):
    columns: dict[str, np.ndarray]  # of the fitted genes
    genes: pd.DataFrame
    sets: pd.DataFrame | None  # only for groups; a number's slopes follow from the test of all studies
    summary: xr.Dataset

    @classmethod
    def of(cls, aligned: Aligned, settings: Settings, pooling: lists.Pooling, sets: GeneSets | None) -> "Subgroups":
        by, own = _by(aligned), aligned.evidence
        test = _dependence(own.estimate, own.se, aligned, settings)
        facts = {"column": str(by.name), "compares": test.compares, "is_number": int(_is_number(aligned))}
        summary = xr.Dataset(attrs=facts | {"explained": test.explained, "explained_p": test.explained_p})
        if _is_number(aligned):
            slopes = _slopes(test, aligned, settings, np.sum(~np.isnan(own.se), axis=0))
            return cls(_columns(test, settings), slopes.assign(gene=aligned.genes)[_OF_SLOPES], None, summary)

        def of_group(name: str) -> tuple[pd.DataFrame, float, pd.DataFrame | None]:
            part = _part(aligned, by.index[by == name], settings)
            tested = lists.tested(part, settings, _SHUFFLES)
            table, share = results_of_group(part, tested, aligned, pooling, settings)
            of_sets = sets and _sets_of_group(sets, aligned.genes, part, tested, settings).assign(group=name)
            return table.assign(group=name).sort_values("p_value", kind="stable"), share, of_sets

        names = sorted(set(by))
        with thread_pool() as pool:
            genes, shares, of_sets = zip(*pool.map(of_group, names), strict=True)
        return cls(
            _columns(test, settings),
            pd.concat(genes, ignore_index=True)[_COLUMNS],
            pd.concat(of_sets, ignore_index=True) if sets else None,
            summary.assign_coords(group=names).assign(share_of_forecast=("group", list(shares))),
        )

    def of_sets(
        self, sets: GeneSets, own: SetTest, aligned: Aligned, settings: Settings
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The sets' columns of the test, and their table by group."""
        test, by_group = _dependence(own.effect, own.se, aligned, settings), self.sets
        if by_group is None:
            slopes = _slopes(test, aligned, settings, np.sum(own.se > 0, axis=0))
            by_group = slopes.rename(columns={"log_fold_change": "effect"}).assign(gene_set=sets.names)
        first = ["gene_set", "group"]
        return pd.DataFrame(_columns(test, settings), sets.names), by_group[[*first, *by_group.columns.drop(first)]]


def _by(aligned: Aligned) -> pd.Series:
    assert aligned.by is not None
    return aligned.by


def _is_number(aligned: Aligned) -> bool:
    return _by(aligned).dtype.kind == "f"


def _dependence(estimate: np.ndarray, se: np.ndarray, aligned: Aligned, settings: Settings) -> Dependence:
    descriptor = Descriptor.of(_by(aligned).to_numpy(float if _is_number(aligned) else str))
    return dependence(estimate, se, descriptor, aligned.clusters, settings.alpha, np.random.default_rng(settings.seed))


def _columns(test: Dependence, settings: Settings) -> dict[str, np.ndarray]:
    return {"differs_by": test.q <= settings.alpha, "p_by": test.p, "q_by": test.q}


def _slopes(test: Dependence, aligned: Aligned, settings: Settings, studies: np.ndarray) -> pd.DataFrame:
    margin = special.stdtrit(test.degrees, 0.975) * test.slope_se
    values = (test.slope, test.slope - margin, test.slope + margin, test.p, test.q, test.q <= settings.alpha)
    return pd.DataFrame({"group": _by(aligned).name, "studies": studies} | dict(zip(_OF_GROUP, values, strict=True)))


def _part(aligned: Aligned, names: pd.Index, settings: Settings) -> Aligned:
    """A group's studies, for the fitted genes that any of them has, and for the others that enough of them have."""
    summaries = [one for name, one in zip(aligned.named, aligned.summaries, strict=True) if name in names]
    counts = pd.Series(np.concatenate([one.genes[~np.isnan(one.evidence.z)] for one in summaries])).value_counts()
    is_kept = (counts >= min(settings.min_studies, len(names))) | counts.index.isin(aligned.genes)
    return aligned.of_studies(list(names), counts.index[is_kept])


def results_of_group(
    part: Aligned, test: PooledTest, aligned: Aligned, pooling: lists.Pooling, settings: Settings
) -> tuple[pd.DataFrame, float]:
    """The group's table, and the share of its forecast that its own studies give. XDE has no say in its calls."""
    own, share = part.evidence, 0.0
    if len(part.named) == 1:
        change, margin = own.estimate[0], special.stdtrit(own.degrees[0].clip(max=1e6), 0.975) * own.se[0]
        called = (test.q <= test.level(settings.alpha)) & (np.sign(test.z) * change > lists.least_change(settings))
        values = {"log_fold_change": change, "p_value": test.p, "q_value": test.q, "called": called}
        table = pd.DataFrame(values).assign(replicable=False, **dict.fromkeys(_FORECAST, np.nan))
    else:
        of_part = lists.Pooling.of(part, settings, test)
        confirmed = {"z": test.z, "prob_up": test.z > 0, "prob_down": test.z < 0}
        table = pd.DataFrame(of_part.columns(confirmed, np.array(list(part.named)), settings))
        margin, share = NOMINAL_Z * table["log_fold_change_sd"], _share(of_part.model, part, pooling.model, aligned)
    change, overall = table["log_fold_change"], pooling.forecast
    of_all = pd.DataFrame(
        np.transpose([overall.next_up, overall.next_lower, overall.next_upper]), aligned.genes, _FORECAST
    )
    of_all = of_all.reindex(part.genes).reset_index(drop=True)
    of_all["prob_replicate"] = of_all["prob_replicate"].where(change > 0, 1 - of_all["prob_replicate"])
    table[_FORECAST] = (share * table[_FORECAST] + (1 - share) * of_all).fillna(table[_FORECAST]).fillna(of_all)
    studies = np.sum(~np.isnan(own.z), axis=0)
    return table.assign(gene=part.genes, studies=studies, lower=change - margin, upper=change + margin), share


def _share(of_part: BetweenStudies, part: Aligned, of_all: BetweenStudies, aligned: Aligned) -> float:
    """A study is left out of both models together with its cluster."""
    common = part.genes.intersection(aligned.genes)
    genes = common[:: -(-len(common) // _STACKED_GENES) or 1]
    z_of_part, z_of_all = (
        model.observed.z[:, studies.genes.get_indexer(genes)].astype(float)
        for model, studies in ((of_part, part), (of_all, aligned))
    )
    if len(z_of_part) < 2 or genes.empty:
        return 0.0
    places = pd.Index(list(aligned.named)).get_indexer(list(part.named))
    rows, first = np.unique(of_part.rows, return_index=True)
    by_all = np.array(list(chances_without(of_all.learnt, z_of_all, of_all.rows[places[first]])))
    return share_of_kind(z_of_part, by_all, np.array(list(chances_without(of_part.learnt, z_of_part, rows))))


def _sets_of_group(
    sets: GeneSets, fitted: pd.Index, part: Aligned, genes: PooledTest, settings: Settings
) -> pd.DataFrame:
    places = fitted.get_indexer(part.genes)
    members = sets.members[:, places].multiply(places >= 0).tocsr()
    members.eliminate_zeros()
    with np.errstate(divide="ignore", invalid="ignore"):
        test = tested_sets(members, genes, settings)
        weight = np.nan_to_num(test.se**-2)
        effect = np.nansum(weight * test.effect, axis=0) / weight.sum(axis=0)
        # The test allows for clusters and for each study's own correlations, so its error counts where it is larger.
        se = np.fmax(weight.sum(axis=0) ** -0.5, np.where(abs(test.z) > 1, effect / test.z, 0))
    called = test.called(settings.alpha)
    table = {
        "gene_set": sets.names,
        "studies": np.sum(test.se > 0, axis=0),
        "z": test.z,
        "effect": effect,
        "lower": effect - NOMINAL_Z * se,
        "upper": effect + NOMINAL_Z * se,
        "p_value": test.p,
        "q_value": test.q,
        "called": called,
        "replicable": called & test.holds,
    }
    return pd.DataFrame(table).query("studies > 0").sort_values("p_value", kind="stable")

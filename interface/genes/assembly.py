"""From any posterior to ``Results``: the genes' table, the studies' own results, and the gene sets."""

import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from crossde.errors import notify
from crossde.genes import dependence, lists, subgroup_words
from crossde.genes.between_studies import GROUP
from crossde.genes.columns import COLUMNS
from crossde.genes.gene_sets import set_table, tested_sets
from crossde.genes.results import Posterior, Results, labelled_by, symbols_or_ids
from crossde.genes.subgroups import Subgroups
from crossde.inference.xde.gene_summary import GeneSummary, s_values
from crossde.models.frequentist.genes.agreement import higgins_i2
from crossde.settings.definition import Settings, ignored_settings
from crossde.studies import origins
from crossde.studies.alignment import Aligned, relabelled
from crossde.studies.audit.auditing import Audit
from crossde.studies.known_genes import KnownGenes
from crossde.studies.matching.gene_names import combined
from crossde.studies.matching.set_matching import GeneSets
from crossde.studies.model_data import effects_group
from crossde.version import __version__

GeneColumns = Mapping[str, Any]  # by their declared names; one that stands for each study has the suffix "_S"


@dataclass(frozen=True)
class Question:
    """Studies and settings that have passed every check."""

    aligned: Aligned
    audit: Audit
    settings: Settings
    gene_sets: GeneSets | None = field(default=None, kw_only=True)

    @property
    def notices(self) -> list[str]:
        of_sets = self.gene_sets.notices if self.gene_sets else ()
        return [*self.audit.notices, *ignored_settings(self.settings), *of_sets]

    def shuffles(self) -> Iterator[tuple[Aligned, np.random.Generator]]:
        """The studies under each of ``permutations``, with a generator for their fit. All models get the same ones."""
        for number in range(self.settings.permutations):
            generator = np.random.default_rng([self.settings.seed, number])
            yield relabelled(self.aligned, self.settings, generator), generator


class Fitted(NamedTuple):
    """What any model's inference hands over."""

    posterior: Posterior
    genes: GeneColumns  # at least effect, effect_sd, z, prob_up, prob_down, diff_S and diff_sd_S
    hyperparameters: pd.DataFrame
    groups: dict[str, xr.Dataset]  # for ArviZ
    converged: bool
    draws: int
    seconds: float
    permuted_calls: Sequence[int] = ()
    notices: Sequence[str] = ()
    device: dict[str, Any] | None = None


def gene_columns(genes: GeneSummary, r_hat: np.ndarray | float = np.nan) -> dict[str, np.ndarray | float]:
    return {
        "effect": genes.effect,
        "effect_sd": genes.effect_sd,
        "z": genes.z,
        "prob_up": np.maximum(1 - genes.not_up, 0),
        "prob_down": np.maximum(1 - genes.not_down, 0),
        "lfsr": genes.lfsr,
        "s_value": s_values(genes.lfsr),
        "prob_de": genes.de,
        "prob_concordant": genes.concordant,
        "prob_discordant": genes.discordant,
        "diff_S": genes.diff,
        "diff_sd_S": genes.diff_sd,
        "bes_S": genes.bes,
        "prob_de_S": genes.de_in_study,
        "r_hat": r_hat,
    }


class OfStudies(NamedTuple):
    """All that needs nothing of the posterior, and so can be computed beside it."""

    pooling: lists.Pooling
    subgroups: Subgroups | None
    known: KnownGenes

    @classmethod
    def answering(cls, question: Question) -> "OfStudies":
        aligned, settings = question.aligned, question.settings
        pooling = lists.Pooling.of(aligned, settings)
        subgroups = None if aligned.by is None else Subgroups.of(aligned, settings, pooling, question.gene_sets)
        return cls(pooling, subgroups, KnownGenes.of(aligned))


def assembled(question: Question, of_studies: OfStudies, fitted: Fitted) -> Results:
    pooling, subgroups, known = of_studies
    aligned, settings, test = question.aligned, question.settings, pooling.test
    genes, described = gene_table(question, pooling, {**fitted.genes, **(subgroups.columns if subgroups else {})})
    called, model = genes["called"][aligned.genes].to_numpy(), pooling.model
    depends = dependence.group(pooling, called, settings)
    lost = np.sum(called & ~depends["still_called"].values, axis=1)[model.rows]
    unsettled = [] if pooling.model.learnt.is_reached else [lists.NOT_SETTLED]
    for notice in unsettled:
        notify(notice)
    sets, members, negative, sets_by_group = None, None, None, None
    if question.gene_sets is not None:
        labels = symbols_or_ids(genes, described)[aligned.genes].to_numpy(object)
        of_sets = tested_sets(question.gene_sets.members, test, settings)
        sets = set_table(question.gene_sets, of_sets, test, aligned, settings, labels)
        members, negative = (question.gene_sets.listed(aligned.genes, negative=which) for which in (False, True))
        if subgroups:
            columns, sets_by_group = subgroups.of_sets(question.gene_sets, of_sets, aligned, settings)
            sets = sets.join(columns)
    data = xr.Dataset(
        {name: (("class", "study", "gene")[-x.ndim :], x) for name, x in aligned.statistics._asdict().items()},
        {"class": ["control", "case"], "study": list(aligned.named), "gene": aligned.genes.to_numpy(object)},
    )
    versions = {"crossde": __version__, "python": platform.python_version()}
    versions |= {package: version(package) for package in ("jax", "numpyro", "arviz")}
    return Results(
        genes=genes,
        annotation_columns=described,
        by_study=_by_study(aligned, aligned.genes.get_indexer(genes.index)),
        gene_sets=sets,
        set_members=members,
        negative_members=negative,
        by_group=subgroups and subgroups.genes,
        gene_sets_by_group=sets_by_group,
        hyperparameters=fitted.hyperparameters,
        studies=aligned.studies.assign(follows_others=test.following, called_lost=lost),
        left_out=known.left_out,
        other_ids=known.other_ids,
        converged=fitted.converged,
        draws=fitted.draws,
        settings=settings,
        called_at=test.level(settings.alpha),
        notices=(*question.notices, *fitted.notices, *unsettled),
        permuted_calls=tuple(fitted.permuted_calls),
        audit=question.audit,
        groups={name: group for name, group in fitted.groups.items() if name != subgroup_words.GROUP}
        | ({subgroup_words.GROUP: subgroups.summary} if subgroups else {})
        | {
            "constant_data": data,
            "effects": effects_group(aligned),
            GROUP: model.as_group(list(aligned.named), aligned.genes),
            dependence.GROUP: depends,
        },
        provenance={
            "seconds": round(fitted.seconds, 1),
            "versions": versions,
            "device": fitted.device,
            "inputs": origins.inputs(question.aligned.as_given),
        },
        _fitted_by=fitted.posterior,
    )


def gene_table(
    question: Question, pooling: lists.Pooling, posterior: GeneColumns
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table by falling |z|, and the names of its last columns, which describe the genes."""
    aligned = question.aligned
    names, measured = aligned.studies["study"].to_numpy(), aligned.statistics.measured
    labels = aligned.sharing.labels
    carriers = np.where(labels.duplicated(keep=False), labels, names)
    values = {
        "gene": aligned.genes,
        "studies": measured.sum(axis=0),
        "no_spread": ["; ".join(names[flags]) if flags.any() else "" for flags in aligned.zero_variance.T],
        "i2": higgins_i2(aligned.evidence.estimate, aligned.evidence.se, pooling.test.least_correlation),
        **posterior,
        **pooling.columns(posterior, carriers, question.settings),
    }
    columns: dict[str, Any] = {}
    for by_study, run in groupby(COLUMNS, lambda column: column.by_study):
        present = [column.name for column in run if column.name + "_S" * by_study in values]
        if not by_study:
            columns |= {name: values[name] for name in present}
        for study, name in enumerate(names if by_study else ()):
            columns |= {
                f"{one}_{name}": np.where(measured[study], values[f"{one}_S"][study], np.nan) for one in present
            }
    genes = labelled_by(pd.DataFrame(columns).iloc[np.argsort(-np.abs(posterior["z"]), kind="stable")], "gene")
    described = combined((study._history.annotations for study in aligned.as_given.values()), genes.index)
    described.columns = [f"annotation_{name}" if name in genes else name for name in described]
    return genes.join(described), tuple(described)


def _by_study(aligned: Aligned, order: np.ndarray) -> pd.DataFrame:
    """A row for each gene, in ``order``, and each study that has an estimate of it."""
    place, study = np.nonzero(~np.isnan(aligned.evidence.estimate[:, order].T))
    estimate, se, z, degrees = (values[study, order[place]] for values in aligned.evidence[:4])
    names = {"gene": aligned.genes[order[place]], "study": pd.Index(list(aligned.named), dtype=str)[study]}
    return pd.DataFrame(
        {**names, "estimate": estimate, "se": se, "p_value": 2 * special.ndtr(-np.abs(z)), "df": degrees}
    )


def calls_when_shuffled(question: Question, refit: Callable[[Aligned, int], GeneColumns]) -> Iterator[int]:
    """How many genes are called under each shuffle of the labels, when every call is wrong. ``refit`` takes a seed."""
    settings = question.settings
    for shuffled, generator in question.shuffles():
        test = lists.tested(shuffled, settings)
        if (test.q <= test.level(settings.alpha)).any():  # the posterior can only take genes off the list
            posterior = refit(shuffled, int(generator.integers(2**62)))
            yield int(lists.Pooling.of(shuffled, settings, test).called(posterior, settings).sum())
        else:
            yield 0


class Provisional(NamedTuple):
    """The answer of the quick fit from which chains start, given while they run."""

    genes: pd.DataFrame
    annotation_columns: tuple[str, ...]

    @property
    def sentences(self) -> str:
        called, replicable = self.genes[["called", "replicable"]].sum()
        return (
            f"Provisional answer, from the quick fit: of {len(self.genes):,} genes, {called:,} are called "
            f"and {replicable:,} are replicable. The final lists, from the chains, may differ a little."
        )

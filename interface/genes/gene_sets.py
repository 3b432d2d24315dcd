"""The table of gene sets, and what to say of it. docs/gene-sets.md gives the reasons for the test."""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse

from crossde.errors import counted
from crossde.genes.results import Results, labelled_by
from crossde.inference.cores import thread_pool
from crossde.models.frequentist.genes.agreement import NOMINAL_Z
from crossde.models.frequentist.genes.pooled_test import PooledTest
from crossde.models.frequentist.genes.set_test import ASSUMED_CORRELATION, SetTest, set_test
from crossde.settings.definition import Settings
from crossde.studies.alignment import Aligned, result_tables
from crossde.studies.matching.set_matching import GeneSets

TEXT_COLUMNS = ("gene_set", "leading_genes", "heading")
NULL_HYPOTHESIS = (
    "The null hypothesis is that a set's genes go up or down, on average, no more than genes drawn at random from "
    "those measured."
)
_LEADING_GENES = 10
_HEAVY_OVERLAP = 0.5  # of the smaller set


def tested_sets(members: sparse.csr_array, genes: PooledTest, settings: Settings) -> SetTest:
    with thread_pool() as pool:
        return set_test(members, genes, np.random.default_rng(settings.seed), pool.map)


def set_table(
    sets: GeneSets, test: SetTest, genes: PooledTest, aligned: Aligned, settings: Settings, labels: np.ndarray
) -> pd.DataFrame:
    """A row for each set. ``labels`` are the genes' symbols or ids."""
    names, members = sets.names, sets.members
    order = np.argsort(-np.abs(test.z), kind="stable")
    called = test.called(settings.alpha)
    table = {
        "gene_set": names,
        "genes": np.diff(members.indptr).astype(int),
        "z": test.z,
        "p_value": test.p,
        "q_value": test.q,
        "called": called,
        "replicable": called & test.holds,
        **{f"z_{study}": z for study, z in zip(aligned.named, test.own_z, strict=True)},
        "leading_genes": _leading_genes(members, genes.z, test.z, labels),
        "heading": np.array([*names, ""], object)[_headings(members, order[called[order]], np.sign(test.z))].tolist(),
    }
    return labelled_by(pd.DataFrame(table).iloc[order], "gene_set")


def _leading_genes(
    members: sparse.csr_array, of_genes: np.ndarray, of_sets: np.ndarray, labels: np.ndarray
) -> list[str]:
    """Each set's surest genes in its own direction, of those with p < 0.05."""
    found = []
    for z, (first, last) in zip(of_sets, itertools.pairwise(members.indptr), strict=True):
        own = members.indices[first:last]
        along = np.sign(z) * members.data[first:last] * of_genes[own]
        surest = np.argsort(-along, kind="stable")[:_LEADING_GENES]
        found.append("; ".join(labels[own[surest[along[surest] > NOMINAL_Z]]]))
    return found


def _headings(members: sparse.csr_array, called: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """For each called set, the surest of its direction that it overlaps heavily, or else itself. −1 for the rest."""
    chosen = members[called]
    by_gene, sizes, heading = chosen.T.tocsr(), np.diff(chosen.indptr), np.full(members.shape[0], -1)
    for place, head in enumerate(called):
        if heading[head] < 0:
            own = chosen.indices[chosen.indptr[place] : chosen.indptr[place + 1]]
            shared = np.bincount(by_gene[own].indices, minlength=len(called))
            is_near = (shared >= _HEAVY_OVERLAP * np.minimum(sizes, sizes[place])) & (
                direction[called] == direction[head]
            )
            heading[called[is_near & (heading[called] < 0)]] = head
    return heading


def findings(fit: Results) -> str:
    assert fit.gene_sets is not None
    table = fit.gene_sets
    called = table[table["called"]]
    rate = max(fit.settings.alpha, called["q_value"].max()) if len(called) else fit.settings.alpha
    found = (
        f"Of {counted(len(table), 'gene set')}, {(called['z'] > 0).sum():,} go up and {(called['z'] < 0).sum():,} go "
        f"down, called at a false discovery rate of {100 * rate:.3g}%"
    )
    return f"{found}; {called['replicable'].sum():,} of those hold across the studies." if len(called) else f"{found}."


def doubts(fit: Results) -> list[str]:
    if fit.gene_sets is None or len(result_tables(fit.studies)) < len(fit.studies):
        return []
    return [
        "Tables of results do not show how genes move together, so any two genes of a set were assumed to correlate at "
        f"{ASSUMED_CORRELATION}. Some sets correlate more, and the gene sets' false discovery rate is therefore not "
        "promised. One study with its samples would show the correlations."
    ]

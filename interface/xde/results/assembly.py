"""What a full and a quick fit share: from a posterior to ``Results``."""

import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from crossde.errors import notify
from crossde.inference.diagnostics import Diagnosis
from crossde.inference.xde.gene_summary import GeneSummary
from crossde.models.frequentist.pooled_test import PooledTest
from crossde.version import __version__
from crossde.xde.plan import Plan
from crossde.xde.results import tables
from crossde.xde.results.data import Results, symbols_or_ids
from crossde.xde.results.forecasting import NOT_SETTLED, BetweenStudies
from crossde.xde.results.gene_sets import tested_sets


class Posterior(NamedTuple):
    genes: GeneSummary
    gene_r_hat: np.ndarray | float
    draws: tables.Draws
    diagnoses: Mapping[str, list[Diagnosis]]
    converged: bool
    factors: Mapping[str, int] | None = None  # of r and rho, in a quick fit of many studies


def assembled(
    plan: Plan,
    posterior: Posterior,
    test: PooledTest,
    between: BetweenStudies,
    permuted_calls: list[int],
    notices: list[str],
    seconds: float,
    device: dict[str, Any] | None,
) -> Results:
    aligned, settings = plan.aligned, plan.settings
    genes = tables.gene_table(posterior.genes, posterior.gene_r_hat, test, between, aligned, settings.alpha)
    genes, described = tables.with_annotations(genes, aligned)
    order = aligned.genes.get_indexer(genes.index)
    if not between.is_settled:
        notify(NOT_SETTLED)
        notices = [*notices, NOT_SETTLED]
    sets, members = None, None
    if plan.gene_sets is not None:
        sets, members = tested_sets(plan, test, symbols_or_ids(genes, described)[aligned.genes].to_numpy(object))
    versions = {"crossde": __version__, "python": platform.python_version()}
    versions |= {package: version(package) for package in ("jax", "numpyro", "arviz")}
    return Results(
        genes=genes,
        annotation_columns=described,
        by_study=between.by_study(aligned.genes, aligned.studies["study"].to_numpy(), order),
        gene_sets=sets,
        set_members=members,
        hyperparameters=tables.hyperparameter_table(posterior.draws, posterior.diagnoses, aligned),
        studies=aligned.studies.assign(follows_others=test.following),
        left_out=aligned.left_out,
        converged=posterior.converged,
        draws=0 if settings.quick else posterior.draws["c2"].shape[1],
        settings=settings,
        called_at=test.level(settings.alpha),
        notices=(*plan.notices, *notices),
        permuted_calls=tuple(permuted_calls),
        audit=plan.audit,
        groups=tables.arviz_groups(posterior.draws, aligned, settings, posterior.factors or {}),
        provenance={"seconds": round(seconds, 1), "versions": versions, "device": device},
    )

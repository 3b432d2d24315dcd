"""``Fit``: the results, with what a user can do with them."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from crossde.errors import InputError, notify
from crossde.output.arviz_groups import to_arviz
from crossde.output.locks import locked_folder
from crossde.xde.results import gene_sets, verdict
from crossde.xde.results.data import Results
from crossde.xde.results.files import read_results, write_results
from crossde.xde.settings import gene_chains
from crossde.xde.store.earlier_states import EarlierStates
from crossde.xde.store.run_folder import RunFolder
from crossde.xde.store.sampler_state import SamplerState


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Results):
    """The results of an XDE fit, as ``crossde.fit`` and ``crossde.load`` return them.

    Attributes
    ----------
    genes : DataFrame
        A row per gene, by falling |z|. ``called`` marks the genes that differ in these studies, and ``replicable``
        those of them that should hold in further ones. ``log_fold_change`` and ``effect`` are the pooled difference
        in the data's units and in sds. docs/outputs.md explains every column.
    called_at : float
        The false discovery rate of ``called``. It is ``alpha``, unless the studies are too small to reach that.
    by_study : DataFrame or None
        A row per ``gene`` and ``study``: the study's own ``estimate``, its standard error ``se``, its ``p_value`` and
        the degrees of freedom ``df``. None for a run that an earlier version stored.
    gene_sets : DataFrame or None
        If ``gene_sets`` were given, a row per set, by falling |z|: its number of ``genes``, ``z``, ``p_value``,
        ``q_value``, whether it is ``called`` and ``replicable``, and more that docs/gene-sets.md explains.
    set_members : dict of list of str, or None
        The fitted genes of each of those sets.
    hyperparameters : DataFrame
        A row per scalar hyperparameter: its posterior summary, R-hat, ESS and ``status``.
    studies : DataFrame
        A row per study: its numbers of genes, cases, controls and missing values, and the classes' names.
        ``follows_others`` is how often it shows the direction of the genes that the other studies find.
    left_out : DataFrame
        The genes that were not fitted, each with the reason.
    converged : bool
        Whether the chains met the convergence rule, or a quick fit passed its checks. ``verdict`` says it in words.
    draws : int
        The draws kept per chain; 0 for a quick fit.
    settings : Settings
        Those of the run, with the defaults filled in.
    notices : tuple of str
        What was changed, left out or ignored on the way.
    permuted_calls : tuple of int
        The number of calls under each shuffle of the labels, if ``permutations`` was set.
    audit : Audit or None
        The audit of the input.
    annotation_columns : tuple of str
        The last columns of ``genes``, if the input described the genes, as by their symbols.
    groups : dict of xarray.Dataset
        The groups of posterior.nc, without ArviZ: posterior, sample_stats, constant_data and predictive_check.
    provenance : dict
        The ``seconds`` that sampling took, the ``versions`` of the packages, and the ``device``.
    """

    _state: SamplerState

    @property
    def verdict(self) -> str:
        """Whether the run converged and, if not, which parameters did not and what to do; then what it found."""
        return verdict.in_full(self)

    def to_arviz(self, *, log_likelihood: bool = False, posterior_predictive: bool = False, draws: int = 50) -> Any:
        """The draws, for ArviZ. Kept gene-level chains stay on the disk.

        ``az.loo`` and ``az.plot_ppc`` need a value per draw and gene, so their groups are computed only on request::

            az.loo(fit.to_arviz(log_likelihood=True))
            az.plot_ppc(fit.to_arviz(posterior_predictive=True))

        Parameters
        ----------
        log_likelihood : bool
            Add each gene's log likelihood given the hyperparameters, for leave-one-gene-out cross-validation.
        posterior_predictive : bool
            Add the t statistics and log variances of new genes from the model, and the observed ones.
        draws : int
            With either of those, all groups are thinned evenly to at most this many draws per chain.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first under ArviZ 0.x, the second under 1.x.
        """
        from crossde.xde.results.pointwise import log_likelihood_group, predictive_groups, thinned

        posterior = self._state.with_gene_chains(
            self.groups["posterior"], self.groups["constant_data"]["gene"], self.draws
        )
        groups = self.groups | {"posterior": posterior}
        if log_likelihood or posterior_predictive:
            groups = thinned(groups, draws)
        if log_likelihood:
            groups["log_likelihood"] = log_likelihood_group(groups, self.settings)
        if posterior_predictive:
            groups |= predictive_groups(groups, self.settings)
        return to_arviz(groups)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run folder, which ``crossde.load`` opens and ``crossde.fit(resume=True)`` can extend.

        Parameters
        ----------
        folder : path
            It is made if need be.
        overwrite : bool
            Replace the results that are there. Other files are never touched.
        """
        target = RunFolder(Path(folder))
        with locked_folder(target.path):
            target.require_usable(overwrite)
            self._state.write(target, self.settings)
            write_results(target, self, self._state)

    def __repr__(self) -> str:
        size = f"{'Quick ' * self.settings.quick}XDE fit of {len(self.genes):,} genes in {len(self.studies)} studies."
        warnings = [*verdict.doubts(self), *verdict.chance(self)]
        sets = [] if self.gene_sets is None else [gene_sets.findings(self)]
        return "\n".join([size, *verdict.findings(self), *sets, *warnings, verdict.convergence(self)])

    def _repr_html_(self) -> str:
        from crossde.xde.results.report import notebook_summary

        return notebook_summary(self)


def as_fit(results: Results, state: SamplerState) -> Fit:
    return Fit(**vars(results), _state=state)


def last_states(fit: Fit) -> EarlierStates:
    """Where each chain ended, for another fit to start from."""
    if fit.settings.quick and fit._state.earlier is not None:
        return fit._state.earlier
    if fit._state.checkpoint is None:
        raise InputError("start: that fit was loaded without its checkpoint.npz, which holds its last state.")
    return fit._state.checkpoint.last_states()


def load(folder: str | os.PathLike[str]) -> Fit:
    """Open a stored run.

    Parameters
    ----------
    folder : path
        A run folder that ``crossde fit``, ``crossde.fit(out=...)`` or ``Fit.save`` wrote, in any version.

    Returns
    -------
    Fit
    """
    source = RunFolder(Path(folder))
    results = read_results(source)
    if lack := verdict.lacking_columns(results):
        notify(f"{folder}: {lack}")
    return as_fit(results, SamplerState.read(source, results.settings, gene_chains(results.settings)))

"""``Fit``: the results, with what a user can do with them."""

import os
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from crossde.errors import InputError, notify
from crossde.genes import gene_sets, subgroup_words, verdict
from crossde.genes.between_studies import Genes, effect_draws
from crossde.genes.columns import explained
from crossde.genes.dependence import lost_without_each
from crossde.genes.results import Results, posterior_of
from crossde.next_study.planning import PAIR_CORRELATION, WANTED, Design, Planner, list_at_sizes
from crossde.output.replacing import claimed_folder, reading, require_free_folder
from crossde.output.tables import to_arviz
from crossde.runs.files import read_results, write_run
from crossde.runs.store.earlier_states import EarlierStates
from crossde.runs.store.run_folder import FILES, OR_RESUME, RunFolder
from crossde.runs.store.sampler_state import SamplerState
from crossde.settings.definition import Settings, gene_chains
from crossde.settings.parsing import CUSTOM


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Results):
    """The results of a fit, as ``crossde.fit`` and ``crossde.load`` return them.

    Attributes
    ----------
    genes : DataFrame
        A row per gene, by falling |z|. ``called`` marks the genes that differ in these studies, and ``replicable``
        those of them that should hold in further ones. Every column is explained below.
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
    negative_members : dict of list of str, or None
        For each set that has any, those of its genes whose weight is negative.
    by_group : DataFrame or None
        If ``by`` was given, a row per ``gene`` and ``group``: the group's own ``log_fold_change`` from ``lower`` to
        ``upper``, ``q_value``, ``called``, and the forecast for a new study of that kind. For a number there is one row
        per gene, with its slope. See docs/subgroups.md.
    gene_sets_by_group : DataFrame or None
        The same for the gene sets.
    hyperparameters : DataFrame
        A row per scalar hyperparameter: its posterior summary, R-hat, ESS and ``status``.
    studies : DataFrame
        A row per study: its numbers of genes, cases, controls and missing values, and the classes' names.
        ``follows_others`` is how often it shows the direction of the genes that the other studies find.
        ``called_lost`` is how many of the called genes would be lost without it.
        If some studies share samples, donors or a baseline, they have one value in ``cluster``.
    left_out : DataFrame
        The genes that were not fitted, each with the reason: too few studies, low counts, or an id that is not mapped.
    other_ids : DataFrame or None
        For each fitted or left-out ``gene``, any other ``ids`` that it has in the files and the id map, joined by "; ".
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
        The groups of posterior.nc, without ArviZ: posterior, sample_stats, constant_data, predictive_check,
        between_studies and dependence.
    provenance : dict
        The ``seconds`` that sampling took, the ``versions`` of the packages, the ``device``, and the ``inputs``.
    """

    _state: SamplerState

    @property
    def verdict(self) -> str:
        """Whether the run converged and, if not, which parameters did not and what to do; then what it found."""
        return verdict.in_full(self)

    def effect_draws(self, genes: Genes = None, draws: int = 1000, seed: int = 0) -> xr.Dataset:
        """Posterior draws of the genes' true log fold changes, from the between-study model. Nothing is refitted.

        Any question about them then takes a line::

            draws = fit.effect_draws(fit.genes.index[:100])
            (draws["mean"] > 1).mean("draw")  # the chance of more than doubling, on average over studies
            (draws["effect"] > 0).all("study").mean("draw")  # of going up in every study
            (-abs(draws["mean"])).argsort(axis=1).argsort(axis=1).median("draw") + 1  # the rank among these genes

        Each gene is drawn on its own. Real genes move together, so a count or an average over many genes varies more
        than these draws say. What they say of each single gene does not depend on that.

        Parameters
        ----------
        genes : str, list of str or mask, optional
            Their ids in ``fit.genes``, or a mask such as ``fit.genes.called``. A repeated id counts once. Unset: all.
        draws : int
            How many. They are independent.
        seed : int
            The same seed and genes give the same draws.

        Returns
        -------
        xarray.Dataset
            ``effect`` (draw, gene, study) is the change in each study; where a study lacks the gene, it is what that
            study would have found. ``mean`` (draw, gene) is the mean over studies of this kind, which is exactly 0 in
            a draw where the gene has no general effect. ``new_study`` (draw, gene) is the change in one further study.
            In a fit of your own model, ``effect`` is drawn from that model, independently of the other two, and
            ``standardised`` has the same draws in sds.
        """
        return effect_draws(self, genes, draws, seed)

    def plan(
        self,
        cases: int,
        controls: int,
        genes: Genes = None,
        *,
        paired: bool = False,
        pair_correlation: float = PAIR_CORRELATION,
        wanted: float = WANTED,
    ) -> pd.DataFrame:
        """Each gene's chance to be confirmed by a further study of this size. Nothing is refitted.

        A study confirms a gene if it shows the gene's direction at p < 0.05, two-sided. The chance allows for a study
        that differs from these as much as they differ from each other.

        Parameters
        ----------
        cases, controls : int
            The planned numbers of samples.
        genes : str, list of str or mask, optional
            Their ids in ``fit.genes``, or a mask such as ``fit.genes.called``. Unset: all.
        paired : bool
            Each donor gives one case and one control.
        pair_correlation : float
            The share of a gene's variance that pairs remove. It matters only where the planned study is paired and a
            fitted one is not, or the reverse.
        wanted : float
            The chance for which the needed size is found.

        Returns
        -------
        DataFrame
            A row per ``gene``, with its ``direction`` and its chance, ``power``. ``usual_power`` is the textbook's,
            which takes the pooled effect as true in every study. ``cases_needed`` and ``controls_needed`` give the
            wanted chance, in the planned ratio. They are missing if even 1,000 in the smaller class would not, and
            ``best_power`` is the chance at that size.
        """
        return Planner(self, genes, Design(cases, controls, paired, pair_correlation)).of_genes(wanted)

    def plan_list(
        self,
        cases: int | Sequence[int],
        controls: int | Sequence[int],
        genes: Genes = None,
        *,
        paired: bool = False,
        pair_correlation: float = PAIR_CORRELATION,
    ) -> pd.DataFrame:
        """How many genes of a list a further study will confirm. ``crossde.plots.plan`` draws it against the size.

        Parameters
        ----------
        cases, controls : int or list of int
            The planned numbers of samples, or several sizes to compare.
        genes : str, list of str or mask, optional
            The list. Unset: the called genes.
        paired, pair_correlation : bool, float
            As for ``plan``.

        Returns
        -------
        DataFrame
            A row per size. Of so many ``genes``, ``expected`` are confirmed on average, and from ``lower`` to ``upper``
            in 80% of studies. That range allows for genes that move together, and for how studies differ.
            ``usual`` is the sum of ``usual_power``.
        """
        return list_at_sizes(self, genes, cases, controls, paired, pair_correlation)

    def without_each(self) -> pd.DataFrame:
        """How many genes of each list are lost if a study is left out, with any that share its samples.

        The between-study model is learnt again for each study, which takes about a second each.

        Returns
        -------
        DataFrame
            A row per ``study``, with ``called_lost`` and ``replicable_lost``.
        """
        return lost_without_each(self)

    def to_arviz(self, *, log_likelihood: bool = False, posterior_predictive: bool = False, draws: int = 50) -> Any:
        """The draws, for ArviZ. Kept gene-level chains stay on the disk.

        ``az.loo`` and ``az.plot_ppc`` need a value per draw and gene, so their groups are computed only on request::

            az.loo(fit.to_arviz(log_likelihood=True))
            az.plot_ppc(fit.to_arviz(posterior_predictive=True))

        Parameters
        ----------
        log_likelihood : bool
            Add each gene's log likelihood given the hyperparameters, for leave-one-gene-out cross-validation. It is
            that of ``crossde.model_data``'s effects, so any two fits of the same studies can be compared.
        posterior_predictive : bool
            Add the t statistics (and for XDE the log variances) of new genes from the model, and the observed ones.
        draws : int
            With either of those, all groups are thinned evenly to at most this many draws per chain.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first under ArviZ 0.x, the second under 1.x.
        """
        posterior = self._state.with_gene_chains(
            self.groups["posterior"], self.groups["constant_data"]["gene"], self.draws
        )
        groups = self.groups | {"posterior": posterior} | posterior_of(self).log_prior(self)
        if log_likelihood or posterior_predictive:
            groups = posterior_of(self).pointwise(groups, self.settings, draws, log_likelihood, posterior_predictive)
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
        with claimed_folder(Path(folder)):
            require_free_folder(Path(folder), FILES, overwrite, OR_RESUME)
            write_run(RunFolder(Path(folder)), self, self._state)

    def __repr__(self) -> str:
        size = f"{posterior_of(self).title} of {len(self.genes):,} genes in {len(self.studies)} studies."
        warnings = [*verdict.doubts(self), *verdict.chance(self)]
        sets = [] if self.gene_sets is None else [gene_sets.findings(self)]
        return "\n".join(
            [size, *verdict.findings(self), *subgroup_words.findings(self), *sets, *warnings, verdict.convergence(self)]
        )

    def _repr_html_(self) -> str:
        from crossde.genes.views.report import notebook_summary

        return notebook_summary(self)


Fit.__doc__ = f"{Fit.__doc__}\n    Columns of genes\n    ----------------\n" + "".join(
    f"    {name}\n{textwrap.indent(textwrap.fill(meaning, 110, break_on_hyphens=False), ' ' * 8)}\n"
    for name, _, meaning in explained()
)


def as_fit(results: Results, state: SamplerState) -> Fit:
    return Fit(**vars(results), _state=state)


def require_xde_start(settings: Settings) -> None:
    if settings.model == CUSTOM:
        raise InputError("start: that fit is of your own model, which has none of XDE's parameters.")


def last_states(fit: Fit) -> EarlierStates:
    """Where each chain ended, for another fit to start from."""
    if fit.settings.quick and fit._state.earlier is not None:
        return fit._state.earlier
    require_xde_start(fit.settings)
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
    with reading(source.path, source.record):
        results = read_results(source)
        state = SamplerState.read(source, results.settings, gene_chains(results.settings))
    if source.latest != source:
        notify(f"{folder} also holds a later run, which is unfinished. These are the results from before it.")
    if lack := verdict.lacking_columns(results):
        notify(f"{folder}: {lack}")
    return as_fit(results, state)

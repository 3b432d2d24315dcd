"""``crossde.fit``."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any

from crossde.errors import ConvergenceWarning
from crossde.genes import verdict
from crossde.inference.cores import one_blas_thread, same_warning_filters
from crossde.inference.xde.config import Tuning, Updates
from crossde.models.priors import Priors
from crossde.runs.fit import Fit
from crossde.runs.preflight import carry_out, claimed, prepare
from crossde.settings.definition import Settings
from crossde.studies.study import AnyStudy


def fit(
    studies: Sequence[AnyStudy],
    model: str | Callable[[Any], Any] | None = None,
    moves: str | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    *,
    quick: bool | None = None,
    alpha: float | None = None,
    min_effect: float | None = None,
    min_fold_change: float | None = None,
    by: str | None = None,
    cluster: str | None = None,
    min_studies: int | None = None,
    hidden_factors: int | str | None = None,
    permutations: int | None = None,
    centre: str | None = None,
    n_diff: int | None = None,
    n_conc: int | None = None,
    max_draws: int | None = None,
    thin: int | None = None,
    precision: str | None = None,
    start: "str | os.PathLike[str] | Fit | None" = None,
    start_values: Mapping[str, Any] | None = None,
    hyperparameters: Priors | Mapping[str, Any] | None = None,
    tuning: Tuning | Mapping[str, float] | None = None,
    updates: Updates | Mapping[str, int] | None = None,
    keep: Sequence[str] | None = None,
    logs: bool | None = None,
    notes: str | None = None,
    study_names: Sequence[str] | None = None,
    settings: Settings | None = None,
    study_sheet: Any = None,
    gene_sets: Any = None,
    set_columns: str | Sequence[str] | Mapping[str, str] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    device: str = "auto",
    shard_genes: bool = False,
    **changes: Any,
) -> Fit:
    """Fit the XDE model or your own, to find the genes that differ between two classes across several studies.

    Parameters from ``model`` to ``study_names`` are the fields of ``Settings``. One that is not given comes from
    ``settings``, or from the run that is resumed, or else has the default named here.

    Parameters
    ----------
    studies : list of Study or ResultTable
        Two or more, such as ``read_studies`` returns.
    model : {"shared", "per-study"} or function, default "shared"
        In XDE, whether a gene differs in all studies or none, or has an indicator δ in each. Or a NumPyro function of
        ``crossde.model_data(studies)`` that ends in ``crossde.models.normal_mixture``; see docs/own-models.md. It is
        sampled by NUTS, with 100 iterations of warm-up and at most 2,500 draws unless you set them.
    moves : {"fast", "documented"}, default "fast"
        The sampler: moves that tune themselves, or the 17 of R's XDE. Both have the same posterior.
    chains : int, default 4
        Convergence can be judged only with two or more.
    warmup : int, optional
        Iterations discarded from each chain: 150 from a quick fit, else 400, or 5,000 for the documented moves.
    draws : int, optional
        Draws kept per chain. Unset: sample until the chains converge, or reach ``max_draws``.
    seed : int, default 0
        The same seed gives the same result.
    quick : bool, default False
        An approximation in seconds: the hyperparameters at their mode, and no chains. It has no R-hat, and is
        ``converged`` if its own checks pass.
    alpha : float, default 0.05
        The false discovery rate at which genes are ``called``.
    min_effect : float, default 0
        Calls and tail probabilities are about a pooled effect larger than this, in sds.
    min_fold_change : float, default 1
        Both lists and ``prob_general`` are about changes of more than so many fold, up or down, such as 1.5. The data
        are taken as log₂. It can be changed with ``resume``.
    by : str, optional
        A column of ``study_sheet``, or that of ``split``: a category such as the tissue, or a number such as hours.
        Each gene is tested for depending on it, and ``fit.by_group`` has each group's own results.
    cluster : str, optional
        A column of ``study_sheet``. Studies with equal values in it share samples, donors or a baseline, and are not
        taken as independent.
    min_studies : int, default 2
        Fit the genes that this many studies measured.
    hidden_factors : int or "auto", default 0
        Remove this many unrecorded batches from each study. It can remove real signal too; see docs/designs.md.
    permutations : int, default 0
        Shuffle the labels this often, to see how many calls chance alone gives. For your own model, it counts the
        genes that its s-value lists.
    centre : {"study", "gene", "none"}, default "study"
        Subtract each study's overall mean, each gene's mean in each study, or nothing.
    n_diff, n_conc : int, default 1 and 2
        ``prob_de`` needs a difference in ``n_diff`` studies, and ``prob_concordant`` needs ``n_conc`` that agree.
    max_draws : int, default 20,000, or 50,000 for the documented moves
        The cap when ``draws`` is unset.
    thin : int, default 1
        Iterations per kept draw.
    precision : {"auto", "double", "single"}, default "auto"
        Of the arrays over genes. Single is faster, and "auto" takes it for many genes where it is safe.
    start : {"empirical", "prior"}, path or Fit, default "empirical"
        Points scattered about a quick fit or moment estimates, a draw from the prior, or the end of an earlier run.
    start_values : dict, optional
        Starting values by parameter, such as ``{"b": 1}``.
    hyperparameters : crossde.models.Priors or dict, optional
        The priors; R's by default. A dict names the entries to change, such as ``{"alpha_xi": 2}``.
    tuning : crossde.inference.Tuning or dict, optional
        The step size of each documented move.
    updates : crossde.inference.Updates or dict, optional
        How often each documented move runs. Under both move sets, 0 freezes a parameter at its start.
    keep : list of str, default the 13 hyperparameters
        The chains to store. "nu", "Delta", "delta", "sigma2", "phi" and "probDelta" are per gene, and go to the disk.
    logs : bool, default False
        Also write the kept chains as text, with the names and layout of R's logs.
    notes : str, optional
        Free text, shown in the report.
    study_names : list of str, optional
        In place of the studies' own.
    settings : Settings, optional
        All of the above in one object, for instance from ``Settings.from_toml``.
    study_sheet : path or DataFrame, optional
        A row for each study, named in the column "study" or the index, with columns for ``by`` and ``cluster``. Its
        "cases" and "controls" are the sample sizes of tables. A run that is resumed keeps its sheet, or takes this one.
    gene_sets : path, DataFrame or dict; or a list of them, optional
        Sets of genes to test, such as pathways: files, tables of set and gene, or each set's genes or weights by its
        name. With ``resume`` they are added to a finished run, or replace those that it had.
    set_columns : str, list of str or dict, optional
        The column of the sets' names in such a table; or "gene=NAME", "weight=NAME" or "weight=none".
    out : path, optional
        The folder for checkpoints, tables and the report. No other run can write there meanwhile.
    resume : bool
        Continue or extend the run in ``out``.
    overwrite : bool
        Replace the results in ``out``.
    progress : bool
        Show a progress bar.
    device : {"auto", "cpu", "gpu"}
        "auto" takes a GPU if there is one.
    shard_genes : bool
        Share the genes among the devices, in place of the chains. After ``jax.distributed.initialize()`` they are
        shared among all processes.
    **changes : any
        The settings above in other spellings, such as ``center`` or R's ``firstMcmc``.

    Returns
    -------
    Fit
        The genes that differ are ``fit.genes[fit.genes.called]``, and ``replicable`` marks those that should hold in
        further studies. An unconverged fit comes with a ``ConvergenceWarning``.

    Raises
    ------
    InputError
        With the cause and the fix. It comes before any sampling, unless the chains meet a value that is not finite.
    """
    arguments = locals()
    given = {field.name: arguments[field.name] for field in fields(Settings)}
    with claimed(out), one_blas_thread, same_warning_filters:
        plan = prepare(
            studies,
            settings,
            given | changes,
            out,
            resume,
            overwrite,
            device,
            shard_genes,
            gene_sets,
            study_sheet,
            set_columns,
        )
        for notice in (*plan.notices, *plan.audit.warnings):
            warnings.warn(notice, stacklevel=2)
        result = carry_out(plan, progress)
    if not result.converged:
        warnings.warn(verdict.convergence(result), ConvergenceWarning, stacklevel=2)
    return result

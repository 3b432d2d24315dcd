"""``crossde.replication``: whose top genes hold up in a study that took no part in choosing them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from crossde import classical
from crossde.errors import InputError, counted, require_whole
from crossde.models.frequentist import tails
from crossde.models.frequentist.genes import single_study
from crossde.models.frequentist.genes.agreement import NOMINAL_Z
from crossde.runs.fitting import fit
from crossde.settings.definition import Settings
from crossde.studies.alignment import checked_studies, with_study_sheet
from crossde.studies.evidence import study_statistics
from crossde.studies.groups.clusters import sharing_of
from crossde.studies.study import AnyStudy


def replication(studies: Sequence[AnyStudy], top: int = 300, **fit_options: Any) -> pd.DataFrame:
    """Leave each study out, rank the genes on the others, and score the top ones in the study that was left out.

    Parameters
    ----------
    studies : list of Study or ResultTable
        Three or more. Every method, and the score, uses each one's covariates and pairs.
    top : int
        How many genes each method chooses. All methods rank the same genes.
    **fit_options : any
        Any keyword of ``crossde.fit``. A study is left out with all that share its samples, as named by ``cluster``
        or as seen.

    Returns
    -------
    DataFrame
        A row per study left out. ``xde`` (the fit's z), ``p_value`` (the fit's, which orders its calls), ``stouffer``,
        ``random_effects`` and ``best_single_study`` (chosen with hindsight) are the chosen genes' mean z there,
        signed by the predicted direction: 0 is chance, and higher is better.
        ``converged`` is that of the fit.

        The other columns check the fit's forecast. ``said`` is the mean ``prob_replicate`` of the called genes, and
        ``seen`` the share of them whose direction the left-out study shows. ``said_replicable`` and
        ``seen_replicable`` are the same for the replicable genes. They are NaN if the list is empty. ``covered`` is
        the share of all genes whose estimate there lies in the new study's interval, widened by its own error.
    """
    named = checked_studies(with_study_sheet(studies, fit_options.pop("study_sheet", None), Settings()))
    if len(named) < 3:
        raise InputError("Leaving a study out needs three or more, since a fit needs two.")
    require_whole("top", top)
    column = fit_options.get("cluster") or (fit_options.get("settings") or Settings()).cluster
    numbers = sharing_of(named, column).clusters
    clusters = pd.Series(np.arange(len(named)) if numbers is None else numbers, list(named))
    if clusters.nunique() < 3:
        raise InputError(
            f"These studies share samples or donors, and count as {clusters.nunique()}. Leaving one out needs three or "
            "more that are independent. Add studies of other samples."
        )
    genes, data = study_statistics(named)
    with jax.enable_x64(True):
        t, degrees = np.asarray(single_study.student_t(data)), np.asarray(single_study.degrees_of_freedom(data))
    z = pd.DataFrame(tails.t_to_z(t, degrees).T, genes, list(named))

    own = classical.linear_models(list(named.values())).dropna().set_index("gene")

    rows = {}
    for cluster in clusters.unique():
        others = [study for name, study in named.items() if clusters[name] != cluster]
        result = fit(others, **fit_options)
        rankings = {
            "xde": result.genes,
            "stouffer": classical.stouffer(others),
            "random_effects": classical.random_effects(others),
        }
        for name in clusters.index[clusters == cluster]:
            target = z[name].reindex(result.genes.index).dropna()
            if len(target) < top:
                count = counted(len(target), "gene")
                raise InputError(f"Study {name!r} has only {count} of the others' fit. Lower top.")
            scores = {method: _score(table["z"], target, top) for method, table in rankings.items()}
            best_single = max(_score(z[study.name], target, top) for study in others)
            rows[name] = scores | {"best_single_study": best_single, "converged": result.converged}
            by_p_value = np.sign(result.genes["z"]) * result.genes["p_value"].rank(ascending=False)
            rows[name]["p_value"] = _score(by_p_value, target, top)
            rows[name] |= _said_and_seen(against_study(result.genes, own[own["study"] == name]))
    return pd.DataFrame.from_dict(rows, orient="index").loc[list(named)].rename_axis("left_out")


def against_study(genes: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
    """What came true of a fit's genes in a further study, whose ``estimate`` and ``se`` are in ``own``."""
    columns = ["z", "log_fold_change", "called", "replicable", "prob_replicate", "new_study_lower", "new_study_upper"]
    both = genes[columns].join(own[["estimate", "se"]], how="inner")
    lower, upper = both["new_study_lower"], both["new_study_upper"]
    margin = np.hypot((upper - lower) / 2, NOMINAL_Z * both["se"])
    covered = (both["estimate"] - (lower + upper) / 2).abs() <= margin
    return both.assign(repeated=both["log_fold_change"] * both["estimate"] > 0, covered=covered)


def _said_and_seen(genes: pd.DataFrame) -> dict[str, float]:
    found: dict[str, float] = {}
    for suffix, listed in (("", genes[genes["called"]]), ("_replicable", genes[genes["replicable"]])):
        found |= {f"said{suffix}": listed["prob_replicate"].mean(), f"seen{suffix}": listed["repeated"].mean()}
    return found | {"covered": genes["covered"].mean()}


def _score(predicted: pd.Series, target: pd.Series, top: int) -> float:
    """The mean target among the ``top`` predictions, in their predicted direction.

    A gene without a prediction ranks last and scores 0.
    """
    predicted = predicted.reindex(target.index).fillna(0)
    best = predicted.abs().nlargest(top).index
    return float((np.sign(predicted[best]) * target[best]).mean())

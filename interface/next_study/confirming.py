"""``crossde.confirm``: a new study, judged against a fit that has not seen it."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from crossde.errors import InputError, counted, notify, some
from crossde.genes import dependence, lists
from crossde.genes.between_studies import BetweenStudies, Genes, chosen_genes
from crossde.genes.results import Results, labelled_by
from crossde.models.evidence import Evidence
from crossde.models.frequentist.genes.agreement import NOMINAL_Z
from crossde.models.frequentist.genes.pooled_test import pooled_test
from crossde.models.frequentist.genes.set_test import set_test
from crossde.next_study import doubts, planning, words
from crossde.next_study.findings import FILES, FORMAT_VERSION, Findings, saving_beside_run
from crossde.next_study.matching import rows_of_genes
from crossde.output.notices import of_study
from crossde.output.tables import write_csv
from crossde.runs.fit import load
from crossde.studies.alignment import checked_studies
from crossde.studies.design.hidden_factors import without_hidden_factors
from crossde.studies.evidence import for_pooled_test, summary_of
from crossde.studies.reading import read_studies
from crossde.studies.study import AnyStudy, ResultTable, Study
from crossde.version import __version__

_FORECAST = ("log_fold_change", "new_study_lower", "new_study_upper")
_FEW_SHUFFLES = 20  # only the study's own z-scores are used, which need none


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Confirmation(Findings):
    """What ``crossde.confirm`` found.

    Attributes
    ----------
    study : str
        The new study's name.
    genes : DataFrame
        A row per fitted ``gene`` that the study measured, in the fit's order. From the fit come ``called``,
        ``replicable``, ``direction``, ``log_fold_change`` and the interval for a new study. ``estimate``, ``se`` and
        ``p_value`` are the study's own. A gene is ``confirmed`` if it has the fit's direction at p < 0.05, two-sided,
        and ``contradicted`` if it has the other. ``power`` and ``usual_power`` are those of ``Fit.plan`` for its size.
    lists : DataFrame
        A row per ``list``: its ``genes``, and how many were ``measured``, ``confirmed`` and ``contradicted``.
        ``expected`` is the forecast of the confirmed, with its 80% range from ``lower`` to ``upper``. ``outcome`` says
        whether there were "fewer" than that, "more", or "as forecast".
    gene_sets : DataFrame or None
        If the fit tested gene sets, a row per set with the study's ``z`` and ``p_value``, judged by the same rule.
        A small panel of genes cannot test sets.
    left_out : DataFrame
        The fitted genes that the study did not measure.
    notices : tuple of str
        What was changed, left out or assumed on the way.
    warnings : tuple of str
        What may spoil the comparison, such as swapped labels.
    """

    @property
    def verdict(self) -> str:
        """What was confirmed, and whether that is more or less than forecast."""
        return "\n".join([*(f"Warning: {text}" for text in self.warnings), *words.of_confirmation(self)])

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write genes.csv, lists.csv, left_out.csv, report.html and summary.json; and gene_sets.csv if there are sets.

        Parameters
        ----------
        folder : path
            It is made if need be, and must not be the run's own.
        overwrite : bool
            Replace the results that are there.
        """
        from crossde.next_study.pages import confirmation_page  # matplotlib is slow to import

        summary = {"format_version": FORMAT_VERSION, "crossde": __version__, "study": self.study}
        summary |= {"verdict": self.verdict, "notices": self.notices, "warnings": self.warnings}
        with saving_beside_run(Path(folder), FILES, overwrite) as staged:
            for name in ("genes", "lists", "left_out", "gene_sets"):
                if (table := getattr(self, name)) is not None:
                    write_csv(table, staged / f"{name}.csv")
            (staged / "report.html").write_text(confirmation_page(self), encoding="utf-8")
            (staged / "summary.json").write_text(json.dumps(summary, indent=2, ensure_ascii=False) + "\n", "utf-8")

    def __repr__(self) -> str:
        return self.verdict


def confirm(fit: Results | str | os.PathLike[str], study: Any, genes: Genes = None, **reading: Any) -> Confirmation:
    """Judge a new study against a fit: which genes and sets it confirms, and whether that is as many as forecast.

    Nothing is refitted. The study is tested alone, by the moderated t of ``crossde.classical.linear_models``.

    Parameters
    ----------
    fit : Fit or path
        The fit, or its run folder.
    study : Study, ResultTable, path, DataFrame or AnnData
        One study, which took no part in the fit.
    genes : str, list of str or mask, optional
        A list of your own, such as the one that was planned for. It is judged beside the called and replicable genes.
    **reading : any
        For a file or table, the arguments of ``crossde.read_studies``, such as ``label`` and ``case``.

    Returns
    -------
    Confirmation
    """
    found = confirmation(fit if isinstance(fit, Results) else load(fit), _one_study(study, reading), genes)
    for text in found.warnings:
        notify(text)
    return found


def _one_study(given: Any, reading: dict[str, Any]) -> list[AnyStudy]:
    studies = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(one, AnyStudy) for one in studies):
        return read_studies(given, **reading)
    if reading:
        raise InputError(f"The study has been read already, so {some(reading)} would do nothing. Leave that out.")
    return studies


def confirmation(fit: Results, studies: list[AnyStudy], genes: Genes = None) -> Confirmation:
    if not studies:
        raise InputError("There is no new study to judge. Give one file, table or Study.")
    if len(named := checked_studies(studies, least=1)) > 1:
        raise InputError(f"One study is judged at a time, but there are {len(named)}: {some(named)}. Name one file.")
    named, _, of_factors = without_hidden_factors(named, fit.settings.hidden_factors)
    (study,), fitted = named.values(), fit.groups["constant_data"].get_index("gene")
    is_exact = bool(study._origin and study._origin.record["options"].get("exact_ids"))
    rows, notices, warnings = rows_of_genes(fit, study, is_exact)
    ids = pd.Index(rows.reindex(fitted))  # the study's, for each fitted gene
    own, model = summary_of(study).evidence_of(ids), BetweenStudies.stored_in(fit)
    warnings += doubts.already_fitted(fit, study, own)
    design, weight = _design(study, own, model, notices)

    table = pd.DataFrame({"estimate": own.estimate, "se": own.se, "z": own.z}, fitted).loc[fit.genes.index]
    if (is_measured := table["z"].notna()).sum() == 0:
        raise InputError(f"Study {study.name!r} has values in both classes for none of the run's genes.")
    planner, listed = planning.Planner(fit, is_measured, design, model), _lists(fit, genes)
    along = planner.signs * table["z"][is_measured]
    table = (
        fit.genes[["gene"]]
        .assign(**listed, direction=np.where(planning.directions(fit) > 0, "up", "down"))
        .join([fit.genes.filter(_FORECAST), table[["estimate", "se"]]])[is_measured]
        .assign(**_judged(along), power=planner.power(weight), usual_power=planner.usual_power(weight))
    )
    called = table["called"].to_numpy()
    correlation = dependence.correlation_within(fit, fitted.get_indexer(table.index[called]), planner.signs[called])
    warnings += doubts.swapped(fit, study, along[called].to_numpy(), correlation)
    warnings += doubts.scaled_by_own_genes(fit, study, is_measured)
    left_out = fit.genes[["gene"]].assign(**listed)[~is_measured]
    return Confirmation(
        study=study.name,
        genes=planning.with_symbols(fit, table),
        lists=labelled_by(
            pd.DataFrame(_of_list(name, mask.sum(), table, planner, weight) for name, mask in listed.items()), "list"
        ),
        gene_sets=_of_sets(fit, study, own, ids, notices),
        left_out=planning.with_symbols(fit, left_out),
        notices=(*(of_study(study.name, text) for text in study.notices), *of_factors, *notices, *planning.doubts(fit)),
        warnings=(*study._history.warnings, *warnings),
        _described=words.of_study(study),
    )


def _judged(along: pd.Series) -> dict[str, pd.Series]:
    """From z-scores that are positive in the fit's direction."""
    p = 2 * special.ndtr(-along.abs())
    return {"p_value": p, "confirmed": along > NOMINAL_Z, "contradicted": along < -NOMINAL_Z}


def _lists(fit: Results, genes: Genes) -> dict[str, pd.Series]:
    found = {"called": lists.directions(fit.genes) != 0}
    if "replicable" in fit.genes:
        found["replicable"] = fit.genes["replicable"]
    if genes is not None:
        found["chosen"] = fit.genes["gene"].isin(chosen_genes(fit, genes)[0])
    return found


def _design(study: AnyStudy, own: Evidence, model: BetweenStudies, notices: list[str]) -> tuple[planning.Design, float]:
    """Whether the study is paired, and its weight, which allows for its covariates."""
    design = planning.Design(2, 2, paired=isinstance(study, Study) and study.pair is not None)
    if not isinstance(study, ResultTable) or study.cases or np.isfinite(study.degrees):
        return design, float(np.nanmedian(own.weight))
    # A study's weight times its squared error is the gene's variance, which is about the same in every study.
    weight = float(np.nanmedian(model.observed.weight * (model.observed.se / own.se.clip(1e-300)) ** 2))
    notices.append(
        f"The table does not say how many samples it was made from. It is as precise as about "
        f"{counted(max(round(2 * weight), 1), 'sample')} in each class, and the forecast is for that size. "
        f"--sample-sizes {study.name}=CASES,CONTROLS settles it."
    )
    return design, weight


def _of_list(name: str, genes: int, table: pd.DataFrame, planner: planning.Planner, weight: float) -> dict[str, Any]:
    among = table[name].to_numpy()
    confirmed, contradicted = table.loc[among, ["confirmed", "contradicted"]].sum()
    row = {"list": name, "genes": genes, "measured": among.sum(), "confirmed": confirmed, "contradicted": contradicted}
    if not among.any():
        return row | {"expected": 0.0, "lower": 0, "upper": 0, "outcome": ""}
    count = planner.count(weight, among)
    lower, upper = count.range
    outcome = "fewer" if confirmed < lower else "more" if confirmed > upper else "as forecast"
    return row | {"expected": count.expected, "lower": lower, "upper": upper, "outcome": outcome}


def _of_sets(fit: Results, study: AnyStudy, own: Evidence, ids: pd.Index, notices: list[str]) -> pd.DataFrame | None:
    """Each set is tested in the study as the fit tested it in each of its own."""
    if fit.gene_sets is None or fit.set_members is None:
        return None
    if doubts.is_panel(fit, study):
        notices.append(words.SETS_OF_PANEL)
        return None
    fitted, sets = fit.groups["constant_data"].get_index("gene"), fit.gene_sets
    members = [fit.set_members[name] for name in sets.index]
    places = fitted.get_indexer([gene for genes in members for gene in genes])
    starts = np.cumsum([0, *map(len, members)])
    negative = {(name, gene) for name, genes in (fit.negative_members or {}).items() for gene in genes}
    signs = [-1 if (name, gene) in negative else 1 for name in sets.index for gene in fit.set_members[name]]
    matrix = sparse.csr_array((np.array(signs, np.float32), places, starts), (len(sets), len(fitted)))
    generator = np.random.default_rng(fit.settings.seed)
    of_genes = pooled_test([for_pooled_test(study, own, ids)], 0.0, generator, times=_FEW_SHUFFLES)
    z = pd.Series(set_test(matrix, of_genes, generator).own_z[0], sets.index)
    if isinstance(study, ResultTable):
        notices.append(words.SETS_OF_TABLE)
    table = sets[["gene_set", "genes", "called", "replicable"]].assign(
        direction=np.where(sets["z"] > 0, "up", "down"), measured=(abs(matrix) @ ~np.isnan(own.z)).astype(int), z=z
    )
    return table.assign(**_judged(z * np.where(sets["z"] > 0, 1, -1)))

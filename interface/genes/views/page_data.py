"""What the report's scripts need of each gene, column by column."""

from typing import Any

import numpy as np
import pandas as pd

from crossde.genes import subgroup_words, verdict
from crossde.genes.columns import COLUMNS, shown_of
from crossde.genes.results import Z95, Results, gene_labels, own_estimates
from crossde.genes.views.gene_groups import grouped
from crossde.genes.views.packing import DRAWN, NUMBER, PROBABILITY, YES_OR_NO, compressed
from crossde.genes.views.study_kinds import calls_in_groups, has_groups, kinds, wording
from crossde.output.plotting import BLUE, GREY, ORANGE

# Besides those of the table.
_DRAWN = ("log_fold_change_sd", "p_value", "new_study_lower", "new_study_upper", "mean_lower", "mean_upper")
_OF_GROUP, _FORECAST = ["log_fold_change", "lower", "upper"], ["new_study_lower", "new_study_upper"]
_PRECISIONS = {"p_value": PROBABILITY, "model": DRAWN, "modelMargin": DRAWN} | {
    one.name: {"p": PROBABILITY, "direction": YES_OR_NO}.get(one.shown.format, NUMBER) for one in COLUMNS if one.shown
}


def gene_data(fit: Results) -> dict[str, Any]:
    genes, own, kind = fit.genes, own_estimates(fit), kinds(fit)
    groups, index = grouped(fit)
    table = {name: how for name, (how, _) in shown_of(genes).items()}
    columns = {name: genes[name] for name in (*table, *_DRAWN) if name in genes}
    studies = {
        study: {name: table.loc[study] for name, table in own.items()}
        | {"model": genes[f"diff_{study}"], "modelMargin": Z95 * genes[f"diff_sd_{study}"]}
        for study in kind.index
    }
    labels = gene_labels(fit)
    return {
        "gene": list(genes["gene"]),
        "label": _by_row(labels.where(labels != genes["gene"], "")),
        "annotations": [[name, list(genes[name])] for name in fit.annotation_columns],
        "groups": [group._asdict() for group in groups],
        "group": index.tolist(),
        "packedColumns": _packed(columns),
        "table": [{"name": name, "title": how.title, "format": how.format} for name, how in table.items()],
        "zeroVariance": _by_row(genes["no_spread"]),
        "carriedBy": _by_row(genes["carried_by"]) if "carried_by" in genes else {},
        "studies": [{"name": name, "kind": kind[name], "columns": _packed(own)} for name, own in studies.items()],
        "ids": compressed(_ids(fit)),
        "general": verdict.general(fit),
        "classes": verdict.class_names(fit.studies),
        "sets": _sets(fit),
        "by": _by(fit),
    }


def _ids(fit: Results) -> dict[str, Any]:
    """The genes' other ids, and the genes that were left out, by their reason."""
    others = {} if fit.other_ids is None else dict(zip(*fit.other_ids[["gene", "ids"]].to_numpy().T, strict=True))

    def ids_of(genes: pd.Series) -> list[str]:
        return [others.get(gene, "") for gene in genes.tolist()]

    left_out = [
        {"reason": reason, "genes": genes.tolist(), "ids": ids_of(genes)}
        for reason, genes in fit.left_out.groupby("reason")["gene"]
    ]
    return {"ofFitted": ids_of(fit.genes["gene"]), "leftOut": left_out}


def _by(fit: Results) -> dict[str, Any] | None:
    """The groups' columns have the fitted genes and then the unfitted ones. A letter gives each gene's call."""
    if fit.by_group is None:
        return None
    table = fit.by_group.set_index("gene")
    unfitted = table.index.difference(fit.genes.index)
    genes, groups = fit.genes.index.append(unfitted), []
    for name, size in kinds(fit).value_counts(sort=False).items() if has_groups(fit) else ():
        own = table[table["group"] == name]
        calls = (calls_in_groups(own) * (1 + own["replicable"])).reindex(genes, fill_value=0)
        own = own.reindex(genes)
        columns = {column: own[column] for column in [*_OF_GROUP, "p_value", "q_value", *_FORECAST * (size > 1)]}
        letters = "".join(calls.map({-2: "D", -1: "d", 0: ".", 1: "u", 2: "U"}))
        groups.append({"name": name, "calls": letters, "columns": _packed(columns)})
    return {
        "column": subgroup_words.column(fit),
        "words": wording(fit),
        "differs": np.flatnonzero(fit.genes["differs_by"]).tolist(),
        "unfitted": list(unfitted),
        "groups": groups,
        "slopes": None if groups else _packed({column: table[column].reindex(genes) for column in _OF_GROUP}),
        "colours": [BLUE, GREY, ORANGE],
    }


def _sets(fit: Results) -> list[list[dict[str, Any]]]:
    """The called gene sets by heading, with a heading's own set first. Then those that depend on ``by``, and the rest.

    A set's genes are the steps between their rows, which are shorter than the rows.
    """
    if fit.gene_sets is None or fit.set_members is None:
        return []
    row_of = {gene: row for row, gene in enumerate(fit.genes["gene"].tolist())}
    groups: dict[str, list[dict[str, Any]]] = {}
    for one in sorted(
        fit.gene_sets.to_dict("records"), key=lambda one: -2 if one["called"] else -one.get("differs_by", 0)
    ):
        rows = sorted(row_of[gene] for gene in fit.set_members[one["gene_set"]])
        shown = {"name": one["gene_set"], "z": one["z"], "q": one["q_value"], "replicable": one["replicable"]}
        shown |= {"called": one["called"], "leading": one["leading_genes"], "steps": np.diff(rows, prepend=0).tolist()}
        if "q_by" in one:
            shown |= {"differs": one["differs_by"], "qBy": None if np.isnan(one["q_by"]) else one["q_by"]}
        groups.setdefault(one["heading" if one["called"] else "gene_set"], []).append(shown)
    return list(groups.values())


def _by_row(texts: pd.Series) -> dict[int, str]:
    return {row: text for row, text in enumerate(texts.tolist()) if text}


def _packed(columns: dict[str, pd.Series]) -> dict[str, dict[str, Any]]:
    return {name: _PRECISIONS.get(name, NUMBER).packed(values) for name, values in columns.items()}

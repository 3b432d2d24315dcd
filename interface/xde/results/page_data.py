"""What the report's scripts need of each gene, column by column."""

import base64
from typing import Any

import numpy as np
import pandas as pd

from crossde.xde.results import verdict
from crossde.xde.results.data import Results, gene_labels, has_calls, has_forecast
from crossde.xde.results.gene_groups import grouped
from crossde.xde.results.gene_plots import evidence
from crossde.xde.results.observed import Z95, own_estimates

_ALWAYS = ("effect", "effect_sd", "z", "studies", "prob_concordant", "prob_discordant")
_FORECAST = ("prob_replicate", "new_study_lower", "new_study_upper", "i2")


def gene_data(fit: Results) -> dict[str, Any]:
    genes, own = fit.genes, own_estimates(fit)
    groups, index = grouped(fit)
    columns = {name: genes[name] for name in _ALWAYS + _FORECAST * has_forecast(fit)}
    if has_calls(fit):
        columns |= {name: genes[name] for name in ("log_fold_change", "log_fold_change_sd")}
        columns |= {"evidence": evidence(genes["p_value"]), "q_evidence": evidence(genes["q_value"])}
    else:
        columns["s_value"] = genes["s_value"]
    if "p_value" in own:
        own["evidence"] = evidence(own.pop("p_value"))
    studies = {
        study: {name: table.loc[study] for name, table in own.items()}
        | {"model": genes[f"diff_{study}"], "modelMargin": Z95 * genes[f"diff_sd_{study}"]}
        for study in fit.studies["study"]
    }
    labels = gene_labels(fit)
    return {
        "gene": list(genes["gene"]),
        "label": _by_row(labels.where(labels != genes["gene"], "")),
        "annotations": [[name, list(genes[name])] for name in fit.annotation_columns],
        "groups": [group._asdict() for group in groups],
        "group": index.tolist(),
        "columns": _packed(columns),
        "zeroVariance": _by_row(genes["no_spread"]),
        "carriedBy": _by_row(genes["carried_by"]) if has_forecast(fit) else {},
        "studies": [{"name": name, "columns": _packed(values)} for name, values in studies.items()],
        "leftOut": list(fit.left_out["gene"]),
        "classes": verdict.class_names(fit.studies),
        "sets": _called_sets(fit),
    }


def _called_sets(fit: Results) -> list[list[dict[str, Any]]]:
    """The called gene sets, grouped by heading. A heading's own set comes first."""
    if fit.gene_sets is None or fit.set_members is None:
        return []
    row_of = {gene: row for row, gene in enumerate(fit.genes["gene"].tolist())}
    groups: dict[str, list[dict[str, Any]]] = {}
    for one in fit.gene_sets[fit.gene_sets["called"]].to_dict("records"):
        shown = {"name": one["gene_set"], "z": round(one["z"], 2), "q": one["q_value"], "replicable": one["replicable"]}
        rows = [row_of[gene] for gene in fit.set_members[one["gene_set"]]]
        groups.setdefault(one["heading"], []).append(shown | {"leading": one["leading_genes"], "rows": rows})
    return list(groups.values())


def _by_row(texts: pd.Series) -> dict[int, str]:
    return {row: text for row, text in enumerate(texts.tolist()) if text}


def _packed(columns: dict[str, pd.Series]) -> dict[str, str]:
    """The three high bytes of each 32-bit float. That keeps nearly five digits in four letters, and formats nothing."""

    def packed(values: pd.Series) -> str:
        rounded = (values.to_numpy(np.float32).view(np.uint32) + np.uint32(0x80)).astype(">u4")
        return base64.b64encode(rounded.view(np.uint8).reshape(-1, 4)[:, :3].tobytes()).decode()

    return {name: packed(values) for name, values in columns.items()}

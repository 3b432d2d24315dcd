"""What the comparison of kinds of study found, in words."""

import numpy as np

from crossde.errors import counted
from crossde.genes.results import Results
from crossde.models.frequentist.genes.meta_regression import LEAST_DEGREES, SHUFFLES

GROUP = "subgroups"
_MOST_GROUPS = 6


def findings(fit: Results) -> list[str]:
    if fit.by_group is None:
        return []
    return [" ".join(filter(None, [_test(fit), _explained(fit)])), *_lists(fit)]


def is_number(fit: Results) -> bool:
    return bool(fit.groups[GROUP].attrs["is_number"])


def column(fit: Results) -> str:
    return str(fit.groups[GROUP].attrs["column"])


def _test(fit: Results) -> str:
    compares, name, tested = fit.groups[GROUP].attrs["compares"], column(fit), int(fit.genes["p_by"].notna().sum())
    if compares == "nothing":
        needed = (2 if is_number(fit) else fit.groups[GROUP].sizes["group"]) + LEAST_DEGREES
        return (
            f"There are too few studies to test whether the effects depend on {name}: that needs {needed} independent "
            "ones. So p_by is blank, and differs_by says nothing."
        )
    if not tested:
        return f"No gene was measured in enough studies to test whether its effect depends on {name}."
    counts = f"{fit.genes['differs_by'].sum():,} of {counted(tested, 'tested gene')}"
    if fit.gene_sets is not None:
        counts += f" and {fit.gene_sets['differs_by'].sum():,} of {counted(len(fit.gene_sets), 'gene set')}"
    counts += f", at a false discovery rate of {100 * fit.settings.alpha:g}%"
    if compares == "studies":
        return (
            f"The effect differs between the groups of {name} for {counts}. Each group is one study, so this says that "
            "these studies differ, and not that their kinds do."
        )
    doubt = " The studies are too few to check that by shuffling the column, so it rests on normal errors."
    return f"The effect depends on {name} for {counts}." + doubt * (compares == "few kinds")


def _explained(fit: Results) -> str:
    facts = fit.groups[GROUP].attrs
    if facts["compares"] in ("nothing", "studies"):
        return ""
    if np.isnan(facts["explained"]):
        return "Over all genes, the studies vary no more than their errors explain."
    p = facts["explained_p"]
    chance = "more than chance gives" if p <= 0.05 else "no more than chance could give"
    if facts["compares"] == "few kinds" and p > 0.05:
        chance = "which so few studies cannot tell from chance"
    is_diffuse = p <= 0.05 and not fit.genes["differs_by"].any()
    level = f"p < {1 / SHUFFLES:g}" if p < 1 / SHUFFLES else f"p = {p:.2g}"
    return (
        f"Over all genes, {column(fit)} explains {facts['explained']:.0%} of the variation between studies, {chance} "
        f"({level}, by shuffling it among the studies)."
        + " That is spread over many genes, and no single one stands out."
        * bool(is_diffuse)
    )


def _lists(fit: Results) -> list[str]:
    assert fit.by_group is not None
    if is_number(fit):
        return [
            f"by_group has each gene's slope for one unit of {column(fit)}. An effect that rises and falls again can "
            "depend on it and yet have no slope."
        ]
    called = fit.by_group.groupby("group")["called"].sum().sort_values(ascending=False, kind="stable")
    shown = ", ".join(f"{count:,} in {name}" for name, count in called.head(_MOST_GROUPS).items())
    rest = f", and {called.iloc[_MOST_GROUPS:].sum():,} in the other {counted(len(called) - _MOST_GROUPS, 'group')}"
    return [
        f"Each group has its own list in by_group. The called genes are {shown}{rest * (len(called) > _MOST_GROUPS)}."
    ]

"""What a fit found and whether to trust it, in words. The terminal, the notebook and the report share them."""

import numpy as np
import pandas as pd
from scipy import special

from crossde.errors import counted, some
from crossde.genes import gene_sets, model_check, subgroup_words
from crossde.genes.columns import lacking
from crossde.genes.lists import S_VALUE_LIMIT, directions
from crossde.genes.results import Results, has_calls, has_forecast, posterior_of
from crossde.output.notices import Notice, condensed
from crossde.studies.alignment import result_tables
from crossde.studies.audit.standing import RUNS_AGAINST

_SHUFFLE_TEST_LEVEL = 0.05
_LEAST_TYPICAL_FOLLOWING = 0.55  # below it, there is no agreement to stand apart from
_MOST_NAMES = 5
_STATISTICS = {"t": "t statistics", "log_variance": "variances"}


def contrast(studies: pd.DataFrame) -> str:
    case, control = class_names(studies)
    return f"{case} against {control}: a positive effect means higher in {case}."


def class_names(studies: pd.DataFrame) -> tuple[str, str]:
    case, control = (studies[role][~studies[role].str.casefold().duplicated()] for role in ("case", "control"))
    return _joined(list(case)), _joined(list(control))


def _joined(labels: list[str]) -> str:
    return " / ".join(labels if len(labels) <= 2 * _MOST_NAMES else [*labels[:2], f"{len(labels) - 2} other labels"])


def rate(fit: Results) -> str:
    return f"{100 * fit.called_at:.3g}%"


def least(fit: Results) -> str:
    """The least change that counts, if one was set."""
    size, fold = fit.settings.min_effect, fit.settings.min_fold_change
    limits = [f"{size:g} sd"] * (size > 0) + [f"{fold:g}-fold"] * (fold > 1)
    return f" by more than {' and '.join(limits)}" if limits else ""


def general(fit: Results) -> str:
    """What ``prob_general`` is the chance of, with the mean over studies as its subject."""
    fold = fit.settings.min_fold_change
    return "goes this way" + f" by more than {fold:g}-fold" * (fold > 1)


def calls(fit: Results) -> str:
    direction, margin = directions(fit.genes), least(fit)
    rule = f"called at a false discovery rate of {rate(fit)}" if has_calls(fit) else f"at s-value < {S_VALUE_LIMIT}"
    return (
        f"Of {len(fit.genes):,} genes, {(direction > 0).sum():,} go up and {(direction < 0).sum():,} go down{margin} "
        f"in {class_names(fit.studies)[0]}, {rule}."
    )


def replicable(fit: Results) -> str:
    """What follows the sentence of ``calls``: the replicable genes, and any clusters that were allowed for."""
    return " ".join([_second_list(fit), *_clusters(fit)]) if has_forecast(fit) else ""


def _second_list(fit: Results) -> str:
    if not (called := fit.genes["called"]).any():
        return _nearest_miss(fit)
    if not (held := fit.genes["replicable"]).any():
        return f"None of these {called.sum():,} can be said to hold in further studies, so none is replicable."
    return (
        f"Of these {called.sum():,}, {held.sum():,} should hold in further studies of this kind and are marked "
        f"replicable; one such study should show the same direction for {fit.genes['prob_replicate'][held].mean():.0%} "
        "of them."
    )


def _nearest_miss(fit: Results) -> str:
    best = fit.genes.loc[fit.genes["p_value"].idxmin()]
    if best["q_value"] <= fit.called_at:
        return "Some genes pass the test, but the model is not sure of their direction."
    return (
        f"The best gene, {best['gene']}, has a q-value of {best['q_value']:.2g}: a list that held it would be expected "
        f"to be {best['q_value']:.0%} wrong."
    )


def independent_studies(fit: Results) -> int:
    return fit.studies["cluster" if "cluster" in fit.studies else "study"].nunique()


def _clusters(fit: Results) -> list[str]:
    if "cluster" not in fit.studies:
        return []
    if (count := independent_studies(fit)) == 1:
        return [
            f"All {len(fit.studies)} studies share samples, donors or a baseline, which was allowed for. They count as "
            "one study, so their agreement cannot show that a gene holds elsewhere: none can be replicable, and the "
            "forecast gives even odds that an effect is theirs alone."
        ]
    shared = fit.studies["cluster"][fit.studies["cluster"].duplicated(keep=False)]
    return [
        f"Of the {len(fit.studies)} studies, {len(shared)} share samples, donors or a baseline, in "
        f"{counted(shared.nunique(), 'cluster')}: {some(shared.unique(), 3)}. That was allowed for, so the evidence is "
        f"that of {count} independent studies."
    ]


def study_dependence(fit: Results) -> list[str]:
    """A warning if most of the called genes are not replicable, which names the studies that stand apart."""
    if independent_studies(fit) == 1:
        return []
    if not has_forecast(fit) or 2 * fit.genes["replicable"].sum() >= fit.genes["called"].sum():
        return []
    if (fold := fit.settings.min_fold_change) > 1:
        return [f"For most of the called genes, the mean change over studies of this kind may be below {fold:g}-fold."]
    found = "Most of the called genes depend on the study, or rest on too little agreement between studies to tell."
    follows = fit.studies.set_index("study")["follows_others"].astype(float).dropna()
    if min(len(follows), independent_studies(fit)) < 3:
        return [f"{found} Two studies show little of how effects vary, and a third may settle many of them."]
    # A study stands apart if it is nearer to tossing a coin than to the typical study.
    apart = follows[follows < (0.5 + follows.median()) / 2].sort_values()
    measure = "For the genes that the other studies find, a study typically shows the same direction in"
    found = f"{found} {measure} {follows.median():.0%}, where chance gives 50%."
    if apart.empty or follows.median() < _LEAST_TYPICAL_FOLLOWING:
        return [f"{found} No one study stands apart from the rest."]
    names = ", ".join(f"{name} ({share:.0%})" for name, share in apart.head(_MOST_NAMES).items())
    others = f" and {len(apart) - _MOST_NAMES} more" if len(apart) > _MOST_NAMES else ""
    return [f"{found} What stands apart is {names}{others}."]


def misfit(fit: Results) -> list[str]:
    """A warning if new genes from the model differ much from the real ones. A fit that failed says nothing of that."""
    if not fit.converged or (check := fit.groups.get(model_check.GROUP)) is None:
        return []
    places = [
        f"the {_STATISTICS.get(str(name), name)} of {_of_studies(sizes[sizes > 1], len(sizes))}"
        for name, sizes in model_check.misfit_of_studies(check).items()
        if (sizes > 1).any()
    ]
    if pairs := model_check.misfit_pairs(check):
        others = f" and of {counted(len(pairs) - 1, 'other pair')}" * (len(pairs) > 1)
        places.append(f"the correlation of {' with '.join(pairs[0])}{others}")
    if model_check.misfits_signs(check):
        places.append("how many studies share a gene's sign")
    if not places:
        return []
    lists = " The called and replicable genes do not rest on it: it can only take a gene off those lists."
    return [
        f"The model misfits {'; '.join(places)}. So take its own columns, such as effect and s_value, as rough."
        + lists * has_forecast(fit)
    ]


def _of_studies(misfits: pd.Series, studies: int) -> str:
    if len(misfits) == studies:
        return "every study"
    if len(misfits) <= 2:
        return " and ".join(misfits.index)
    return f"{len(misfits)} studies, most of all {misfits.idxmax()}"


def findings(fit: Results) -> list[str]:
    return [f"{calls(fit)} {replicable(fit)}".strip(), *study_dependence(fit), *misfit(fit)]


def in_full(fit: Results) -> str:
    return " ".join([convergence(fit), *findings(fit), *subgroup_words.findings(fit)])


def lacking_columns(fit: Results) -> str | None:
    """What a run from an earlier version lacks, and how to get it."""
    if not (absent := lacking(fit.genes)):
        return None
    text = f"This run was stored by an earlier version, so it has no columns {', '.join(absent)} until it is resumed."
    if not has_forecast(fit):
        flaw = "its largest log fold changes are too small" if has_calls(fit) else "its s-values call too many genes"
        text += f" It has no by_study table either, and on real data {flaw}."
    return f"{text} Add --resume to its command, or resume=True in Python; a finished run is not sampled again."


def has_samples(fit: Results) -> bool:
    """Whether any study is more than a table of results."""
    return len(result_tables(fit.studies)) < len(fit.studies)


def promise(fit: Results) -> str:
    unchanged = "changed by less" if least(fit) else "unchanged"
    proviso = "even though genes move together" if has_samples(fit) else "if the tables' p-values are right"
    return (
        f"On average over repeats of these studies, at most {rate(fit)} of the called genes are wrong ({unchanged}, "
        f"or changed the other way), {proviso}; that is no promise about this one list or any "
        "one gene, nor against a batch that goes with the classes."
    )


def doubts(fit: Results) -> list[str]:
    """Why the promise may not cover this fit."""
    found = [lack] if (lack := lacking_columns(fit)) else []
    if fit.called_at > fit.settings.alpha:
        found.append(
            f"The studies are too small for a false discovery rate of {100 * fit.settings.alpha:g}%: 1 in "
            f"{1 / fit.called_at:.0f} random labellings of their samples is the true one, or its mirror image. The "
            f"genes are therefore called at {rate(fit)}, the least that this design can reach. One more study, or "
            "more samples, would lower it."
        )
    if tables := result_tables(fit.studies):
        found.append(
            f"The false discovery rate is only as good as the p-values of the tables {some(tables, 12)}, which cannot "
            "be checked by shuffling labels."
        )
    return found + gene_sets.doubts(fit)


def chance(fit: Results) -> list[str]:
    """What shuffling the labels showed, if that was asked for."""
    if not fit.permuted_calls:
        return []
    counts, own = np.array(fit.permuted_calls), posterior_of(fit).own_list(fit)
    listed = int((directions(fit.genes) != 0 if own is None else own).sum())
    outcome = "any call" if own is None else f"any gene an s-value below {fit.settings.alpha:g} in the model"
    found = (
        f"With the labels shuffled {counted(len(counts), 'time')}, {np.count_nonzero(counts):,} gave {outcome}. The "
        f"median was {np.median(counts):,.0f} and the most was {counts.max():,}, against {listed:,} with the true "
        "labels."
    )
    if not is_overconfident(fit):
        return [f"{found} Chance alone does not explain the calls." if listed > counts.max() else found]
    if own is not None:
        return [
            f"{found} Only {rate(fit)} of shuffles should, so the model's own s-values are too optimistic for these "
            "data. Take the called or replicable genes, whose error rates do not rest on it."
        ]
    return [
        f"{found} Only {rate(fit)} of shuffles should give a call, so the error rate is too optimistic for these "
        "data. Trust the top of the ranking more than the count, and lower --alpha."
    ]


def is_overconfident(fit: Results) -> bool:
    """Whether more shuffles gave a call than the false discovery rate allows, by a one-sided binomial test."""
    with_calls = np.count_nonzero(fit.permuted_calls)
    return bool(special.bdtrc(with_calls - 1, len(fit.permuted_calls), fit.called_at) < _SHUFFLE_TEST_LEVEL)


def convergence(fit: Results) -> str:
    return posterior_of(fit).convergence(fit)


def contrary_studies(fit: Results) -> list[str]:
    """The audit's warnings of swapped labels. The posterior of r takes genes as independent, so it is too sure.

    Earlier releases stored no kinds, so any warning of their runs may be one.
    """
    warnings = fit.audit.warnings if fit.audit else ()
    contrary = [one for one in warnings if not isinstance(one, Notice) or one.kind == RUNS_AGAINST]
    return condensed(contrary, list(fit.studies["study"]))


def audit_warnings(fit: Results) -> list[str]:
    return condensed(fit.audit.warnings, list(fit.studies["study"])) if fit.audit else []

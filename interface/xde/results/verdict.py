"""What a fit found and whether to trust it, in words. The terminal, the notebook and the report share them."""

import numpy as np
import pandas as pd
from scipy import special

from crossde.errors import counted, some
from crossde.inference.diagnostics import MAX_R_HAT, MIN_ESS
from crossde.inference.xde.convergence import MAX_GENE_R_HAT
from crossde.inference.xde.quick.approximation import LEAST_GENES
from crossde.output.notices import condensed
from crossde.studies.agreement import RUNS_AGAINST
from crossde.studies.alignment import result_tables
from crossde.xde.results import gene_sets
from crossde.xde.results.data import Results, factors_of, has_calls, has_forecast, rows_of
from crossde.xde.settings import kernel_config

NO_CALLS = (
    "This run was stored by an earlier version, so it has no columns called, replicable, q_value or log_fold_change "
    "until it is resumed: add --resume to its command, or resume=True in Python. On real data its s-values call too "
    "many genes."
)
S_VALUE_LIMIT = 0.05  # for such a run
_SHUFFLE_TEST_LEVEL = 0.05
LARGE_XI = 0.5
_LEAST_TYPICAL_FOLLOWING = 0.55  # below it, there is no agreement to stand apart from
_MOST_NAMES = 5


def contrast(studies: pd.DataFrame) -> str:
    case, control = class_names(studies)
    return f"{case} against {control}: a positive effect means higher in {case}."


def class_names(studies: pd.DataFrame) -> tuple[str, str]:
    case, control = (studies[role][~studies[role].str.casefold().duplicated()] for role in ("case", "control"))
    return _joined(list(case)), _joined(list(control))


def _joined(labels: list[str]) -> str:
    return " / ".join(labels if len(labels) <= 2 * _MOST_NAMES else [*labels[:2], f"{len(labels) - 2} other labels"])


def directions(genes: pd.DataFrame) -> pd.Series:
    """1 for a gene called up, −1 for one called down, and 0 for the rest."""
    listed = genes["called"] if "called" in genes else genes["s_value"] < S_VALUE_LIMIT
    return listed * np.sign(genes["prob_up"] - genes["prob_down"]).astype(int)


def rate(fit: Results) -> str:
    return f"{100 * fit.called_at:.3g}%"


def calls(fit: Results) -> str:
    direction, size = directions(fit.genes), fit.settings.min_effect
    margin = f" by more than {size:g} sd" if size else ""
    rule = f"called at a false discovery rate of {rate(fit)}" if has_calls(fit) else f"at s-value < {S_VALUE_LIMIT}"
    return (
        f"Of {len(fit.genes):,} genes, {(direction > 0).sum():,} go up and {(direction < 0).sum():,} go down{margin} "
        f"in {class_names(fit.studies)[0]}, {rule}."
    )


def replicable(fit: Results) -> str:
    """The sentence on the replicable genes, which follows that of ``calls``."""
    if not has_forecast(fit):
        return ""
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


def study_dependence(fit: Results) -> list[str]:
    """A warning if most of the called genes are not replicable, which names the studies that stand apart."""
    if not has_forecast(fit) or 2 * fit.genes["replicable"].sum() >= fit.genes["called"].sum():
        return []
    found = "Most of the called genes depend on the study, or rest on too little agreement between studies to tell."
    follows = fit.studies.set_index("study")["follows_others"].astype(float).dropna()
    if len(follows) < 3:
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


def findings(fit: Results) -> list[str]:
    return [f"{calls(fit)} {replicable(fit)}".strip(), *study_dependence(fit)]


def in_full(fit: Results) -> str:
    return " ".join([convergence(fit), *findings(fit)])


def lacking_columns(fit: Results) -> str | None:
    """What a run from an earlier version lacks, and how to get it."""
    if not has_calls(fit):
        return NO_CALLS
    if has_forecast(fit):
        return None
    return (
        "This run was stored by an earlier version, so it has no by_study table, nor the columns replicable, "
        "prob_replicate, new_study_lower, new_study_upper, i2 and carried_by, and its largest log fold changes are "
        "too small. Add --resume to its command, or resume=True in Python; a finished run is not sampled again."
    )


def promise(fit: Results) -> str:
    unchanged = "changed by less" if fit.settings.min_effect else "unchanged"
    return (
        f"On average over repeats of these studies, at most {rate(fit)} of the called genes are wrong ({unchanged}, "
        "or changed the other way), even though genes move together; that is no promise about this one list or any "
        "one gene, nor against a batch that goes with the classes."
    )


def doubts(fit: Results) -> list[str]:
    """Why the promise may not cover this fit."""
    if not has_calls(fit):
        return [NO_CALLS]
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
    counts, called = np.array(fit.permuted_calls), int((directions(fit.genes) != 0).sum())
    found = (
        f"With the labels shuffled {counted(len(counts), 'time')}, {np.count_nonzero(counts):,} gave any call. The "
        f"median was {np.median(counts):,.0f} and the most was {counts.max():,}, against {called:,} with the true "
        "labels."
    )
    if not is_overconfident(fit):
        return [f"{found} Chance alone does not explain the calls." if called > counts.max() else found]
    return [
        f"{found} Only {rate(fit)} of shuffles should give a call, so the error rate is too optimistic for these "
        "data. Trust the top of the ranking more than the count, and lower --alpha."
    ]


def is_overconfident(fit: Results) -> bool:
    """Whether more shuffles gave a call than the false discovery rate allows, by a one-sided binomial test."""
    with_calls = np.count_nonzero(fit.permuted_calls)
    return bool(special.bdtrc(with_calls - 1, len(fit.permuted_calls), fit.called_at) < _SHUFFLE_TEST_LEVEL)


def convergence(fit: Results) -> str:
    if fit.settings.quick:
        return _quick_verdict(fit)
    table, chains = fit.hyperparameters, fit.settings.chains
    length = f"{counted(chains, 'chain')} of {counted(fit.draws, 'draw')}"
    if fit.converged:
        judged = table[table["status"] == "converged"]
        if judged.empty:
            return f"Converged: {length}."
        ess = judged[["ess_bulk", "ess_tail"]].min(axis=None)
        return f"Converged: {length}, with R-hat at most {judged['r_hat'].max():.3f} and ESS at least {ess:,.0f}."

    sentences = [f"NOT CONVERGED after {length}: do not rely on these results yet."]
    if chains == 1:
        return f"{sentences[0]} One chain has no other to be compared with. Fit again with two or more (--chains 4)."
    unconverged = table[table["status"] == "lagging"].sort_values("ess_bulk", na_position="first")
    if len(unconverged):
        worst = ", ".join(_shortfall(row) for _, row in unconverged.head(5).iterrows())
        others = f" and {len(unconverged) - 5} more" if len(unconverged) > 5 else ""
        sentences.append(f"Short of R-hat <= {MAX_R_HAT} and ESS >= {MIN_ESS}: {worst}{others}.")
    if unsettled := int((~(fit.genes["r_hat"] <= MAX_GENE_R_HAT)).sum()):
        sentences.append(
            f"The chains disagree on the effect of {counted(unsettled, 'gene')} (R-hat > {MAX_GENE_R_HAT})."
        )
    sentences.append(
        f"Sample more: add --resume --draws {max(2 * fit.draws, 1000)} to the command, or raise draws in Python."
    )
    if fit.settings.moves == "documented":
        sentences.append("The fast moves (--moves fast) reach the same posterior much sooner.")
    return " ".join(sentences)


def _quick_verdict(fit: Results) -> str:
    if fit.converged:
        return (
            "This quick fit is an approximation: the hyperparameters are at their posterior mode, which was found, and "
            f"no chains were run. {structure(fit) or 'Leave out --quick for the full posterior.'}"
        )
    cause = f"it needs {LEAST_GENES} genes" if len(fit.genes) < LEAST_GENES else "the posterior mode was not found"
    failure = f"This quick approximation CANNOT BE RELIED ON, since {cause}: run the full fit, without --quick."
    if not structure(fit):
        return failure
    return (
        f"{failure} That is slow with so many studies, so first check the audit for any to leave out. {structure(fit)}"
    )


def structure(fit: Results) -> str:
    """What a quick fit of many studies assumed of their correlations. Nothing for any other fit."""
    if (of_effects := factors_of(fit, "r")) is None:
        return ""
    of_levels = f" and {number} for the expression levels (rho)" if (number := factors_of(fit, "rho")) else ""
    given = [name for name in ("nu_r", "nu_rho") if getattr(kernel_config(fit.settings).priors, name) is not None]
    return (
        f"Since there are {len(fit.studies)} studies, the correlations between them were taken to come from "
        f"{counted(of_effects, 'factor')} for the effects (r){of_levels}, and not learnt pair by pair."
        + f" So {' and '.join(given)} had no effect."
        * bool(given)
    )


def _shortfall(row: pd.Series) -> str:
    if np.isnan(row["r_hat"]):
        return f"{row['parameter']} (too few different draws)"
    return f"{row['parameter']} (R-hat {row['r_hat']:.3f}, ESS {min(row['ess_bulk'], row['ess_tail']):,.0f})"


def contrary_studies(fit: Results) -> list[str]:
    """The audit's warnings of swapped labels. The posterior of r takes genes as independent, so it is too sure."""
    return [warning for warning in audit_warnings(fit) if f" {RUNS_AGAINST} " in warning]


def audit_warnings(fit: Results) -> list[str]:
    return condensed(fit.audit.warnings, list(fit.studies["study"])) if fit.audit else []


def large_xi(fit: Results) -> str | None:
    xi = rows_of(fit, "xi")["mean"].mean()
    if xi < LARGE_XI or not directions(fit.genes).any():
        return None
    return (
        f"The model finds some difference, most often a tiny one, in {xi:.0%} of the genes. So prob_de is high for "
        "nearly all of them and does not pick out genes. Take the genes that are called or replicable. To ask for "
        "differences of a useful size, set --min-effect."
    )

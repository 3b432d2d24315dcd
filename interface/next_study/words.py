"""What to say of a plan, and of a study that was done."""

from crossde.errors import counted, some
from crossde.models.frequentist.genes.set_test import ASSUMED_CORRELATION
from crossde.next_study.findings import Findings, StudyPlan
from crossde.next_study.planning import LARGEST_CLASS
from crossde.studies.study import AnyStudy, Study

RULE = "A study confirms a gene if it shows the gene's direction at p < 0.05, two-sided."
SETS_OF_TABLE = (
    f"A table does not show how genes move together, so any two of a gene set were assumed to correlate at "
    f"{ASSUMED_CORRELATION}."
)
SETS_OF_PANEL = "The gene sets were not judged, since the study has too few other genes to compare a set with."
_OUTCOMES = {"fewer": "fewer than forecast", "more": "more than forecast", "as forecast": "as forecast"}


def of_plan(plan: StudyPlan) -> list[str]:
    row, genes, wanted = plan.planned, plan.genes, f"{100 * plan.wanted:g}%"
    if len(genes) == 1:
        found = [f"A study of {plan.design} has a chance of {row['expected']:.0%} to confirm {plan.what}. {RULE}"]
    else:
        found = [
            f"A study of {plan.design} should confirm about {row['expected']:,.0f} of {plan.what} "
            f"({row['expected'] / len(genes):.0%}), and from {row['lower']:,.0f} to {row['upper']:,.0f} in 80% of such "
            f"studies. {RULE}",
            f"To expect {wanted} of the list, you need {plan.needed}."
            if plan.needed
            else f"No size confirms {wanted} of the list on average: even {LARGEST_CLASS:,} in a class give "
            f"{genes['best_power'].mean():.0%}.",
        ]
    usual = f"{row['usual']:.0%}" if len(genes) == 1 else f"{row['usual']:,.0f}"
    found[0] += f" The usual power calculation gives {usual}, since it takes each effect as the same everywhere."
    never = genes[genes["cases_needed"].isna()]
    why = "because the next study may differ from these, or the gene may not differ in general"
    if len(genes) == 1:
        needed = f"A chance of {wanted} needs {plan.needed}."
        return [*found, needed if plan.needed else f"No size gives it a chance of {wanted}, {why}."]
    sure = (genes["power"] >= plan.wanted).sum()
    found.append(
        f"With {plan.design}, the chance is {wanted} or more for {counted(sure, 'gene')}."
        if sure
        else f"With {plan.design}, no gene has a chance of {wanted}; the best has {genes['power'].max():.0%}."
    )
    if len(never):
        names = some(never.get("symbol", never["gene"]), 3)
        found[-1] += f" Even {LARGEST_CLASS:,} in a class never reach that for {len(never):,}, {why}: {names}."
    return found


def of_study(study: AnyStudy) -> str:
    if isinstance(study, Study):
        cases = int(study.is_case.sum())
        pairs = "" if study.pair is None else ", in pairs"
        return f"with {cases:,} {study.case!r} against {len(study.is_case) - cases:,} {study.control!r} samples{pairs}"
    return "a table of results" + (f" of {study.cases:,} cases and {study.controls:,} controls" if study.cases else "")


def of_confirmation(found: Findings) -> list[str]:
    said = [f"The new study is {found.study!r}, {found._described}. {RULE} The other direction contradicts it."]
    for row in found.lists.itertuples():
        if not row.measured:
            said.append(f"It measured none of the {row.list} genes." if row.genes else f"No gene was {row.list}.")
            continue
        among = "It measured all" if row.measured == row.genes else f"It measured {row.measured:,} of the"
        said.append(
            f"{among} {counted(row.genes, f'{row.list} gene')}. It confirms {row.confirmed:,} "
            f"({row.confirmed / row.measured:.0%}), and contradicts {row.contradicted:,}. That is "
            f"{_OUTCOMES[row.outcome]}: a study of its size should confirm about {row.expected:,.0f}, and from "
            f"{row.lower:,} to {row.upper:,} in 80% of studies."
        )
    if found.gene_sets is not None:
        called = found.gene_sets[found.gene_sets["called"]]
        lacking = f" It lacks the genes to judge {called['z'].isna().sum():,}." if called["z"].hasnans else ""
        said.append(
            f"Of the {counted(len(called), 'called gene set')}, it confirms {called['confirmed'].sum():,} and "
            f"contradicts {called['contradicted'].sum():,}.{lacking}"
            if len(called)
            else "No gene set was called."
        )
    return said

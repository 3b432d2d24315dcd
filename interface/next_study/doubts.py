"""What would spoil a comparison with a run: a study that is not new, has its classes swapped, or is badly scaled."""

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.genes.results import Results, observed_differences
from crossde.models.evidence import Evidence
from crossde.studies.audit.same_results import noise_beyond_chance
from crossde.studies.audit.same_samples import distinctive
from crossde.studies.study import AnyStudy, Study, gene_ids

_SAME_ESTIMATES = 0.999  # their correlation
_TYPICAL_QUANTILE = 2.0  # of the stored margins; it makes them standard errors well enough to pick out weak genes
_SWAPPED_Z, _SWAPPED_SHARE = 1.645, 0.6  # beyond chance, and more than an unrelated study shows
_LARGEST_PANEL = 1000
_LARGEST_LEAN = 0.1  # of the median log fold change of a panel's genes
_NO_CHECK = "Whatever it confirms is then no independent check."


def already_fitted(fit: Results, study: AnyStudy, own: Evidence) -> list[str]:
    """Refuses a study that the run has under any name, and warns of one that seems to share samples with the run."""
    stored = observed_differences(fit)
    names, estimates = stored.get_index("study"), stored["difference"].values
    alike = pd.DataFrame(estimates.T).corrwith(pd.Series(own.estimate)).abs()
    common = np.sum(~np.isnan(estimates + own.estimate), axis=1)
    if len(same := names[(alike > _SAME_ESTIMATES) & (common >= 20)]):
        raise InputError(
            f"Study {study.name!r} is already in the run, as {same[0]!r}: its estimates are the same. It helped to "
            "choose the genes, so it cannot confirm them. Give another study, or fit again without this one."
        )
    shared: dict[str, list[str]] = {}
    if isinstance(study, Study) and fit.audit is not None and fit.audit.samples is not None:
        samples = fit.audit.samples[fit.audit.samples["sample"].isin(distinctive(study.is_case.index))]
        shared = {str(name): list(ids) for name, ids in samples.groupby("study")["sample"]}
    found = [
        f"Study {study.name!r} has {counted(len(ids), 'sample')} with the ids of samples that are already in the run, "
        f"in {name!r}: {some(ids, 3)}. If they are the same, leave them out. {_NO_CHECK}"
        for name, ids in shared.items()
    ]
    noise = noise_beyond_chance(own.z, _TYPICAL_QUANTILE * estimates / stored["margin"].values.clip(1e-300))
    for name, r in zip(names, noise, strict=True):
        if r and name not in shared:
            found.append(
                f"Study {study.name!r} seems to be already in the run, as {name!r}: even the genes with little or no "
                f"sign of a difference correlate at {r:+.2f}, as when one experiment is analysed twice. {_NO_CHECK}"
            )
    if not found and study.name in names:
        found.append(
            f"The run already has a study named {study.name!r}, though with other values. If this is a part or another "
            f"analysis of it, give another study. {_NO_CHECK}"
        )
    return found


def is_panel(fit: Results, study: AnyStudy) -> bool:
    """Whether the study measured a few chosen genes, as by qPCR or NanoString."""
    return len(gene_ids(study)) < min(_LARGEST_PANEL, len(fit.genes) / 2)


def scaled_by_own_genes(fit: Results, study: AnyStudy, is_measured: pd.Series) -> list[str]:
    """Counts are scaled as if most genes did not change, and a panel's genes were chosen because they do."""
    change = fit.genes.get("log_fold_change", fit.genes["effect"])
    lean = change[is_measured].median()
    if study._history.depths is None or not is_panel(fit, study) or abs(lean) <= _LARGEST_LEAN:
        return []
    return [
        f"The counts of {study.name!r} were scaled as if most of its {counted(len(gene_ids(study)), 'gene')} did not "
        f"change, but in the run most of them go {'up' if lean > 0 else 'down'}. That hides real changes and invents "
        "opposite ones. Scale each sample by its reference genes, as nSolver does, and read that with --transform log2."
    ]


def swapped(fit: Results, study: AnyStudy, along: np.ndarray, correlation: float) -> list[str]:
    """``along`` has the study's z-scores of the called genes, each turned to its call; ``correlation`` is theirs."""
    if isinstance(study, Study):
        fix = f"name {study.control!r} as --case"
    elif study._history.transform == "flipped":
        fix = "correct --flip, --case or --control, by which the table was reversed"
    else:
        fix = f"reverse the table with --flip {study.name}"
    cases, controls = (set(fit.studies[role].str.casefold()) for role in ("case", "control"))
    genes = max(len(along), 1)
    opposite, by_chance = np.sum(along < 0) / genes, np.sqrt(correlation + (1 - correlation) / genes)
    if opposite > _SWAPPED_SHARE and along.mean() < -_SWAPPED_Z * by_chance:
        cycles = " Ct and ΔCt values of qPCR also do that, since they fall as a gene rises: give −ΔCt."
        return [
            f"The labels of {study.name!r} seem to be swapped: {opposite:.0%} of the called genes go the opposite way "
            f"in it. If they are, {fix}.{cycles * is_panel(fit, study)}"
        ]
    if isinstance(study, Study) and study.case.casefold() in controls - cases:
        return [f"The labels seem to be swapped: {study.case!r} are the run's controls, but the cases here. So {fix}."]
    return []

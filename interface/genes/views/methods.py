"""What was done to the studies before the fit, for the report's Methods. Only what a run recorded is said."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import PurePath

from crossde.genes.results import Results
from crossde.models.frequentist.genes.pooled_test import FEWEST_RANKED_DEGREES, SMALLEST_RANKED_CLASS
from crossde.models.frequentist.genes.voom import LEAST_READS
from crossde.output.notices import Notice, as_notice, listed
from crossde.readers.scale import COUNT_TRANSFORMS, Transform
from crossde.studies import result_tables
from crossde.studies.design.terms import has_pairs

_TRANSFORMS_OF_COUNTS = {str(Transform(kind)) for kind in COUNT_TRANSFORMS}


def preparation(fit: Results) -> list[str]:
    """The steps, in sentences that name the studies that they applied to."""
    studies_of: dict[str, dict[str, None]] = {}
    of_notices = [(notice.study, _step(notice)) for notice in map(as_notice, fit.notices)]
    for study, step in (*of_notices, *_scaling(fit)):
        if study and step:
            studies_of.setdefault(step, {})[study] = None
    count = len(fit.studies)
    return [
        f"In {'every study' if len(names) == count else listed(list(names), count)}, {'; '.join(steps)}."
        for names, steps in groupby(studies_of, studies_of.__getitem__)
    ]


def may_have_ranks(fit: Results) -> bool:
    """Whether any study had enough samples, or pairs, for the pooled test to rank them."""
    designs = fit.studies.get("design", [""] * len(fit.studies))
    return any(
        size > FEWEST_RANKED_DEGREES if has_pairs(design) else size >= SMALLEST_RANKED_CLASS
        for design, size in zip(designs, fit.studies[["cases", "controls"]].min(axis=1).fillna(0), strict=True)
        if design != "table of results"
    )


def _step(notice: Notice) -> str | None:
    match notice.kind, notice.values:
        case "where", [column, *values]:
            return f"only the data whose {column} is {' or '.join(values)} were used"
        case "repeats", [are_counts, column, *_]:
            merged = "summing their counts" if are_counts == "True" else "averaging their log values"
            return f"samples of one {column} and class were merged by {merged}"
        case "other labels", _:
            return "samples of other classes were left out"
        case "marked" | "decoys", _:
            return "decoys and contaminants were left out"
        case "controls", _:
            return "rows marked as controls were left out"
        case "no genes", [reason, *_]:
            return f"rows {reason} were left out"
        case "ignored rows", ["True", *_]:
            return "rows that were named to be ignored were left out"
        case "unexpressed", _:
            return "genes that were 0 in every sample were left out"
        case "untested" | "status" | "infinite" | "zeros", _:
            return "rows without a finite effect and its test were left out"
        case result_tables.NO_SIZES, [has_degrees, *_]:
            source = "inferred from the degrees of freedom" if has_degrees == "True" else "assumed"
            return f"the number of samples, which weights the study, was not given and was {source}"
        case "probes", [noun, origin, *_]:
            return f"{noun}s were mapped to genes by {_files(origin)}, and those without exactly one were left out"
        case "id map", [_, species, origins, *_]:
            target = "current symbols" if species == "None" else f"{species} orthologues"
            return f"gene ids were mapped to {target} through {_files(origins)}"
        case "respelled", _:
            return "ids were respelled to match those of the other studies"
        case "summed", [what, *_]:
            return f"the {what} of rows that belong to one gene were summed"
        case "repeated ids", [rule, *_]:
            kept = "the row with the highest mean" if rule.endswith("mean") else "one row"
            return f"{'the average' if rule.startswith('Averaged') else kept} was kept of each repeated gene id"
    return None


def _files(origins: str) -> str:
    return " and ".join(PurePath(origin).name for origin in origins.split(" and "))


def _scaling(fit: Results) -> Iterator[tuple[str, str]]:
    for study, transform in () if fit.audit is None else fit.audit.studies[["study", "transform"]].to_numpy():
        if transform in _TRANSFORMS_OF_COUNTS:
            reads = f"{LEAST_READS} reads, at the median depth, in about as many samples as the smaller class has"
            yield study, f"genes with low counts were left out (a gene needed {reads})"
        if transform == "flipped":
            yield study, "the signs of the effects were reversed"
        elif transform == str(Transform("tmm")):
            weights = "their logarithms given precision weights (Law et al. 2014)"
            yield study, f"counts were scaled by TMM (Robinson and Oshlack 2010), and {weights}"
        elif transform != "none":
            yield study, f"the values were transformed to {transform}"

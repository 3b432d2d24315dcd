"""``hidden_factors``: each study without its unrecorded batches, and what that did to it."""

from dataclasses import replace

import pandas as pd

from crossde.errors import counted
from crossde.models.frequentist.genes.hidden_factors import Factors, most_factors, without_factors
from crossde.output.notices import Notice, of_study
from crossde.studies.evidence import SortedExpression
from crossde.studies.study import AnyStudy, Study

_TEST_LEVEL = 0.05


def without_hidden_factors(
    studies: dict[str, AnyStudy], asked: int | str
) -> tuple[dict[str, AnyStudy], dict[str, Factors], list[Notice]]:
    """The cleaned studies, the factors of those that have samples, and notices."""
    cleaned, found, notices = dict(studies), {}, []
    for name, study in studies.items() if asked else ():
        if not isinstance(study, Study):
            notices.append(of_study(name, "Hidden factors need the samples' values, so this table was used as it is."))
            continue
        ordered = SortedExpression.of(study)
        values, found[name] = without_factors(ordered.values, ordered.design, None if asked == "auto" else int(asked))
        expression = pd.DataFrame(values, ordered.genes, ordered.samples, copy=False)
        cleaned[name] = replace(study, expression=expression.reindex_like(study.expression))
        most = most_factors(ordered.design, len(values))
        if most < (1 if asked == "auto" else int(asked)):
            limits = f"its {ordered.design.degrees} residual degrees of freedom and {len(values):,} genes"
            text = f"Removed {counted(most, 'hidden factor')}, the most that {limits} allow."
            notices.append(of_study(name, Notice(text, "most factors")))
    return cleaned, found, notices


def factor_columns(names: list[str], factors: dict[str, Factors]) -> dict[str, list[float]]:
    """The columns that describe the hidden factors in the table of studies."""
    rows = [factors.get(name, Factors(0, 0.0, 0.0, 1.0)) for name in names]
    columns = ("hidden_factors", "contrast_along_factors", "chance_along_factors", "factors_p")
    return dict(zip(columns, map(list, zip(*rows, strict=True)), strict=True)) if factors else {}


def factor_warnings(studies: pd.DataFrame) -> list[Notice]:
    """A warning for each study whose classes differ along its factors by more than chance.

    It allows for the number of studies.
    """
    if "hidden_factors" not in studies:
        return []
    tested = studies[studies["hidden_factors"] > 0]
    found = []
    for row in tested[tested["factors_p"] * len(tested) < _TEST_LEVEL].itertuples():
        said = (
            f"In study {row.study!r}, {row.contrast_along_factors:.0%} of the contrast ran along the hidden factors, "
            f"where chance gives {row.chance_along_factors:.0%} (p = {row.factors_p:.1g}). That part was removed. It "
            "is either a batch that goes with the classes or real signal, such as a change in the mix of cells. "
            "Compare with a fit without --hidden-factors."
        )
        found.append(Notice(said, "along factors", study=row.study))
    return found

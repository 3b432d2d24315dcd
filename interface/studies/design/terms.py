"""A study's covariates and pairs as the design of a linear model."""

import numpy as np
import pandas as pd

from crossde.errors import counted, some
from crossde.models.frequentist.genes.linear_model import Design

_PAIRS = "pairs by "


def is_levels(covariate: pd.Series) -> bool:
    return covariate.dtype.kind not in "fiu"


def design_of(is_case: pd.Series, covariates: pd.DataFrame | None, pair: pd.Series | None) -> Design:
    """The design for the samples of ``is_case``, in that order.

    Without pairs, the covariate with most levels forms the blocks.
    """
    samples = is_case.index
    columns = [] if covariates is None else [column[samples] for _, column in covariates.items()]
    factors = sorted((_codes(column) for column in columns if is_levels(column)), key=np.max)
    block = _codes(pair[samples]) if pair is not None else factors.pop() if factors else np.zeros(len(samples), int)
    numbers = [column.to_numpy(float)[:, None] for column in columns if not is_levels(column)]
    indicators = [codes[:, None] == np.arange(1, codes.max() + 1) for codes in factors]
    return Design(is_case.to_numpy(), np.hstack([np.empty((len(samples), 0)), *numbers, *indicators]), block)


def _codes(levels: pd.Series) -> np.ndarray:
    """Each sample's level as a number. A sample without a level is alone in its own."""
    codes = pd.factorize(levels)[0]
    codes[codes < 0] = codes.max() + 1 + np.arange(np.count_nonzero(codes < 0))
    return codes


def flaw_of_design(
    name: str, is_case: pd.Series, covariates: pd.DataFrame | None, pair: pd.Series | None
) -> str | None:
    """Why the classes cannot be compared under this design, and the fix."""
    design = design_of(is_case, covariates, pair)
    names = [] if covariates is None else list(covariates)
    if pair is not None and design_of(is_case, None, pair).is_confounded:
        return (
            f"no pair in {pair_name(pair)!r} has both classes, so the pairs determine the class. Check that column, or "
            f"leave it out for this study with --pair {name}=-{pair_name(pair)}. If it names the donors of "
            "repeated samples, use --unit in place of --pair."
        )
    if covariates is not None and design.is_confounded:
        alone = [one for one in names if design_of(is_case, covariates[[one]], pair).is_confounded]
        culprit = f"the covariate {alone[0]!r} determines" if alone else f"the covariates {some(names, 12)} determine"
        return (
            f"{culprit} the class{'' if pair is None else ' within the pairs'}, so their effects cannot be told apart. "
            f"Leave it out for this study with --covariate {name}=-{(alone or names)[0]}; the study then has both."
            + _number_hint(covariates[alone or names])
        )
    if design.degrees < 1:
        return (
            f"its {counted(len(is_case), 'sample')} leave {design.degrees} residual degrees of freedom, after the "
            f"{len(is_case) - design.degrees} that the class, pairs and covariates take. A variance needs 1 or more. "
            f"Leave a covariate out for this study, with --covariate {name}=-COLUMN." + _number_hint(covariates)
        )
    return None


def _number_hint(covariates: pd.DataFrame | None) -> str:
    for name, column in () if covariates is None else covariates.items():
        if is_levels(column) and column.nunique() > 2 and column.astype(str).str.contains(r"^\W*\d").all():
            return (
                f" {name!r} was taken as {counted(column.nunique(), 'level')}. If it is a quantity, use "
                f"--covariate {name}:number."
            )
    return ""


def pair_name(pair: pd.Series) -> str:
    return "pair" if pair.name is None else str(pair.name)


def has_pairs(design: str) -> bool:
    """Of a study in a stored run, which keeps only its ``design_in_words``."""
    return design.startswith(_PAIRS)


def design_in_words(covariates: pd.DataFrame | None, pair: pd.Series | None) -> str:
    parts = [] if pair is None else [_PAIRS + pair_name(pair)]
    for name, column in () if covariates is None else covariates.items():
        parts.append(f"{name} ({counted(column.nunique(), 'level') if is_levels(column) else 'a number'})")
    return ", ".join(parts) or "two classes"

"""From ``--unit`` and ``--pair`` to the samples that must be merged, and the columns that should have been named."""

from collections.abc import Iterator

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers.column_names import NO_UNIT, is_unit_name
from crossde.readers.samples.labelled import SampleTable
from crossde.studies.design.repeats import Repeats

_LEAST_UNITS = 3


def pairs_of_units(study: SampleTable, unit: pd.Series, is_case: pd.Series) -> pd.Series | None:
    """The pairs that the units form.

    Units with both classes are pairs. Only pairs inform a paired contrast, so a few must not displace the rest.
    """
    has_both = is_case.groupby(unit).nunique() == 2
    units, paired = len(has_both) + unit.isna().sum(), has_both.sum()
    if not paired:
        return None
    found = f"Of the {units} units in {unit.name!r}, {paired} {'has' if paired == 1 else 'have'} both classes"
    if 2 * paired > units:
        said = f"{found}, so the classes are compared within each; --pair {study.name}=-{unit.name} turns that off."
        study.notices.append(Notice(said, "pairs", unit.name))
        return unit
    study.notices.append(
        f"{found}. That is too few to compare the classes within units alone, so they are compared without pairs; "
        f"--pair {unit.name} changes that."
    )
    return None


def repeats_of(
    study: SampleTable, unit: pd.Series | None, pair: pd.Series | None, is_case: pd.Series
) -> Repeats | None:
    """The samples to merge into one.

    A pair holds its units whole, so it settles what is merged wherever it is known.
    """
    if unit is not None and len(unknown := unit.index[unit.isna()]):
        study.notices.append(
            f"Took {counted(len(unknown), 'sample')} without a {unit.name!r} as independent: {some(unknown, 20)}."
        )
    if unit is None and pair is not None and is_case.groupby(pair).nunique().max() < 2:
        return None  # these are no pairs, and the study refuses them
    if unit is None or pair is None:
        key = pair if unit is None else unit
    elif len(split := pair.groupby(unit).nunique(dropna=False).loc[lambda count: count > 1]):
        raise InputError(
            f"{study.origin}: the units {some(split.index)} of {unit.name!r} each lie in more than one {pair.name!r}, "
            "but a unit must lie within one pair. Give different units different names, or leave out --unit or --pair."
        )
    else:
        key = ("pair " + pair.dropna()).combine_first("unit " + unit.dropna()).reindex(pair.index)
        is_coarser = unit.groupby([pair, is_case]).nunique(dropna=False).max() > 1
        key.name = pair.name if is_coarser else unit.name
    repeats = None if key is None else Repeats.find(key, is_case, str(key.name))
    if repeats is not None and (flaw := repeats.flaw(is_case)):
        raise InputError(f"{study.origin}: {flaw}")
    if repeats is not None and (unit is None or repeats.column != unit.name):
        study.notices.append(
            f"Some pairs in {repeats.column!r} have several samples of one class, which count as one. If they are "
            f"batches of independent samples, use --covariate {repeats.column}:levels in place of --pair."
        )
    return repeats


def unnamed_units(study: str, sheet: pd.DataFrame, is_case: pd.Series) -> Iterator[tuple[str, str]]:
    """Each column that is named like a donor's and has repeats within a class, with its warning."""
    for name, cells in sheet.items():
        known = cells != ""
        if not is_unit_name(str(name)) or cells[known].nunique() < _LEAST_UNITS:
            continue
        sizes = is_case[known].groupby([cells[known], is_case[known]]).size()
        if repeated := sizes[sizes > 1].sum():
            warning = (
                f"In {study}, {repeated} samples share their {name!r} with another of their class. Repeats of one "
                "donor are not independent, and counting them so calls genes that do not differ. Add "
                f"--unit {name} to merge them, or --unit {study}={NO_UNIT} if they are independent."
            )
            yield str(name), Notice(warning, "unnamed unit", name)

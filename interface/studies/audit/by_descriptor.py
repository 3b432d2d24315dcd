"""Which columns of the sheet of studies go with the studies' agreement, and which cannot be told apart."""

import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from crossde.errors import InputError, some
from crossde.models.frequentist.fdr.adjustments import holm
from crossde.models.frequentist.genes.likeness import likeness_test, share_explained
from crossde.readers.cells import bare, loose
from crossde.studies.groups.descriptors import descriptor_table, typed
from crossde.studies.groups.sheet import STUDY_ACCESSION, is_size_column
from crossde.studies.study import AnyStudy

_FALSE_ALARMS = 0.05  # per audit, over all columns
_CONFOUNDED = 0.7  # two equal groups that a number parts completely explain 0.75 of its ranks
_LEAST_STUDIES = 4
_LEAST_SHUFFLES, _SHUFFLES_PER_COLUMN = 999, 100
_ID_NAME = re.compile(r"(.*[\W_])?(id|pmid|pubmed|doi|accession|url|file)s?")
# Larger studies always agree more, which says nothing of their kind.
_SIZE_NAME = re.compile(r"(n|no|num|number|total)?(of)?(samples?|genes|size|samplesize)?")
_NUMBERS = ("within", "between", "p", "p_adjusted")


def descriptor_tests(
    studies: Mapping[str, AnyStudy], agreement: np.ndarray, clusters: np.ndarray | None
) -> pd.DataFrame | None:
    """``Audit.descriptors``, or None if no column can be compared."""
    table = descriptor_table(studies)
    # By name, so that the order of the studies cannot change the shuffles.
    order = np.argsort(table.index)
    columns = {str(name): values for name, cells in table.iloc[order].items() if (values := _usable(cells)) is not None}
    if not columns:
        return None
    units = np.arange(len(order)) if clusters is None else clusters[order]
    agreement, shuffles = agreement[np.ix_(order, order)], max(_LEAST_SHUFFLES, _SHUFFLES_PER_COLUMN * len(columns))
    codes, rows = {name: _codes(values) for name, values in columns.items()}, []
    for name, values in columns.items():
        known, is_number = values.notna().to_numpy(), values.dtype == float
        test = likeness_test(agreement[np.ix_(known, known)], codes[name][known], is_number, units[known], shuffles)
        # A column that no result could single out takes no share of the false alarms.
        p = test.p if test.least_p <= _FALSE_ALARMS else np.nan
        rows.append((name, "number" if is_number else "category", int(known.sum()), test.within, test.between, p))
    found = pd.DataFrame(rows, columns=["column", "kind", "studies", *_NUMBERS[:-1]]).assign(p_adjusted=np.nan)
    if (is_tested := found["p"].notna()).any():
        found.loc[is_tested, "p_adjusted"] = holm(found["p"][is_tested].to_numpy())
    found["goes_with_agreement"] = found["p_adjusted"] <= _FALSE_ALARMS
    found["confounded_with"] = _confounded(codes, list(found["kind"] == "number"))
    by_gap = found.loc[(found["between"] - found["within"]).sort_values(kind="stable").index]
    return by_gap.sort_values("p", kind="stable", ignore_index=True)


def restored_tests(record: dict) -> pd.DataFrame:
    return pd.DataFrame(**record).astype(dict.fromkeys(_NUMBERS, float))


def descriptor_remarks(tests: pd.DataFrame | None, by: str | None = None) -> Iterator[str]:
    """``by`` is the column that the fit compares already."""
    if tests is None:
        return
    for row in tests[tests["goes_with_agreement"]].to_dict("records"):
        name, alike = row["column"], "near values" if row["kind"] == "number" else "the same value"
        advice = "" if name == by else f" --by {shlex.quote(name)} finds the genes that depend on it."
        yield (
            f"The studies' agreement goes with {name!r}: effects correlate at {row['within']:+.2f} between studies "
            f"with {alike}, and {row['between']:+.2f} between others (adjusted p = {row['p_adjusted']:.2g}).{advice}"
        )
    if len(quiet := tests["column"][tests["p"].notna() & ~tests["goes_with_agreement"]]):
        yield f"The studies' agreement is not shown to go with {some(quiet, 20)}, though single genes may still do so."
    if len(untested := tests["column"][tests["p"].isna()]):
        yield f"The independent studies are too few to tell whether their agreement goes with {some(untested, 20)}."
    said: set[str] = set()
    for name, others in zip(tests["column"], tests["confounded_with"], strict=True):
        said.add(name)
        if left := [other for other in others if other not in said]:
            yield (
                f"In these studies {name!r} cannot be told apart from {some(left, 20)}: they are confounded, so a "
                "difference by one may be due to another."
            )


def _usable(cells: pd.Series) -> pd.Series | None:
    """The column's values, with NaN for a blank. None for ids, sizes, constants, and texts that all differ."""
    name, filled = str(cells.name), cells.dropna()
    is_id = _ID_NAME.fullmatch(loose(name)) or all(map(STUDY_ACCESSION.match, filled))
    if is_id or is_size_column(name) or _SIZE_NAME.fullmatch(bare(name)) or len(filled) < _LEAST_STUDIES:
        return None
    with suppress(InputError):  # numbers with stray text can still be compared as text
        filled = typed(cells, "", [])
    is_all_different = filled.dtype != float and filled.is_unique
    return None if is_all_different or filled.nunique() < 2 else filled.reindex(cells.index)


def _codes(values: pd.Series) -> np.ndarray:
    """A number's ranks, since hours and doses are spaced unevenly; or a code for each group. NaN for a blank."""
    return values.rank(method="average" if values.dtype == float else "dense").to_numpy(float)


def _confounded(codes: dict[str, np.ndarray], is_number: list[bool]) -> list[list[str]]:
    """For each column, those that all but determine it, or that it all but determines."""
    names, values = np.array(list(codes)), list(codes.values())
    share = np.zeros((len(names), len(names)))
    for one, other in np.argwhere(~np.eye(len(names), dtype=bool)):
        if (both := np.isfinite(values[one] + values[other])).sum() >= _LEAST_STUDIES:
            share[one, other] = share_explained(
                values[one][both], is_number[one], values[other][both], is_number[other]
            )
    return [names[row].tolist() for row in np.maximum(share, share.T) >= _CONFOUNDED]

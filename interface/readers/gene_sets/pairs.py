"""Gene sets as a table with a row for each gene of each set. The cells say which column is which."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers.cells import MISSING_LABELS, bare, is_number, loose
from crossde.readers.gene_sets.members import Known, OneSet, are_accessions, is_gene_name, most
from crossde.readers.table import RowTable, Table

_SET = re.compile(r"((gene)?set|gs(?=.)|(go)?term|pathway|signature|module|regulon|celltype|go)(name|id)?|tf|regulator")
# These hold the sets in some tables, and in others the database or collection that the sets come from.
_SET_OR_SOURCE = re.compile(r"source|ont(ology)?|(data)?base|db|library|collection|category|cluster|group")
_WEIGHT = re.compile(r"weights?|mor|(tf)?mode(ofregulation)?|sign|direction|regulation|effect|coef(ficient)?|loading")
_SIGNS = {
    1.0: re.compile(r"[+↑]|up(.?reg\w*)?|pos(itive)?|(activat|stimulat|induc|increas)\w+"),
    -1.0: re.compile(r"[-−↓]|(down|dn)(.?reg\w*)?|neg(ative)?|(repress|inhibit|suppress|decreas)\w+"),
}
_SEVERAL = r"\s*[,;/|]+\s*|\s+"
_LIST_MARKS = r"^c\(|\)$|[][{}'\"]"  # as R and Python print a list
_LEAST_GROUP = 3  # genes for each value, on average, for a column without a telling name to hold sets


def sets_of_pairs(
    table: Table, known: Known, chosen: dict[str, str], notices: list[str], *, may_lack_header: bool
) -> list[OneSet]:
    if isinstance(table, RowTable):
        table.may_be_ragged = True
    given = {role: table.position(name) for role, name in chosen.items() if (role, name) != ("weight", "none")}
    names, cells = table.names, table.text().set_axis(range(len(table.names)), axis=1)
    if may_lack_header and not given and _is_a_row(names, cells):
        cells = pd.concat([pd.DataFrame([names]), cells], ignore_index=True)
        names = [f"column {at + 1}" for at in cells]
    cells = cells[[at for at in cells if at in given.values() or not _counts_rows(names[at], cells[at])]]
    several = [at for at in cells if most(len(re.split(_SEVERAL, cell)) > 2 for cell in cells[at][:200])]
    free = [at for at in cells if at not in given.values()]
    genes = given["gene"] if "gene" in given else _gene_column(cells[free], names, several, known)
    if genes in several:
        cells = cells.assign(listed=_listed(cells[genes])).explode("listed", ignore_index=True)
        cells[genes] = cells.pop("listed")
    others = [at for at in free if at != genes]
    if chosen.get("weight") == "none":  # the column must still not be taken for the sets
        others = [at for at in others if not _WEIGHT.fullmatch(bare(names[at]))] or others
        weights = _weights(cells, names, others, None, [], table.origin)
    else:
        weights = _weights(cells, names, others, given.get("weight"), notices, table.origin)
    others = [at for at in others if weights is None or at != weights.name]
    sets = given["set"] if "set" in given else _set_column(cells, names, others, genes)
    if sets is None or genes is None:
        raise InputError(
            f"{table.origin} is no GMT file, and it is unclear which of its columns {some(table.names, 8)} hold the "
            "sets and the genes. Name them 'set' and 'gene', with a row for each gene of each set; or give "
            "--set-column NAME and --set-column gene=NAME."
        )
    if cells.shape[1] > 2:
        weighted = "" if weights is None else f" The weights are in {names[weights.name]!r}."
        said = f"The sets are in {names[sets]!r}, and the genes in {names[genes]!r}.{weighted}"
        notices.insert(0, f"{said} --set-column picks other columns.")
    labels = _told_apart(cells, names, sets, [] if "set" in given else others, notices)
    named = labels[labels != ""]
    if named.is_unique and 0 in named.index and _LEAST_GROUP * len(named) <= len(labels):
        notices.append("Each set is named in its first row alone, as by a merged cell, and goes on until the next.")
        labels = named.reindex(labels.index, method="ffill")
    if blank := ((labels == "") & (cells[genes] != "")).sum():
        notices.append(f"Left out {counted(blank, 'row')} without a set.")
    rows = cells[genes][(labels != "") & (cells[genes] != "")]
    return [
        OneSet(name, own.tolist(), None if weights is None else weights[own.index].tolist())
        for name, own in rows.groupby(labels, sort=False)
    ]


def _listed(cells: pd.Series) -> pd.Series:
    return cells.str.replace(_LIST_MARKS, "", regex=True).str.split(_SEVERAL)


def _sign(word: str) -> float | None:
    return next((sign for sign, words in _SIGNS.items() if words.fullmatch(word.lower())), None)


def _is_a_row(names: list[str], cells: pd.DataFrame) -> bool:
    if any(is_gene_name(name) or _SET.fullmatch(bare(name)) for name in names if not re.search(r"\d", name)):
        return False
    return any(name and (cells[at] == name).any() for at, name in enumerate(names))


def _counts_rows(name: str, cells: pd.Series) -> bool:
    return bare(name) in ("", "x", "index", "unnamed0") and cells.is_unique and all(map(str.isdecimal, cells))


def _gene_column(cells: pd.DataFrame, names: list[str], several: list[int], known: Known) -> int | None:
    """The column with most of the fitted genes. Names decide between equals."""
    found = {}
    for at in cells:
        if not _SET.fullmatch(bare(names[at])):
            ids = _listed(cells[at]).explode() if at in several else cells[at]
            # A set's number or size can be an Entrez id by chance, so a column that is named for genes counts double.
            found[at] = known(pd.Index(ids.unique(), dtype=str)).sum() * (1 + is_gene_name(names[at]))
    best = [at for at, count in found.items() if count >= 0.98 * max(found.values())]
    if named := [at for at in best if is_gene_name(names[at])]:
        return named[0]
    is_clear = best and (found[best[0]] or cells.shape[1] == 2)
    return max(best, key=lambda at: (at in several, cells[at].nunique())) if is_clear else None


def _set_column(cells: pd.DataFrame, names: list[str], others: list[int], genes: int | None) -> int | None:
    """The column that divides the rows most finely into groups of genes; and of equals, that with the sets' names."""
    if len(others) <= 1 or genes is None:
        return next(iter(others), None)
    sizes = {at: cells[at][cells[at] != ""].nunique() for at in others}
    words = [at for at in others if not most(is_number(cell) for cell in cells[at][:200] if cell) and sizes[at]]
    groups = [at for at in words if len(cells[[at, genes]].drop_duplicates()) >= _LEAST_GROUP * sizes[at]]
    candidates = [at for at in others if _SET.fullmatch(bare(names[at])) and sizes[at]]
    if not candidates:
        named = [at for at in others if _SET_OR_SOURCE.fullmatch(bare(names[at])) and sizes[at]]
        if not named and not groups:
            return None
        start = max(named or groups, key=sizes.__getitem__)
        candidates = [start, *(at for at in groups if _settles(cells, at, start))]
        if not named and not all(_settles(cells, start, at) for at in groups):
            return None
    finest = max(candidates, key=sizes.__getitem__)
    twins = [at for at in words if sizes[at] >= 0.8 * sizes[finest] and _are_twins(cells, at, finest)] or [finest]

    def faults(at: int) -> tuple[bool, ...]:
        is_id = are_accessions(cells[at].unique()) or bare(names[at]).endswith("id")
        is_link = most("://" in cell for cell in cells[at].unique())
        return is_link, is_id, at not in candidates, not bare(names[at]).endswith(("name", "symbol")), at != finest

    return min(twins, key=faults)


def _settles(cells: pd.DataFrame, one: int, other: int) -> bool:
    """Whether most values of one column go with a single value of the other."""
    return one == other or most(cells[[one, other]].drop_duplicates()[one].value_counts() == 1, 0.5)


def _are_twins(cells: pd.DataFrame, one: int, other: int) -> bool:
    return _settles(cells, one, other) and _settles(cells, other, one)


def _told_apart(cells: pd.DataFrame, names: list[str], sets: int, others: list[int], notices: list[str]) -> pd.Series:
    """Each row's set. Two databases can each have a set of one name, and so can two accessions."""
    labels = cells[sets]
    for at in others:
        is_id = _SET.fullmatch(bare(names[at]))
        if at == sets or not (is_id or _SET_OR_SOURCE.fullmatch(bare(names[at]))) or not _settles(cells, sets, at):
            continue
        if is_id:
            labels = labels.where(~labels.str.lower().isin(MISSING_LABELS), cells[at])
        if (
            is_shared := (
                cells[at].map({one: loose(one) for one in cells[at].unique()}).groupby(labels).transform("nunique") > 1
            )
            & (labels != "")
        ).any():
            notices.append(f"Told the sets named {some(labels[is_shared].unique())} apart by {names[at]!r}.")
            labels = labels.where(~is_shared, labels + " (" + cells[at] + ")")
    return labels


def _weights(
    cells: pd.DataFrame, names: list[str], others: list[int], given: int | None, notices: list[str], origin: str
) -> pd.Series | None:
    """The weights, named by their column's position, with NaN for none."""
    if given is not None:
        if (found := _numbers(cells[given])) is None:
            raise InputError(f"--set-column: {names[given]!r} holds no weights, but {some(cells[given].unique())}.")
        return found
    numbers = {at: found for at in others if len(others) > 1 and (found := _numbers(cells[at])) is not None}
    for at in (at for at in others if at not in numbers and len(others) > 1 and _WEIGHT.fullmatch(bare(names[at]))):
        odd = [cell for cell in cells[at].unique() if _number(cell) is None]
        if cells[at].isin(odd).mean() < 0.5:
            raise InputError(
                f"{origin}: the weights in {names[at]!r} must be numbers, or words such as up and down, not "
                f"{some(odd)}. Correct those, or add --set-column weight=none."
            )
    for at, found in numbers.items():
        if _WEIGHT.fullmatch(bare(names[at])) or most(map(_sign, cells[at][:1000]), 0.3):
            return found
    signed = [names[at] for at, found in numbers.items() if (found < 0).any()]
    worded = [at for at in others if len(others) > 1 and at not in numbers and -1 in map(_sign, cells[at].unique()[:5])]
    if signed := signed + [names[at] for at in others if at in worded or re.search("inhibit|repress", bare(names[at]))]:
        said = (
            f"The signs in {some(signed)} were not used as weights, so a set whose genes count against it goes the "
            "wrong way. To use a column of signed numbers, give --set-column weight=NAME."
        )
        notices.append(Notice(said, is_warning=True))
    return None


def _number(cell: str) -> float | None:
    cell = loose(cell)
    with suppress(ValueError):
        return _sign(cell) or float(cell.replace(",", ".").replace("−", "-"))
    return np.nan if cell in MISSING_LABELS or cell in ("unknown", "?") else None


def _numbers(cells: pd.Series) -> pd.Series | None:
    found = {}
    for cell in cells.unique():
        if (value := _number(cell)) is None:
            return None
        found[cell] = value
    return None if np.isnan(list(found.values())).all() else cells.map(found).astype(float)

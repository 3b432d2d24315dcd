"""From the ids of a new study, or of a user's list, to the genes of a fit."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from crossde.errors import InputError, counted, notify, some
from crossde.genes.results import Results, gene_labels
from crossde.readers.files import File, Text
from crossde.readers.ids.id_columns import kind_of
from crossde.readers.options import ReadOptions
from crossde.readers.sources import one_table, read_tables
from crossde.studies.alignment import MIN_GENES
from crossde.studies.known_genes import BETWEEN_IDS
from crossde.studies.matching.id_spelling import respelled
from crossde.studies.matching.overlap import likely_cause
from crossde.studies.study import AnyStudy, gene_ids

_POOR_SHARE, _STRAY_SHARE = 0.5, 0.1  # of the shorter list
_JUDGED_ROWS, _FRACTION = 500, re.compile(r"[+-]?\d*\.\d+(e[+-]?\d+)?")  # to find the ids of a wide table quickly
_SEPARATORS = re.compile(r"[\s,;]+")
_VERSIONED = re.compile(r"^(ENS\w+)\.\d+$")
_HEADING = re.compile(r"gene|symbol|^ids?$|^x$", re.IGNORECASE)


def genes_named(fit: Results, ids: Sequence[str], exact: bool = False) -> pd.Series:
    """The fitted gene of each id, if any. An id may be spelled otherwise, or be any that the run knows for one gene."""
    given, genes = pd.Series(list(ids), dtype=object), fit.genes.index
    is_known = given.isin(genes)
    if exact or is_known.all():
        return given.where(is_known)
    mine, theirs = (one.renaming for one in respelled([given.unique().tolist(), genes.tolist()]))
    by_spelling = {theirs.get(gene, gene): gene for gene in genes.tolist()}
    names = gene_labels(fit)
    if fit.other_ids is not None:
        names = pd.concat([names, fit.other_ids.set_index("gene")["ids"].str.split(BETWEEN_IDS).explode()])
    pairs = pd.DataFrame({"id": names.to_numpy(), "gene": names.index}).drop_duplicates()
    is_taken = pairs["id"].duplicated(keep=False) | pairs["id"].isin(fit.left_out["gene"])  # EPO is no name of EPOR
    by_other_id = pairs[~is_taken & pairs["gene"].isin(genes)].set_index("id")["gene"].to_dict()

    def gene_of(one: str) -> str | None:
        return (
            by_spelling.get(mine.get(one, one)) or by_other_id.get(one) or by_other_id.get(_VERSIONED.sub(r"\1", one))
        )

    return given.where(is_known, given.map(gene_of))


def rows_of_genes(fit: Results, study: AnyStudy, exact: bool) -> tuple[pd.Series, list[str], list[str]]:
    """For each fitted gene that the study has, its id there; then notices and warnings."""
    own, described = gene_ids(study), study._history.annotations
    columns = {"": own.to_series()}
    if described is not None and not exact:
        columns |= {str(name): cells.reindex(own).fillna("") for name, cells in described.items()}
    matches = {}
    for name, cells in columns.items():
        found = genes_named(fit, cells.tolist(), exact).set_axis(own)
        is_exact = found == cells
        # Of several rows for one gene, only that with its very id can be told to be the gene.
        found = found.where(is_exact | ~found.isin(found[is_exact])).dropna()
        matches[name] = found[~found.duplicated(keep=False)]
        if len(matches[name]) > _POOR_SHARE * min(len(own), len(fit.genes)):
            break
    column = max(matches, key=lambda name: len(matches[name]))
    rows = pd.Series(matches[column].index, matches[column].to_numpy())
    notices: list[str] = []
    warnings: list[str] = []
    if len(other := rows[rows != rows.index]):
        by = f"its column {column!r}" if column else "another spelling, or another id that the run knows"
        notices.append(f"Matched {counted(len(other), 'gene')} by {by}, as {other.iloc[0]!r} to {other.index[0]!r}.")
    shorter = min(len(own), len(fit.genes))
    if len(rows) <= _POOR_SHARE * shorter:
        cause = _cause(fit, study.name, own)
        said = f"Study {study.name!r} has only {len(rows):,} of the run's {len(fit.genes):,} genes."
        if len(rows) < min(MIN_GENES, _STRAY_SHARE * shorter):
            examples = f"It has {some(own[:3])}, and the run {some(fit.genes.index[:3])}. Check the species."
            raise InputError(f"{said} {cause or examples}")
        if cause:
            warnings.append(f"{said} {cause}")
    if len(unused := own[~own.isin(rows)]):
        notices.append(
            f"Left out {counted(len(unused), 'row')} of the new study that the run did not fit, or that could not be "
            f"matched one to one: {some(unused, 3)}."
        )
    return rows, notices, warnings


def _cause(fit: Results, name: str, own: pd.Index) -> str | None:
    if (kind := kind_of(own)) == "symbols" != (of_run := kind_of(fit.genes.index)):  # an id map only gives symbols
        return (
            f"It has {kind} ({some(own[:2])}), and the run {of_run} ({some(fit.genes.index[:2])}). Fit the run again "
            "with --id-map or --probe-map, so that it has symbols, or pick another column with --id-column."
        )
    return likely_cause(name, {name: own, f"{name}'s run": fit.genes.index})


def listed_genes(fit: Results, ids: Sequence[str], files: Sequence[Path]) -> list[str]:
    """The fitted genes among those that a user names. The rest get a notice."""
    given = [part for one in ids for part in ([one] if one in fit.genes.index else _words(one) or [one])]
    given += [one for path in files for one in _ids_in(fit, path)]
    found = _typed(fit, given)
    if len(absent := pd.Index(given)[found.isna()].unique()):
        said = f"The fit has no gene {some(absent, 10)}; the run's left_out.csv may say why."
        if found.isna().all():
            raise InputError(f"{said} Its ids are such as {some(fit.genes.index[:3])}.")
        notify(f"{said} The list goes on without {'it' if len(absent) == 1 else 'them'}.")
    return list(found.dropna().unique())


def _typed(fit: Results, ids: Sequence[str]) -> pd.Series:
    """As ``genes_named``, and in any letter case."""
    labels = gene_labels(fit).str.casefold().drop_duplicates(keep=False)
    found, by_label = genes_named(fit, ids), dict(zip(labels, labels.index, strict=True))
    return found.where(found.notna(), pd.Series([by_label.get(one.casefold()) for one in ids], dtype=object))


def _words(text: str) -> list[str]:
    return [word for word in _SEPARATORS.split(text) if word]


def _ids_in(fit: Results, path: Path) -> list[str]:
    """The words of a list, or the column of a table that names most of the fit's genes."""
    try:
        table = one_table(read_tables(path, ReadOptions()), lambda _: True, "Save the list as a file of its own.")
        columns = [[name, *cells] for name, (_, cells) in zip(table.names, table.text().items(), strict=True)]
        if len(columns[0]) == 1:  # a list on one line
            columns = [[word for name in table.names for word in _words(name)]]
    except InputError:
        columns = [_words(" ".join(Text.of(File.at(path)).lines()))]
    columns = [[one.strip() for one in column if one.strip()] for column in columns]
    columns = [column for column in columns if not all(map(_FRACTION.fullmatch, column[1:4]))] or columns
    if not (ids := max(columns, key=lambda column: _typed(fit, column[:_JUDGED_ROWS]).nunique(), default=[])):
        raise InputError(f"{path} names no gene. Write one on each line.")
    is_heading = len(ids) > 1 and _typed(fit, ids[:1]).isna().all() and _HEADING.search(ids[0])
    return ids[bool(is_heading) :]

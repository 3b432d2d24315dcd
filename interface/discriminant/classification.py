"""``classify``: train a classifier, and measure it on samples or studies that took no part in any step."""

import html
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from crossde.discriminant import verdict
from crossde.discriminant.across_studies import verdict as of_studies
from crossde.discriminant.cross_validation import CrossValidation
from crossde.discriminant.model import MODEL_FILE, VALIDATION_FILE, write_model
from crossde.discriminant.samples import LabelledSamples, read_training
from crossde.errors import InputError, notify, require_choice, require_whole
from crossde.output.replacing import saving
from crossde.output.tables import write_csv
from crossde.readers.options import ReadOptions
from crossde.readers.sources import Source
from crossde.studies.study import Study
from crossde.version import __version__

if TYPE_CHECKING:
    from crossde.discriminant.one_study import Trained

METHODS = ("shrinkage", "diagonal", "fisher", "sparse", "bayes", "sparse-bayes")
FORMAT_VERSION = 1
_OF_SEVERAL_STUDIES = ("by_study.csv", "signature.csv")
FILES = ("summary.json", MODEL_FILE, VALIDATION_FILE, "ranking.csv", "report.html", *_OF_SEVERAL_STUDIES)


class Words(NamedTuple):
    model: str
    error: str
    probabilities: str
    folds: str
    beats_guessing: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Classification(CrossValidation):
    """The result of ``classify``. Its ``error`` and ``brier`` score come from held-out samples only.

    Attributes
    ----------
    classifier : Classifier
        Trained on all samples.
    predictions : DataFrame
        A row for each held-out sample of each repeat: ``repeat``, ``fold``, the true ``label``, the ``predicted``
        class, and the probability ``p_CLASS`` of each. It has the sample's ``study`` or ``donor``, if folds keep those.
    ranking : DataFrame
        ``rank_features`` on all samples, with ``in_model`` and the ``share_of_folds`` that used each gene.
        "sparse-bayes" adds each gene's ``inclusion_probability``. Several studies give each gene's shared ``effect``
        and its ``weight``, in place of CAT scores.
    studies : DataFrame or None
        For several studies, a row for each as it did when left out: its ``auc`` with a 95% interval, its ``error``
        and its ``brier`` score, and those of guessing.
    labels : Series
        The class of each sample.
    converged : bool
        Whether the final fit and that of every fold converged.
    notices : tuple of str
        The warnings of reading and training.
    options : dict
        The choices that were used, with defaults filled in.
    """

    _trained: "Trained | None" = None  # these two are for the report of one study
    _values: pd.DataFrame | None = None

    def __repr__(self) -> str:
        return (
            f"<Classification{'' if self.converged else ', NOT CONVERGED'}: {self.classifier.method}, cross-validated "
            f"error {self.error:.1%} against {self.baseline_error:.1%} by guessing, Brier score {self.brier:.3f}>"
        )

    def _repr_html_(self) -> str:
        texts = list(in_words(self)[:4])
        if not self.converged:
            texts.insert(0, "A fit has NOT CONVERGED, so these results cannot be trusted.")
        paragraphs = "".join(f"<p>{html.escape(text)}</p>" for text in texts)
        return f"<div>{paragraphs}</div>"

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write model.npz, cross_validation.csv, ranking.csv, report.html and summary.json.

        Several studies add by_study.csv and signature.csv.

        Parameters
        ----------
        folder : str or path
            It is made if need be. While another run writes to it, ``InputError`` is raised.
        overwrite : bool
            Replace the results that are there, which are otherwise refused.
        """
        tables = {VALIDATION_FILE: self.predictions, "ranking.csv": self.ranking}
        if self.studies is not None:
            signature = self.ranking[self.ranking["in_model"]].drop(columns=["score", "in_model"])
            tables |= zip(_OF_SEVERAL_STUDIES, (self.studies, signature), strict=True)
        with saving(Path(folder), FILES, overwrite) as staged:
            write_model(self.classifier._model, staged / MODEL_FILE)
            for name, table in tables.items():
                write_csv(table.reset_index(), staged / name)
            (staged / "report.html").write_text(self._page(), encoding="utf-8")
            (staged / "summary.json").write_text(self._summary(), encoding="utf-8")

    def _page(self) -> str:
        from crossde.discriminant import report  # matplotlib is slow to import

        if self._trained is None or self._values is None:
            return report.page_of_studies(self)
        return report.report_page(self, self._trained, self._values)

    def _summary(self) -> str:
        summary = {"format_version": FORMAT_VERSION, "crossde": __version__, "options": self.options}
        figures = ("error", "brier", "baseline_error", "baseline_brier", "converged", "notices")
        summary |= {"classes": self.labels.value_counts().sort_index().to_dict(), "genes": len(self.classifier.genes)}
        summary |= {name: getattr(self, name) for name in figures}
        if self.studies is not None:
            summary["studies"] = self.studies.reset_index().to_dict("records")
        return json.dumps(summary, indent=2, ensure_ascii=False, default=str) + "\n"


def in_words(result: Classification) -> Words:
    words: Any = of_studies if result._trained is None else verdict
    model = of_studies.model(result) if result._trained is None else verdict.model(result, result._trained)
    parts = (words.error, words.probabilities, words.folds, words.beats_guessing)
    return Words(model, *(part(result) for part in parts))


def classify(
    data: Source | Iterable[Source | Study] | Mapping[str, Source],
    label: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    samples: Source | Sequence[Source] | None = None,
    method: str = "shrinkage",
    select: str | int | None = None,
    loadings: int | None = None,
    folds: int = 10,
    repeats: int = 1,
    seed: int = 0,
    case: object = None,
    control: object = None,
    where: str | Sequence[str] | Mapping[str, Any] | None = None,
    split: str | Sequence[str] | Mapping[str, str] | None = None,
    covariates: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
    pair: str | Sequence[str] | Mapping[str, str] | None = None,
    unit: str | Sequence[str] | Mapping[str, str] | None = None,
    id_map: Source | Sequence[Source] | None = None,
    exact_ids: bool = False,
    **reading: Any,
) -> Classification:
    """Train a classifier, and measure it by cross-validation. This is what ``crossde classify`` runs.

    Filling in missing values, selecting genes, tuning and calibrating are all done anew in each fold. With several
    studies a fold is a whole study, and the classifier is a signature of two classes that carries to other platforms.

    Parameters
    ----------
    data : str, path, DataFrame or AnnData; or a list or dict of them
        Expression with a sample sheet, or a table with samples in rows and a label column. Several studies or a folder
        are read as ``crossde.read_studies`` reads them, and the list that it returns will do too.
    label : str
        The column that holds the classes. Studies that have been read already need none.
    samples : str, path or DataFrame, optional
        The sample sheet. Default: NAME.samples.csv beside the file, or else the data's own labels.
    method : str
        "shrinkage" or "diagonal" (``ShrinkageLDA``, with or without correlations), "fisher", "sparse", or
        "bayes" or "sparse-bayes" (``BayesianLDA``). All but the last two have their probabilities calibrated.
        Several studies take the first two.
    select : "fndr", "hc", "none" or int, optional
        Keep genes by the false non-discovery rate or by higher criticism, keep all, or keep so many.
        Default: "fndr" for "shrinkage" and "diagonal", and "none" for the others. For several studies it is the size
        of the signature, 100 by default.
    loadings : int, optional
        For "sparse": the number of genes in each direction. Default: chosen by an inner cross-validation.
    folds : int
        The number of stratified folds. Studies are left out in groups only if there are more than this.
    repeats : int
        How often to cross-validate, each time with other folds. It is for one study.
    seed : int
        Of the folds, and of the Bayesian method's sampler.
    case, control : str or number, optional
        The two labels to compare, if there are more or if the studies word them differently.
    where, split : str, list or dict, optional
        Keep some samples, or make a study of each value of a column, as in ``crossde.read_studies``.
    covariates : list of str, or dict of them by study, optional
        For several studies: columns of the sheet to adjust the genes' effects for. New samples do not need them.
    pair, unit : str, or dict by study, optional
        The column that names each sample's donor. A donor's samples stay in one fold, and those of one class count
        as one.
    id_map : path, DataFrame, "human" or "mouse"; or a list of them, optional
        For several studies: a table that joins kinds of gene id.
    exact_ids : bool
        For several studies: keep gene ids as they are spelled.
    **reading : optional
        How to read a file, such as ``transform`` or ``probe_map``. ``help(crossde.read_studies)`` lists the keywords.

    Returns
    -------
    Classification
        The classifier, its held-out predictions and the ranking of genes. Its ``save`` writes them, with a report.
    """
    _require_choices(method, select, loadings, seed)
    require_whole("folds", folds, 2)
    require_whole("repeats", repeats, 1)
    read = read_training(data, ReadOptions.of(reading, locals()))
    options = {"label": label, "method": method, "select": select, "loadings": loadings}
    options |= {"folds": folds, "repeats": repeats, "seed": int(seed)}
    # Each way imports only what it needs: one study loads JAX and scikit-learn, and several load neither.
    if isinstance(read, LabelledSamples):
        from crossde.discriminant.one_study import within_study

        findings, trained, values = within_study(read, options)
        return Classification(**vars(findings), _trained=trained, _values=values)
    from crossde.discriminant.across_studies.validation import across_studies

    findings = across_studies(read, options)
    for notice in findings.notices:
        notify(notice)
    return Classification(**vars(findings))


def _require_choices(method: str, select: str | int | None, loadings: int | None, seed: int) -> None:
    require_choice("method", method, METHODS)
    if select is not None and select not in ("fndr", "hc", "none") and (isinstance(select, str) or select < 1):
        raise InputError(f"select must be fndr, hc, none or a number of genes, not {select!r}.")
    require_whole("loadings", loadings, 1, optional=True)
    require_whole("seed", seed, 0)
    if loadings is not None and method != "sparse":
        raise InputError(f"loadings (--loadings) is for the sparse method. For {method}, use select (--select).")

"""A trained classifier that finds its genes by name in new samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crossde.discriminant.across_studies.rule import CohortRule, in_cohort
from crossde.discriminant.evaluation.known_classes import as_classes, labels_of
from crossde.discriminant.evaluation.result import Evaluation
from crossde.discriminant.model import MODEL_FILE, VALIDATION_FILE, LinearRule, Model, read_model, write_model
from crossde.discriminant.samples import brought_to_training, read_new, within_cohort
from crossde.errors import ConvergenceWarning, InputError, counted, notify, some
from crossde.output.replacing import saving, settle
from crossde.readers import limits
from crossde.readers.options import ReadOptions
from crossde.readers.sources import Source, is_path
from crossde.readers.table import Table

_INTERVAL_LEVEL = 0.95


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Classifier:
    """What ``classify`` trained on all samples, or what ``load_classifier`` read.

    Attributes
    ----------
    method : str
        The ``method`` of ``classify``.
    classes : tuple of str
        The labels, sorted.
    genes : Index
        The genes that it uses.
    converged : bool
        Whether its fit converged.
    """

    method: str
    classes: tuple[str, ...]
    genes: pd.Index
    converged: bool
    _model: Model

    def __repr__(self) -> str:
        return f"<Classifier: {self.method}, {counted(len(self.genes), 'gene')}, classes {some(self.classes)}>"

    def predict(
        self,
        data: Source,
        *,
        allow_missing: bool = False,
        share: Mapping[str, float] | None = None,
        id_map: Source | Sequence[Source] | None = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """Classify new samples, matching genes by name.

        A classifier of several studies takes one whole study from any platform, and judges each sample against the
        others. One of a single study transforms the values as in training, and takes each sample on its own. If they
        look like another laboratory's, it warns, and judges six or more samples against each other.

        Parameters
        ----------
        data : str, path, DataFrame or AnnData
            The samples, with genes in rows or in columns. Other genes are ignored. A missing value takes the gene's
            mean in training.
        allow_missing : bool
            Give absent genes their means in training too. Otherwise such data are refused, unless the classifier is of
            several studies.
        share : dict, optional
            For a classifier of several studies: a class's expected share of these samples, such as
            ``{"invasive": 0.1}``. By default it is estimated, starting from the training studies' mix.
        id_map : path, DataFrame, "human" or "mouse"; or a list of them, optional
            A table that names these samples' genes by symbol, as in ``crossde.read_studies``.
        **reading : optional
            How to read a file, such as ``transform``. ``help(crossde.read_studies)`` lists the keywords.

        Returns
        -------
        DataFrame
            A row per sample: the ``predicted`` class, the probability ``p_CLASS`` of each, and the number of
            ``filled_values``. The Bayesian methods add 95% intervals, as ``lower_CLASS`` and ``upper_CLASS``.
        """
        if "label" in reading:
            raise InputError("predict takes no label. To compare the predictions with known classes, use evaluate.")
        read, table = self._predicted(data, allow_missing, share, ReadOptions.of(reading, {"id_map": id_map}))
        self._warn(read.notices)
        return table

    def evaluate(
        self,
        data: Source,
        label: str,
        *,
        samples: Source | None = None,
        label_as: Mapping[str, str] | None = None,
        allow_missing: bool = False,
        share: Mapping[str, float] | None = None,
        id_map: Source | Sequence[Source] | None = None,
        **reading: Any,
    ) -> Evaluation:
        """Predict samples whose classes are known, and measure the result. This is ``crossde predict --label``.

        The labels have no part in the predictions. A sample without one is predicted, and left out of the figures.

        Parameters
        ----------
        data : str, path, DataFrame or AnnData
            The samples, as for ``predict``.
        label : str
            The column that holds the true classes.
        samples : str, path or DataFrame, optional
            The sample sheet. Default: NAME.samples.csv beside the file, or else the data's own labels.
        label_as : dict, optional
            The class of each label that is worded otherwise than in training, such as ``{"T2": "invasive"}``.
        allow_missing, share, id_map, **reading : optional
            As for ``predict``.

        Returns
        -------
        Evaluation
            The predictions, with their AUC, error, Brier score and ROC curve.
        """
        options = ReadOptions.of(reading, {"id_map": id_map})
        read, table = self._predicted(data, allow_missing, share, options)
        labels = labels_of(table.index, read, data, label, samples, options)
        table.insert(0, "label", as_classes(labels, self.classes, label_as or {}, read.notices))
        notices = tuple(dict.fromkeys(read.notices))
        self._warn(notices)
        return Evaluation(predictions=table, classes=self.classes, notices=notices, converged=self.converged)

    def _predicted(
        self, data: Source, allow_missing: bool, share: Mapping[str, float] | None, options: ReadOptions
    ) -> tuple[Table, pd.DataFrame]:
        rule = self._model.rule
        if share is not None and not isinstance(rule, CohortRule):
            raise InputError("share (--share) is for a classifier that was trained on several studies. Leave it out.")
        with limits.within_memory(data if is_path(data) else "the table"):
            read, values = read_new(data, self._model, options)
        if isinstance(rule, CohortRule):
            return read, in_cohort(rule, self.classes, self.genes, values, share, read.origin, read.notices)
        return read, self._one_by_one(values, allow_missing, read.origin, read.notices)

    def _warn(self, notices: Sequence[str]) -> None:
        for notice in notices:
            notify(notice)
        if not self.converged:
            notify("This classifier had NOT CONVERGED when it was trained. Train it again.", ConvergenceWarning)

    def _one_by_one(self, values: pd.DataFrame, allow_missing: bool, origin: str, notices: list[str]) -> pd.DataFrame:
        if len(absent := self.genes[~self.genes.isin(values.columns)]):
            lack = (
                f"{origin} lacks {len(absent):,} of the model's {counted(len(self.genes), 'gene')}: {some(absent, 20)}."
            )
            if len(absent) == len(self.genes):
                raise InputError(f"{lack} Use the same kind of gene id as in training, or give --id-map.")
            if not allow_missing:
                raise InputError(
                    f"{lack} Add them, train again without them, or let them take their training means with "
                    "--allow-missing (allow_missing=True in Python)."
                )
            notices.append(lack)
        x = values.reindex(columns=self.genes).to_numpy()
        gaps = np.isnan(x)
        if len(self.genes) and gaps.all(axis=1).any():
            empty = values.index[gaps.all(axis=1)]
            raise InputError(f"{origin}: the samples {some(empty)} have no value for any gene of the model. Drop them.")
        if np.isinf(x).any():
            raise InputError(f"{origin}: the genes {some(self.genes[np.isinf(x).any(axis=0)])} have infinite values.")
        if gaps.any():
            notices.append(f"Filled {counted(gaps.sum(), 'missing value')} with the gene's mean in training.")
        x, is_moved = brought_to_training(x, self._model, values.index, notices)
        table = self._table(np.where(gaps, self._model.means, x), values.index, is_moved)
        return table.assign(filled_values=gaps.sum(axis=1))

    def _table(self, x: np.ndarray, samples: pd.Index, is_moved: bool) -> pd.DataFrame:
        rule = self._model.rule
        assert not isinstance(rule, CohortRule)
        blocks = {"p": within_cohort(x, self._model) if is_moved and len(self.classes) == 2 else rule.probabilities(x)}
        if not isinstance(rule, LinearRule) and is_moved:  # the posterior knows nothing of other laboratories
            blocks["lower"], blocks["upper"] = np.zeros_like(blocks["p"]), np.ones_like(blocks["p"])
        elif not isinstance(rule, LinearRule):
            blocks["lower"], blocks["upper"] = rule.intervals(x, _INTERVAL_LEVEL, self._model.seed)
        columns = {
            f"{kind}_{name}": block[:, k] for kind, block in blocks.items() for k, name in enumerate(self.classes)
        }
        predicted = np.array(self.classes, object)[blocks["p"].argmax(axis=1)]
        return pd.DataFrame({"predicted": predicted} | columns, samples.rename("sample"))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write model.npz, which ``load_classifier`` and ``crossde predict`` read.

        Parameters
        ----------
        folder : str or path
            It is made if need be, and a model.npz in it is replaced.
        """
        with saving(Path(folder), [MODEL_FILE], overwrite=True) as staged:
            write_model(self._model, staged / MODEL_FILE)
            old = Path(folder, MODEL_FILE)
            is_another = old.exists() and old.read_bytes() != (staged / MODEL_FILE).read_bytes()
        if is_another and Path(folder, VALIDATION_FILE).exists():
            notify(f"The validation and report in {folder} are of the classifier that was replaced. Remove them.")


def classifier_of(model: Model) -> Classifier:
    return Classifier(
        method=model.method, classes=model.classes, genes=model.genes, converged=model.converged, _model=model
    )


def load_classifier(folder: str | PathLike[str]) -> Classifier:
    """Read a saved classifier.

    Parameters
    ----------
    folder : str or path
        The folder that ``crossde classify`` or ``save`` wrote, or its model.npz.

    Returns
    -------
    Classifier
        Ready to ``predict``.
    """
    settle(Path(folder).parent if Path(folder).name == MODEL_FILE else Path(folder))
    path = Path(folder) if Path(folder).is_file() else Path(folder, MODEL_FILE)
    if not path.exists():
        raise InputError(f"{folder} holds no {MODEL_FILE}. Give the folder that crossde classify wrote.")
    return classifier_of(read_model(path))

"""A trained classifier that finds its genes by name, and its stored form."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crossde.discriminant.samples import read_new
from crossde.errors import ConvergenceWarning, InputError, counted, notify, some
from crossde.inference.bayesian_lda import Basis
from crossde.inference.class_probabilities import Hyperparameters, Predictor
from crossde.output.storage import read_arrays, write_arrays
from crossde.readers.options import ReadOptions
from crossde.readers.scale import Transform
from crossde.readers.sources import Source
from crossde.version import __version__

FORMAT_VERSION = 1
MODEL_FILE = "model.npz"
_INTERVAL_LEVEL = 0.95
_FAR_SDS = 4
_UNCHANGED = Transform()


class LinearRule(NamedTuple):
    coef: np.ndarray  # (class, gene)
    intercept: np.ndarray

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        return special.softmax(x @ self.coef.T + self.intercept, axis=1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Classifier:
    """What ``classify`` trained on all samples. ``genes`` are those that it needs."""

    method: str
    classes: tuple[str, ...]
    genes: pd.Index
    converged: bool
    _means: np.ndarray  # of the genes in training
    _sds: np.ndarray
    _rule: LinearRule | Predictor
    _seed: int
    _transform: Transform = _UNCHANGED  # of the values in training

    def __repr__(self) -> str:
        return f"<Classifier: {self.method}, {counted(len(self.genes), 'gene')}, classes {some(self.classes)}>"

    def predict(self, data: Source, *, allow_missing: bool = False, **reading: Any) -> pd.DataFrame:
        """A row per sample of a file or table, with genes in its rows or its columns. Other genes are ignored.

        A missing value takes the gene's mean in training. So does an absent gene, if ``allow_missing`` is set.
        Values are transformed as those in training were. ``reading`` takes the options of docs/input.md.
        """
        origin, values, notices = read_new(data, self.genes, self._transform, ReadOptions.of(reading))
        if len(absent := self.genes[~self.genes.isin(values.columns)]):
            lack = (
                f"{origin} lacks {len(absent):,} of the model's {counted(len(self.genes), 'gene')}: {some(absent, 20)}."
            )
            if len(absent) == len(self.genes):
                raise InputError(f"{lack} Use the same kind of gene id as in training.")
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
        for notice in notices + self._scale_notices(x, values.index):
            notify(notice)
        if not self.converged:
            notify("This classifier had NOT CONVERGED when it was trained. Train it again.", ConvergenceWarning)
        return self._table(np.where(gaps, self._means, x), values.index).assign(filled_values=gaps.sum(axis=1))

    def _probabilities(self, values: pd.DataFrame) -> np.ndarray:
        x = values[self.genes].to_numpy()
        return self._rule.probabilities(np.where(np.isnan(x), self._means, x))

    def _table(self, x: np.ndarray, samples: pd.Index) -> pd.DataFrame:
        blocks = {"p": self._rule.probabilities(x)}
        if isinstance(self._rule, Predictor):
            blocks["lower"], blocks["upper"] = self._rule.intervals(x, _INTERVAL_LEVEL, self._seed)
        columns = {
            f"{kind}_{name}": block[:, k] for kind, block in blocks.items() for k, name in enumerate(self.classes)
        }
        predicted = np.array(self.classes, object)[blocks["p"].argmax(axis=1)]
        return pd.DataFrame({"predicted": predicted} | columns, samples.rename("sample"))

    def _scale_notices(self, x: np.ndarray, samples: pd.Index) -> list[str]:
        far = pd.DataFrame(np.abs(x - self._means) / self._sds).median(axis=1).to_numpy() > _FAR_SDS
        return [
            f"In {counted(far.sum(), 'sample')} ({some(samples[far])}) most of the model's genes are over {_FAR_SDS} "
            "sds from their training means. Do not trust these predictions; check the scale and the normalisation."
        ] * bool(far.any())

    def save(self, folder: str | PathLike[str]) -> None:
        """Write model.npz, which ``load_classifier`` and ``crossde predict`` read."""
        rule = self._rule
        parts: dict[str, Any] = (
            {"linear": rule} if isinstance(rule, LinearRule) else {"basis": rule.basis, "draws": rule.draws}
        )
        arrays = {f"{part}.{name}": x for part, fields in parts.items() for name, x in fields._asdict().items()}
        header: dict[str, Any] = {
            "crossde": __version__,
            "method": self.method,
            "classes": self.classes,
            "genes": list(self.genes),
        }
        header |= {"converged": self.converged, "seed": self._seed, "transform": self._transform._asdict()}
        Path(folder).mkdir(parents=True, exist_ok=True)
        write_arrays(
            Path(folder, MODEL_FILE), FORMAT_VERSION, header, arrays | {"means": self._means, "sds": self._sds}
        )


def load_classifier(folder: str | PathLike[str]) -> Classifier:
    """From the folder that ``crossde classify`` wrote, or from its model.npz."""
    path = Path(folder) if Path(folder).is_file() else Path(folder, MODEL_FILE)
    if not path.exists():
        raise InputError(f"{folder} holds no {MODEL_FILE}. Give the folder that crossde classify wrote.")
    header, arrays = read_arrays(path, FORMAT_VERSION)

    def part(name: str, fields: tuple[str, ...]) -> list[np.ndarray]:
        return [arrays[f"{name}.{field}"] for field in fields]

    try:
        rule = (
            Predictor(Basis(*part("basis", Basis._fields)), Hyperparameters(*part("draws", Hyperparameters._fields)))
            if header["method"] == "bayes"
            else LinearRule(*part("linear", LinearRule._fields))
        )
        return Classifier(
            method=header["method"],
            classes=tuple(header["classes"]),
            genes=pd.Index(header["genes"], dtype=str),
            converged=header["converged"],
            _means=arrays["means"],
            _sds=arrays["sds"],
            _rule=rule,
            _seed=header["seed"],
            _transform=Transform(**header["transform"]),
        )
    except KeyError as error:
        raise InputError(f"{path} is no classifier, for it lacks {error}. Run crossde classify again.") from None

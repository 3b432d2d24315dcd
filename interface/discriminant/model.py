"""A trained rule over named genes, as plain data, and its stored form."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crossde.errors import InputError
from crossde.inference.bayesian_lda import Basis
from crossde.inference.class_probabilities import Hyperparameters, Predictor
from crossde.inference.sparse_lda import ProjectedRule
from crossde.output.storage import read_arrays, write_arrays
from crossde.readers.scale import Transform
from crossde.version import __version__

FORMAT_VERSION = 2
MODEL_FILE = "model.npz"
_UNCHANGED = Transform()


class LinearRule(NamedTuple):
    coef: np.ndarray  # (class, gene)
    intercept: np.ndarray

    def tempered(self, factor: float) -> "LinearRule":
        """It predicts the same classes, less surely."""
        return LinearRule(factor * self.coef, factor * self.intercept)

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        return special.softmax(x @ self.coef.T + self.intercept, axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    method: str
    classes: tuple[str, ...]
    genes: pd.Index
    converged: bool
    means: np.ndarray  # of the genes in training
    sds: np.ndarray
    rule: LinearRule | ProjectedRule | Predictor
    seed: int
    transform: Transform = _UNCHANGED  # of the values in training
    read_shares: pd.Series | None = None  # for counts, of every row in training. Version 1 has none

    def probabilities(self, values: pd.DataFrame) -> np.ndarray:
        """(sample, class), from samples × genes."""
        return self.rule.probabilities(self.filled(values))

    def filled(self, values: pd.DataFrame) -> np.ndarray:
        """The model's genes. A missing value takes the gene's mean in training."""
        x = values[self.genes].to_numpy()
        return np.where(np.isnan(x), self.means, x)


def write_model(model: Model, path: Path) -> None:
    rule = model.rule
    parts: dict[str, Any] = (
        {"basis": rule.basis, "draws": rule.draws} if isinstance(rule, Predictor) else {"linear": rule}
    )
    arrays = {f"{part}.{name}": x for part, fields in parts.items() for name, x in fields._asdict().items()}
    header = {
        "crossde": __version__,
        "method": model.method,
        "classes": model.classes,
        "genes": list(model.genes),
        "converged": model.converged,
        "seed": model.seed,
        "transform": model.transform._asdict(),
    }
    if model.read_shares is not None:
        header["counted_genes"], arrays["read_shares"] = list(model.read_shares.index), model.read_shares.to_numpy()
    write_arrays(path, FORMAT_VERSION, header, arrays | {"means": model.means, "sds": model.sds})


def read_model(path: Path) -> Model:
    header, arrays = read_arrays(path, FORMAT_VERSION)

    def part(name: str, fields: tuple[str, ...]) -> list[np.ndarray]:
        return [arrays[f"{name}.{field}"] for field in fields]

    try:
        rule: LinearRule | ProjectedRule | Predictor = (
            Predictor(Basis(*part("basis", Basis._fields)), Hyperparameters(*part("draws", Hyperparameters._fields)))
            if header["method"] == "bayes"
            else ProjectedRule(*part("linear", ProjectedRule._fields))
            if header["method"] == "sparse-bayes"
            else LinearRule(*part("linear", LinearRule._fields))
        )
        return Model(
            method=header["method"],
            classes=tuple(header["classes"]),
            genes=pd.Index(header["genes"], dtype=str),
            converged=header["converged"],
            means=arrays["means"],
            sds=arrays["sds"],
            rule=rule,
            seed=header["seed"],
            transform=Transform(**header["transform"]),
            read_shares=pd.Series(arrays["read_shares"], header["counted_genes"]) if "read_shares" in arrays else None,
        )
    except KeyError as error:
        raise InputError(f"{path} is no classifier, for it lacks {error}. Run crossde classify again.") from None

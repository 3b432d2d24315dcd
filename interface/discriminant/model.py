"""A trained rule over named genes, as plain data, and its stored form."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crossde.discriminant.across_studies.rule import CohortRule
from crossde.errors import InputError
from crossde.output.storage import read_arrays, write_arrays
from crossde.readers.scale import Transform
from crossde.version import __version__

if TYPE_CHECKING:
    from crossde.inference.class_probabilities import Predictor
    from crossde.inference.sparse_lda import ProjectedRule

FORMAT_VERSION = 4
MODEL_FILE, VALIDATION_FILE = "model.npz", "cross_validation.csv"
_UNCHANGED = Transform()


class LinearRule(NamedTuple):
    coef: np.ndarray  # (class, gene)
    intercept: np.ndarray

    def tempered(self, factor: float, priors: np.ndarray, shares: np.ndarray) -> "LinearRule":
        """Scales the evidence by ``factor``, and puts the classes' ``shares`` in place of the rule's own ``priors``."""
        return LinearRule(factor * self.coef, factor * (self.intercept - np.log(priors)) + np.log(shares))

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
    rule: "LinearRule | ProjectedRule | Predictor | CohortRule"
    seed: int
    class_means: np.ndarray | None = None  # (class, gene), of one study. Versions 1 and 2 have none
    samples: int = 0  # that those means are of
    transform: Transform = _UNCHANGED  # of the values in training
    read_shares: pd.Series | None = None  # for counts, of every row in training. Version 1 has none

    def probabilities(self, values: pd.DataFrame) -> np.ndarray:
        """The (sample, class) probabilities of samples × genes, by a rule that takes each sample on its own."""
        assert not isinstance(self.rule, CohortRule)
        return self.rule.probabilities(self.filled(values))

    def filled(self, values: pd.DataFrame) -> np.ndarray:
        """The model's genes. A missing value takes the gene's mean in training."""
        x = values[self.genes].to_numpy()
        return np.where(np.isnan(x), self.means, x)


def write_model(model: Model, path: Path) -> None:
    rule: Any = model.rule
    parts = {"cohort" if isinstance(rule, CohortRule) else "linear": rule}
    if model.method == "bayes":
        parts = {"basis": rule.basis, "draws": rule.draws}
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
    if model.class_means is not None:
        header["samples"], arrays["class_means"] = model.samples, model.class_means
    if model.read_shares is not None:
        header["counted_genes"], arrays["read_shares"] = list(model.read_shares.index), model.read_shares.to_numpy()
    write_arrays(path, FORMAT_VERSION, header, arrays | {"means": model.means, "sds": model.sds})


def read_model(path: Path) -> Model:
    header, arrays = read_arrays(path, FORMAT_VERSION)
    try:
        return Model(
            method=header["method"],
            classes=tuple(header["classes"]),
            genes=pd.Index(header["genes"], dtype=str),
            converged=header["converged"],
            means=arrays["means"],
            sds=arrays["sds"],
            rule=_stored_rule(header["method"], arrays),
            class_means=arrays.get("class_means"),
            samples=header.get("samples", 0),
            seed=header["seed"],
            transform=Transform(**header["transform"]),
            read_shares=pd.Series(arrays["read_shares"], header["counted_genes"]) if "read_shares" in arrays else None,
        )
    except KeyError as error:
        raise InputError(f"{path} is no classifier, for it lacks {error}. Run crossde classify again.") from None


def _stored_rule(method: str, arrays: dict[str, np.ndarray]) -> "LinearRule | ProjectedRule | Predictor | CohortRule":
    """The Bayesian rules are imported only if need be, since they load JAX."""

    def part(name: str, kind: Any) -> Any:
        """A field with a default is one that earlier versions lack."""
        stored = [field for field in kind._fields if f"{name}.{field}" in arrays or field not in kind._field_defaults]
        return kind(**{field: arrays[f"{name}.{field}"] for field in stored})

    if method == "bayes":
        from crossde.inference.bayesian_lda import Basis
        from crossde.inference.class_probabilities import Hyperparameters, Predictor

        return Predictor(part("basis", Basis), part("draws", Hyperparameters))
    if method == "sparse-bayes":
        from crossde.inference.sparse_lda import ProjectedRule

        return part("linear", ProjectedRule)
    return part("cohort", CohortRule) if "cohort.weights" in arrays else part("linear", LinearRule)

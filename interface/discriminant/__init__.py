"""Which genes tell classes apart: four kinds of linear discriminant analysis. See docs/discriminant.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from crossde.discriminant import plots
    from crossde.discriminant.bayesian import BayesianLDA
    from crossde.discriminant.classification import Classification, classify
    from crossde.discriminant.classifier import Classifier, load_classifier
    from crossde.discriminant.fisher import FisherLDA, sums_of_squares
    from crossde.discriminant.ranking import CatSelector, cat_scores, rank_features
    from crossde.discriminant.shrinkage import ShrinkageLDA, centroids
    from crossde.discriminant.sparse import SparseLDA

__all__ = [
    "BayesianLDA",
    "CatSelector",
    "Classification",
    "Classifier",
    "FisherLDA",
    "ShrinkageLDA",
    "SparseLDA",
    "cat_scores",
    "centroids",
    "classify",
    "load_classifier",
    "plots",
    "rank_features",
    "sums_of_squares",
]

# JAX, scikit-learn and matplotlib take seconds to import, so each name is imported on first use.
_HOMES = {
    "BayesianLDA": "bayesian",
    "CatSelector": "ranking",
    "Classification": "classification",
    "Classifier": "classifier",
    "FisherLDA": "fisher",
    "ShrinkageLDA": "shrinkage",
    "SparseLDA": "sparse",
    "cat_scores": "ranking",
    "centroids": "shrinkage",
    "classify": "classification",
    "load_classifier": "classifier",
    "rank_features": "ranking",
    "sums_of_squares": "fisher",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("crossde.discriminant.plots")
    if name in _HOMES:
        return getattr(import_module(f"crossde.discriminant.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'crossde.discriminant' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""Which genes tell classes apart: four kinds of linear discriminant analysis. See docs/discriminant.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from crossde.discriminant.bayesian import BayesianLDA
from crossde.discriminant.classification import Classification, classify
from crossde.discriminant.classifier import Classifier, load_classifier
from crossde.discriminant.fisher import FisherLDA, sums_of_squares
from crossde.discriminant.ranking import CatSelector, cat_scores, rank_features
from crossde.discriminant.shrinkage import ShrinkageLDA, centroids
from crossde.discriminant.sparse import SparseLDA

if TYPE_CHECKING:
    from crossde.discriminant import plots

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


def __getattr__(name: str) -> Any:
    if name == "plots":  # matplotlib is slow to import
        return import_module("crossde.discriminant.plots")
    raise AttributeError(f"module 'crossde.discriminant' has no attribute {name!r}")

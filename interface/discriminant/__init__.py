"""Which genes tell classes apart: four kinds of linear discriminant analysis. See docs/discriminant.md."""

from typing import TYPE_CHECKING

from crossde.lazy import on_first_use

if TYPE_CHECKING:
    from crossde.discriminant import plots
    from crossde.discriminant.classification import Classification, classify
    from crossde.discriminant.classifier import Classifier, load_classifier
    from crossde.discriminant.estimators.bayesian import BayesianLDA
    from crossde.discriminant.estimators.projecting import FisherLDA, SparseLDA, sums_of_squares
    from crossde.discriminant.estimators.ranking import CatSelector, cat_scores, rank_features
    from crossde.discriminant.estimators.shrinkage import ShrinkageLDA, centroids
    from crossde.discriminant.evaluation.result import Evaluation

__all__ = [
    "BayesianLDA",
    "CatSelector",
    "Classification",
    "Classifier",
    "Evaluation",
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

__getattr__, __dir__ = on_first_use(globals())

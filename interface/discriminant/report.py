"""The report of ``crossde classify``, on one study or on several."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.figure import Figure

from crossde.discriminant import plots, verdict
from crossde.discriminant.across_studies import verdict as of_studies
from crossde.discriminant.cross_validation import CrossValidation
from crossde.models.frequentist.discriminant.signature import roc_curve
from crossde.output.pages import embedded_image, render
from crossde.output.plotting import BLUE, GREY, axes_grid, literal
from crossde.version import __version__

if TYPE_CHECKING:  # it loads JAX, which a classifier of several studies does without
    from crossde.discriminant.one_study import Trained

TOP_GENES = 30


def report_page(result: CrossValidation, trained: "Trained", all_genes: pd.DataFrame) -> str:
    """``all_genes`` is samples × genes, before any selection."""
    fitted = (trained.estimator, trained.x, trained.labels)
    truth, predicted = (result.predictions[name].to_numpy(str) for name in ("label", "predicted"))
    figures = {
        "confusion": lambda figure: plots.confusion(truth, predicted, ax=figure.add_subplot()),
        "calibration": lambda figure: plots.calibration(truth, result.probabilities, ax=figure.add_subplot()),
        "scores": lambda figure: plots.scores(*fitted, pca_of=all_genes, figure=figure),
        "scree": lambda figure: plots.scree(*fitted, ax=figure.add_subplot()).set_title("Scree plot, training set"),
        "loadings": lambda figure: plots.loadings(*fitted, figure=figure),
        "ranking": lambda figure: plots.ranking(result.ranking, TOP_GENES, figure=figure),
    }
    by_class = (result.predictions["label"] != result.predictions["predicted"]).groupby(truth).mean()
    return render(
        "classify.html",
        result=result,
        trained=trained,
        words=verdict,
        model_in_words=verdict.model(result, trained),
        figures={name: embedded_image(draw) for name, draw in figures.items()},
        classes=result.labels.value_counts().sort_index().to_frame("samples").assign(error=by_class),
        top=result.ranking.head(TOP_GENES),
        hyperparameters=getattr(trained.estimator, "hyperparameters_", None),
        version=__version__,
    )


_MOST_PANELS, _COLUMNS, _LONGEST_NAME, _MOST_GENES = 12, 4, 24, 500


def page_of_studies(result: CrossValidation) -> str:
    truth = result.predictions["label"].to_numpy(str)
    figures: dict[str, Callable[[Figure], object]] = {
        "roc": partial(_roc_curves, result),
        "calibration": lambda figure: plots.calibration(truth, result.probabilities, ax=figure.add_subplot()),
    }
    return render(
        "classify_across.html",
        result=result,
        words=of_studies,
        figures={name: embedded_image(draw) for name, draw in figures.items()},
        signature=result.ranking[result.ranking["in_model"]].head(_MOST_GENES),
        version=__version__,
    )


def _roc_curves(result: CrossValidation, figure: Figure) -> None:
    """A panel for each study, or one for all where they are many."""
    assert result.studies is not None
    case, control = result.options["case"], result.options["control"]
    apart = len(result.studies) <= _MOST_PANELS
    axes = axes_grid(figure, len(result.studies), _COLUMNS, 2.7, 2.7) if apart else axes_grid(figure, 1, 1, 5, 4.6)
    for index, (name, row) in enumerate(result.studies.iterrows()):
        own, ax = result.predictions[result.predictions["study"] == name], axes[index * apart]
        curve = roc_curve(own[f"p_{case}"].to_numpy(), (own["label"] == case).to_numpy())
        ax.plot(*curve, color=BLUE, alpha=1 if apart else 0.3)
        if apart:
            ax.set_title(literal(textwrap.fill(str(name), _LONGEST_NAME)), fontsize="medium")
            area = f"AUC {row.auc:.2f}\n({row.auc_lower:.2f} to {row.auc_upper:.2f})"
            ax.text(1, 0.02, area, ha="right", va="bottom", fontsize="small")
    for ax in axes:
        ax.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1)
        ax.set(xticks=(0, 0.5, 1), yticks=(0, 0.5, 1))
    figure.supxlabel(literal(f"share of {control[:_LONGEST_NAME]} samples above the cut"), fontsize="medium")
    figure.supylabel(literal(f"share of {case[:_LONGEST_NAME]} above it"), fontsize="medium")

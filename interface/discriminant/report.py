"""The report of ``crossde classify`` on one study."""

import pandas as pd

from crossde.discriminant import plots, verdict
from crossde.discriminant.findings import Findings
from crossde.discriminant.recipe import Trained
from crossde.output.pages import embedded_image, render
from crossde.version import __version__

TOP_GENES = 30


def report_page(result: Findings, trained: Trained, all_genes: pd.DataFrame) -> str:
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

"""``Evaluation``: what ``Classifier.evaluate`` returns."""

import html
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from crossde.discriminant.evaluation.accuracy import Accuracy
from crossde.discriminant.evaluation.files import files_beside, write_predictions
from crossde.discriminant.evaluation.words import in_words
from crossde.output.tables import write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(Accuracy):
    """Predictions for new samples, with their ``auc``, ``error`` and ``brier`` score against the known classes.

    Attributes
    ----------
    predictions : DataFrame
        That of ``Classifier.predict``, with each sample's true class as ``label``. The figures leave out a sample
        that has none.
    classes : tuple of str
        The classifier's classes.
    notices : tuple of str
        The warnings of reading and predicting.
    converged : bool
        Whether the classifier's fit converged.
    """

    def __repr__(self) -> str:
        return f"<Evaluation: AUC {self.auc:.2f}, error {self.error:.1%}, Brier score {self.brier:.3f}>"

    def _repr_html_(self) -> str:
        return f"<div>{''.join(f'<p>{html.escape(text)}</p>' for text in in_words(self)[:3])}</div>"

    def plot_roc(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the ROC curve; for more than two classes, that of each against the rest.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. Default: a new figure.

        Returns
        -------
        Axes
            The plot.
        """
        from crossde.discriminant.evaluation.report import roc_plot  # matplotlib is slow to import

        return roc_plot(self, ax)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the predictions to NAME.csv, with NAME.accuracy.csv and NAME.report.html beside it.

        Parameters
        ----------
        path : str or path
            The CSV file of the predictions.
        overwrite : bool
            Replace the files that are there, which are otherwise refused.
        """
        from crossde.discriminant.evaluation.report import page

        beside, text = files_beside(Path(path)), page(self)
        writers = {
            beside.accuracy: lambda partial: write_csv(self._figures(), partial),
            beside.report: lambda partial: partial.write_text(text, encoding="utf-8"),
        }
        write_predictions(self.predictions, Path(path), overwrite, writers)

    def _figures(self) -> pd.DataFrame:
        lower, upper = self.auc_interval
        row = {"samples": len(self._labelled), "auc": self.auc, "auc_lower": lower, "auc_upper": upper}
        row |= {name: getattr(self, name) for name in ("error", "baseline_error", "brier", "baseline_brier")}
        return pd.DataFrame([row])

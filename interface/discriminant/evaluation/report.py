"""The ROC curve and the page of ``crossde predict --label``."""

from collections.abc import Callable
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crossde.discriminant import plots
from crossde.discriminant.evaluation.accuracy import Accuracy
from crossde.discriminant.evaluation.words import in_words
from crossde.errors import InputError
from crossde.output.pages import embedded_image, render
from crossde.output.plotting import BLUE, GREY, UNSIGNED, literal, single_axes
from crossde.version import __version__

_LONGEST_NAME = 24


def roc_plot(result: Accuracy, ax: Axes | None) -> Axes:
    """A curve for each class even if there are two, since a classifier does not know which is the disease."""
    if len(classes := result.by_class) < 2:
        raise InputError(in_words(result).order)
    ax, points, lines, texts = single_axes(ax, 5, 4.4), result.roc, [], []
    styles = zip(cycle((BLUE, *UNSIGNED)), cycle(("-", "-.")), strict=False)
    for row, (colour, style) in zip(classes.itertuples(), styles, strict=False):
        own = points[points["class"] == row.Index]
        lines += ax.plot(own["false_positive_rate"], own["true_positive_rate"], style, color=colour)
        name = literal(row.Index[:_LONGEST_NAME])
        texts.append(f"finding {name}: AUC {row.auc:.2f} ({row.auc_lower:.2f} to {row.auc_upper:.2f})")
    ax.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1)
    ax.legend(lines, texts, loc="lower right", fontsize="small")
    ax.set(xlabel="1 - specificity", ylabel="sensitivity", title="ROC curve")
    return ax


def page(result: Accuracy) -> str:
    labelled = result.predictions.dropna(subset="label")
    truth, predicted = (labelled[name].to_numpy(str) for name in ("label", "predicted"))
    p = labelled[[f"p_{name}" for name in result.classes]].set_axis(list(result.classes), axis=1)
    figures: dict[str, Callable[[Figure], object]] = {
        "confusion": lambda figure: plots.confusion(truth, predicted, ax=figure.add_subplot()),
        "calibration": lambda figure: plots.calibration(truth, p, ax=figure.add_subplot()),
    }
    if len(result.by_class) > 1:
        figures["roc"] = lambda figure: roc_plot(result, figure.add_subplot())
    return render(
        "predict.html",
        result=result,
        words=in_words(result),
        figures={name: embedded_image(draw) for name, draw in figures.items()},
        version=__version__,
    )

"""The report of ``crossde classify`` on several studies."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from crossde.discriminant import plots
from crossde.discriminant.across_studies import verdict
from crossde.discriminant.findings import Findings
from crossde.models.frequentist.roc import roc_curve
from crossde.output.pages import embedded_image, render
from crossde.output.plotting import BLUE, GREY, axes_grid, literal
from crossde.version import __version__

_MOST_PANELS, _COLUMNS, _LONGEST_NAME, _MOST_GENES = 12, 4, 24, 500


def report_page(result: Findings) -> str:
    truth = result.predictions["label"].to_numpy(str)
    figures: dict[str, Callable[[Figure], object]] = {
        "roc": partial(_roc_curves, result),
        "calibration": lambda figure: plots.calibration(truth, result.probabilities, ax=figure.add_subplot()),
    }
    return render(
        "classify_across.html",
        result=result,
        words=verdict,
        figures={name: embedded_image(draw) for name, draw in figures.items()},
        signature=result.ranking[result.ranking["in_model"]].head(_MOST_GENES),
        version=__version__,
    )


def _roc_curves(result: Findings, figure: Figure) -> None:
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
            ax.set_title(literal(str(name)[:_LONGEST_NAME]), fontsize="medium")
            area = f"AUC {row.auc:.2f}\n({row.auc_lower:.2f} to {row.auc_upper:.2f})"
            ax.text(1, 0.02, area, ha="right", va="bottom", fontsize="small")
    for ax in axes:
        ax.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1)
        ax.set(xticks=(0, 0.5, 1), yticks=(0, 0.5, 1))
    figure.supxlabel(literal(f"share of {control[:_LONGEST_NAME]} samples above the cut"), fontsize="medium")
    figure.supylabel(literal(f"share of {case[:_LONGEST_NAME]} above it"), fontsize="medium")

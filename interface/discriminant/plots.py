"""The plots of the classifier's report. Each returns matplotlib axes, drawn on ``ax`` or ``figure`` if one is given."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from crossde.errors import InputError
from crossde.models.frequentist.discriminant.signature import wilson_interval
from crossde.output.plotting import BLUE, GREY, ORANGE, axes_grid, literal, single_axes

if TYPE_CHECKING:
    from crossde.discriminant.estimators.projecting import Directions

__all__ = ["calibration", "confusion", "loadings", "ranking", "scores", "scree"]

_COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e6b400", "#56b4e9", "#222222")
_MARKERS = "os^Dv"
_MOST_PANELS, _NAMED_LOADINGS, _CALIBRATION_BINS = 4, 3, 5


def _short(name: object, length: int = 22) -> str:
    return literal(str(name) if len(str(name)) <= length else f"{str(name)[: length - 1]}…")


def _directions(model: Any, X: Any, y: Any) -> "Directions":
    from crossde.discriminant.estimators.projecting import (
        directions_of,  # loads JAX, which the plots of predictions do without
    )

    return directions_of(model, X, y)


def scores(
    model: Any, X: Any, y: Any, *, training: bool = True, pca_of: Any = None, figure: Figure | None = None
) -> np.ndarray:
    """Principal components beside the discriminant scores.

    Parameters
    ----------
    model : estimator
        A fitted classifier of ``crossde.discriminant``, or a pipeline that ends in one.
    X : array-like or DataFrame, (sample, feature)
        The samples to show.
    y : array-like, (sample,)
        Their classes.
    training : bool
        Whether the model was trained on these samples. The title then warns that their separation is optimistic.
    pca_of : array-like, (sample, feature), optional
        Other features for the principal components, such as all genes. Default: ``X``.
    figure : Figure, optional
        Where to draw. Default: a new one.

    Returns
    -------
    ndarray of Axes
        The principal components, then the discriminant scores.
    """
    from sklearn.decomposition import PCA

    axes, everything = axes_grid(figure, 2, 2, 4.8, 3.8), np.asarray(X if pca_of is None else pca_of, float)
    pca = PCA(min(2, *everything.shape), random_state=0)
    components = pca.fit_transform(everything)
    names = [f"PC {index + 1} ({share:.0%})" for index, share in enumerate(pca.explained_variance_ratio_)]
    _scatter(axes[0], components, np.asarray(y), names)
    _scatter(axes[1], _directions(model, X, y).scores, np.asarray(y), ["discriminant 1", "discriminant 2"])
    axes[0].set_title("PCA, which ignores the classes")
    axes[1].set_title("Training set: separation is optimistic" if training else "Discriminant scores of new samples")
    handles = axes[0].collections
    axes[0].figure.legend(handles, map(_short, np.unique(y)), loc="outside lower center", ncols=6, frameon=False)
    return axes


def _scatter(ax: Axes, points: np.ndarray, labels: np.ndarray, names: list[str]) -> None:
    """With one dimension, each class gets a strip."""
    classes, is_flat = np.unique(labels), points.shape[1] < 2
    across = points[:, 0] if points.shape[1] else np.zeros(len(points))
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(points))
    up = classes.searchsorted(labels) + jitter if is_flat else points[:, 1]
    for name, colour, marker in zip(classes, cycle(_COLOURS), cycle(_MARKERS), strict=False):
        ax.scatter(across[labels == name], up[labels == name], 20, colour, marker=marker, alpha=0.8, linewidths=0)
    ax.set(xlabel=names[0], ylabel="" if is_flat else names[1])
    if is_flat:
        ax.set_yticks(range(len(classes)), map(_short, classes))


def scree(model: Any, X: Any, y: Any, *, ax: Axes | None = None) -> Axes:
    """Each direction's ratio of between to within sums of squares: for Fisher's LDA, the eigenvalues.

    Parameters
    ----------
    model : estimator
        A fitted classifier of ``crossde.discriminant``, or a pipeline that ends in one.
    X : array-like or DataFrame, (sample, feature)
        The samples to show.
    y : array-like, (sample,)
        Their classes.
    ax : Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    ratios, ax = _directions(model, X, y).ratios, single_axes(ax)
    bars = ax.bar(np.arange(len(ratios)) + 1, ratios, 0.6, color=BLUE)
    ax.bar_label(bars, fmt="%.3g")
    ax.set(xlabel="discriminant", ylabel="between / within sum of squares", title="Scree plot, on the samples given")
    ax.set(xticks=np.arange(len(ratios)) + 1, xlim=(0, len(ratios) + 1))
    ax.margins(y=0.1)
    return ax


def loadings(model: Any, X: Any, y: Any, *, figure: Figure | None = None) -> np.ndarray:
    """The loadings of the first four directions, with lines at their mean and at ±2 sd. The largest are named.

    Parameters
    ----------
    model : estimator
        A fitted classifier of ``crossde.discriminant``, or a pipeline that ends in one.
    X : array-like or DataFrame, (sample, feature)
        The samples to show.
    y : array-like, (sample,)
        Their classes.
    figure : Figure, optional
        Where to draw. Default: a new one.

    Returns
    -------
    ndarray of Axes
        One for each direction.
    """
    table = _directions(model, X, y).loadings.iloc[:, :_MOST_PANELS]
    axes = axes_grid(figure, max(table.shape[1], 1), 2 if table.shape[1] == 4 else 3, 3.5, 3.2)
    for ax, (index, column) in zip(axes, table.items(), strict=False):
        values, band = column.to_numpy(), 2 * column.std()
        outside = np.abs(values - values.mean()) > band
        for chosen, colour in ((~outside, GREY), (outside, ORANGE)):
            ax.plot(np.flatnonzero(chosen) + 1, values[chosen], ".", color=colour, markersize=4, rasterized=True)
        for level, style in ((0, "-"), (band, "--"), (-band, "--")):
            ax.axhline(values.mean() + level, color=BLUE, linestyle=style, linewidth=0.8)
        for position in np.argsort(-np.abs(values))[: min(_NAMED_LOADINGS, np.count_nonzero(values))]:
            side = "right" if position > len(values) / 2 else "left"
            point = (position + 1, values[position])
            ax.annotate(f" {_short(column.index[position], 14)} ", point, ha=side, va="center", fontsize="x-small")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.set(xlabel="feature", ylabel="loading", title=f"Discriminant {index + 1}")
    return axes


def ranking(table: pd.DataFrame, top: int = 40, *, figure: Figure | None = None) -> np.ndarray:
    """The CAT scores of the best features in each class.

    Parameters
    ----------
    table : DataFrame
        From ``rank_features``, or a selector's ``ranking_``.
    top : int
        How many features to show.
    figure : Figure, optional
        Where to draw. Default: a new one.

    Returns
    -------
    ndarray of Axes
        One for each class.
    """
    cat = table.filter(regex="^cat_").head(top)
    if cat.empty:
        raise InputError("The table has no CAT scores. Give the result of rank_features, or a selector's ranking_.")
    columns = min(cat.shape[1], 6)
    axes = axes_grid(figure, cat.shape[1], columns, 1.7 + 1.4 / columns, 0.9 + 0.17 * len(cat))
    rows, reach = np.arange(len(cat)), 1.1 * np.abs(cat.to_numpy()).max() or 1
    for index, (ax, (name, values)) in enumerate(zip(axes, cat.items(), strict=True)):
        ax.barh(rows, values, 0.6, color=np.where(values > 0, ORANGE, BLUE))
        ax.axvline(0, color="black", linewidth=0.6)
        ax.set(title=_short(name.removeprefix("cat_"), 16), xlabel="CAT score", xlim=(-reach, reach))
        ax.set_yticks(rows, [_short(gene) if index % columns == 0 else "" for gene in cat.index], fontsize="x-small")
        ax.set_ylim(len(cat) - 0.4, -0.6)
    return axes


def confusion(y: Any, predicted: Any, *, ax: Axes | None = None) -> Axes:
    """Counts of true against predicted classes, shaded by their share of the true class.

    Parameters
    ----------
    y : array-like, (sample,)
        The true classes.
    predicted : array-like, (sample,)
        The predicted classes.
    ax : Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    classes, ax = np.union1d(y, predicted), single_axes(ax)
    counts = np.zeros((len(classes), len(classes)), int)
    np.add.at(counts, (classes.searchsorted(y), classes.searchsorted(predicted)), 1)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shares[row, column] > 0.6 else "black"
        ax.text(column, row, f"{count:,}", ha="center", va="center", color=colour, fontsize=min(11, 80 / len(classes)))
    names = [_short(name, 16) for name in classes]
    ax.set_xticks(range(len(classes)), names, rotation=30, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(classes)), names)
    ax.set(xlabel="predicted class", ylabel="true class", title="Confusion matrix")
    return ax


def calibration(y: Any, probabilities: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """How often a class was the true one, against the probability given to it.

    Parameters
    ----------
    y : array-like, (sample,)
        The true classes.
    probabilities : DataFrame, samples × classes
        Held-out probabilities, with columns named by class.
    ax : Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    if not isinstance(probabilities, pd.DataFrame) or not np.isin(y, probabilities.columns).all():
        raise InputError("probabilities must be a DataFrame with a column for each class, such as model.classes_.")
    ax, given = single_axes(ax), probabilities.to_numpy().ravel()
    happened = (np.asarray(y)[:, None] == probabilities.columns.to_numpy()).ravel()
    bins = np.minimum((given * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)
    ax.plot([0, 1], [0, 1], "--", color=GREY)
    for inside in (bins == index for index in np.unique(bins)):
        point = given[inside].mean(), happened[inside].mean()
        ax.vlines(point[0], *wilson_interval(point[1], inside.sum()), color=BLUE)
        ax.plot(*point, "o", color=BLUE)
        ax.annotate(f"{inside.sum():,}", point, (6, -3), textcoords="offset points", fontsize="small")
    ax.set(xlabel="probability given to a class", ylabel="share that were of that class", title="Calibration")
    ax.set(xlim=(-0.05, 1.12), ylim=(-0.05, 1.05))
    return ax

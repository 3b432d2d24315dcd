"""What the plots share: above all an axis with a place for each study, which stays readable for a hundred."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crossde.output.notices import MOST_SHOWN_STUDIES
from crossde.output.plotting import GREY, literal

_LEAST_INCHES = 0.09  # per study


def length_for(studies: int, inches: float) -> float:
    """The axis's length. Each of a few studies gets so many inches, and more studies get less."""
    few = min(studies, MOST_SHOWN_STUDIES)
    return max(inches * few + 0.04 * (studies - few), _LEAST_INCHES * studies)


def name_size(studies: int) -> float:
    """In points."""
    return float(np.clip(400 / studies, 5.5, 8.5))


def name_columns(ax: Axes, names: Sequence[str], places: Sequence[float] | None = None) -> None:
    slant = {"rotation": 40, "ha": "right"} if len(names) <= 2 * MOST_SHOWN_STUDIES else {"rotation": 90}
    ax.set_xticks(places or range(len(names)), map(literal, names), fontsize=name_size(len(names)), **slant)


def mark_absent(ax: Axes, values: np.ndarray) -> None:
    """A cross for each NaN among the (row, study) values."""
    rows, columns = np.nonzero(np.isnan(values))
    size = name_size(values.shape[1]) / 2
    ax.plot(columns, rows, "x", color=GREY, markersize=size, markeredgewidth=0.7, scalex=False, scaley=False)


def on_axes(plot: Callable[..., object], fit: object) -> Callable[[Figure], object]:
    """A plot of one panel, as a function that draws on a whole figure."""
    return lambda figure: plot(fit, ax=figure.add_subplot())


def tick_label(value: float, _: int) -> str:
    return f"{value:g}".replace("-", "−")

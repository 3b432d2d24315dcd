"""The colours and layouts that all plots share."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

# In a fit's plots, orange is up or positive and blue is down or negative. What has no sign takes the other colours.
BLUE, ORANGE, PALE_BLUE, PALE_ORANGE = "#0072b2", "#d55e00", "#8ecbee", "#f5bb8a"
INK, GREY, FAINT, PURPLE = "#1c2128", "#8a8f98", "#c4c8ce", "#aa3377"
UNSIGNED = ("#009e73", PURPLE, "#ccbb44", "#555555", "#b59ad6", "#225522", "#ee99aa", "#663300")
SIGNED = LinearSegmentedColormap.from_list("signed", [BLUE, "white", ORANGE])


def single_axes(ax: Axes | None, width: float = 5, height: float = 3.6) -> Axes:
    return ax or axes_grid(None, 1, 1, width, height)[0]


def axes_grid(figure: Figure | None, panels: int, columns: int, width: float, height: float) -> np.ndarray:
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    across, down = max(width * columns, 4.5), height * rows + 0.4 * (panels > 1)
    figure.set_size_inches(across, down)
    figure.set_layout_engine("constrained" if panels < 4 else "none")
    grid = figure.add_gridspec(rows, columns)
    if panels >= 4:  # measuring so many labels would take longer than drawing them, so the margins are set in inches
        gap = min(0.6, 0.3 * height)
        edges = {"left": 0.8 / across, "bottom": 0.6 / down, "right": 1 - 0.15 / across, "top": 1 - 0.65 / down}
        grid.update(**edges, wspace=0.65 / (width - 0.65), hspace=gap / (height - gap))
    axes = [figure.add_subplot(grid[index]) for index in range(panels)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
        if panels > 4:
            ax.locator_params(nbins=4)  # most of the time to draw goes on ticks
    return np.array(axes)


def literal(text: str) -> str:
    """The text escaped, since Matplotlib would read what is between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def shared_legend(axes: np.ndarray, markerscale: float = 1, columns: int = 3) -> None:
    handles, labels = axes[0].get_legend_handles_labels()
    axes[0].figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        markerscale=markerscale,
        columnspacing=0.8,
        handletextpad=0.3,
    )

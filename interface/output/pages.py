"""What the HTML pages share: templates that escape users' text, and figures embedded in the page."""

import io
import re
import threading
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

_DPI = 150  # of the clouds of points; all else is drawn as vectors
_CLOUD = 500  # more points than this are smaller, and quicker to draw, as pixels
_STYLE = {
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "crossde",  # a page is the same each time
    "axes.titley": 1.0,  # or every tick label is measured, in case it lies above the axes
}
_ESCAPES = {"%": "%25", "#": "%23", "&": "%26", "'": "%27"}  # for a data address between single quotes
_DRAWING = threading.Lock()  # Matplotlib has one style for the whole process


def render(template: str, **values: Any) -> str:
    return _compiled(template).render(**values).lstrip()


@cache
def _compiled(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("crossde.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["number"] = _number
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template(name)


def _number(value: float, form: str = ",") -> str:
    text = "–" if pd.isna(value) else format(value, form)
    return text if text.strip("-0.%") else text.removeprefix("-")  # what rounds to 0 has no sign


def embedded_image(draw: Callable[[Figure], object], size: tuple[float, float] = (5, 3.8)) -> dict[str, Any]:
    """A figure as SVG, which the page both shows and saves, so that it is drawn only once."""
    with _DRAWING, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's own fonts show such names properly
        figure, buffer = Figure(size, dpi=_DPI, layout="constrained"), io.StringIO()
        canvas = FigureCanvasSVG(figure)
        draw(figure)
        for ax in figure.axes:
            points = {line: np.size(line.get_xdata()) for line in ax.lines}
            if sum(points.values()) > _CLOUD:
                for line, count in points.items():
                    line.set_rasterized(line.get_rasterized() or count > 2)  # a straight line stays a vector
        # savefig would draw it twice.
        canvas.print_svg(buffer, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return {"svg": _as_address(buffer.getvalue()), "width": round(96 * figure.get_figwidth())}


def _as_address(svg: str) -> str:
    """The SVG as a data URL.

    Base64 would be a third longer. XML allows no control characters, which a user's names may hold.
    """
    svg = re.sub(r"[\x00-\x1f] *", " ", svg[svg.index("<svg") :])
    svg = re.sub(r"font-family: [^;\"]+", "font-family: 'DejaVu Sans', Arial, sans-serif", svg)
    for letter, escape in _ESCAPES.items():
        svg = svg.replace(letter, escape)
    return svg

"""What the HTML pages share: templates that escape users' text, and figures embedded in the page."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import jinja2
import matplotlib.style
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("crossde.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["number"] = lambda value, form=",": "–" if pd.isna(value) else format(value, form)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template(template).render(**values).lstrip()


def embedded_image(draw: Callable[[Figure], object], size: tuple[float, float] = (5, 3.8)) -> dict[str, Any]:
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text shows such names properly
        figure, buffer = Figure(size, dpi=130, layout="constrained"), io.BytesIO()
        canvas = FigureCanvasAgg(figure)
        draw(figure)
        canvas.print_png(buffer)  # savefig would draw it twice
    return {"png": base64.b64encode(buffer.getvalue()).decode(), "width": round(96 * figure.get_figwidth())}

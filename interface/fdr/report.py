"""The report of ``crossde fdr``."""

import base64
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from crossde.fdr import plots, verdict
from crossde.fdr.methods import Findings
from crossde.fdr.plots import voxel_grid
from crossde.output.pages import embedded_image, render
from crossde.version import __version__

TOP_TESTS = 15
_LEADING_COLUMNS = 4
_LONG_FRACTION = re.compile(r"[+-]?\d*[.,]\d{4,}(e[+-]?\d+)?", re.IGNORECASE)


def report_page(analysis: Findings) -> str:
    p, local, bayes = analysis.results["p"], analysis.local, analysis.bayes

    def image(plot: Callable[..., object], *arguments: object) -> dict[str, Any]:
        return embedded_image(lambda figure: plot(*arguments, ax=figure.add_subplot()))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the analysis has given these notices already
        figures = {
            "methods": image(plots.methods, analysis),
            "p_histogram": image(plots.p_histogram, p, analysis.pi0),
            "step_up": image(plots.step_up, p, analysis.alpha, analysis.n_tests),
        }
    if local is not None:
        figures |= {
            name: image(getattr(plots, name), local)
            for name in ("mixture", "fdr_curves", "power_curve", "non_null_density")
        }
    if bayes is not None:
        figures["bayes_curve"] = image(plots.bayes_curve, bayes)

    top = np.argsort(-analysis.results["z"].abs().fillna(-1).to_numpy(), kind="stable")[: min(TOP_TESTS, p.count())]
    shown = [name for name in ("z", "p", "bh", "local_fdr", "bayes_fdr") if name in analysis.results]
    return render(
        "fdr.html",
        analysis=analysis,
        words=verdict,
        figures=figures,
        top_source=analysis.source.iloc[top, :_LEADING_COLUMNS].map(_rounded),
        top_results=analysis.results.iloc[top][shown],
        voxels=None if analysis.coordinates is None else _voxel_data(analysis),
        version=__version__,
    )


def _rounded(cell: object) -> str:
    """A cell of the user's table, as text. Ids such as 7157, 1.10 and 2310009E13 stay as they are."""
    text = "–" if pd.isna(cell) else str(cell).strip()
    if not _LONG_FRACTION.fullmatch(text):
        return text
    number = float(text.replace(",", "."))
    return f"{number:.0f}" if 1e3 <= round(abs(number)) < 1e9 else f"{number:.3g}"


def _voxel_data(analysis: Findings) -> dict[str, Any]:
    """Per tested voxel, little-endian 16-bit arrays: its cell, 100 z, and a bit for each method that calls it."""
    grid, z = voxel_grid(analysis.coordinates), analysis.results["z"].to_numpy()
    tested = ~np.isnan(z)
    calls = sum(analysis.discoveries(method) * 2**bit for bit, method in enumerate(analysis.methods.index))
    arrays = {
        "row": grid.row,
        "column": grid.column,
        "slice": grid.slice,
        "z": np.rint(100 * z.clip(-300, 300)),
        "calls": calls,
    }
    return {
        "arrays": {
            name: base64.b64encode(np.asarray(x)[tested].astype("<i2").tobytes()).decode() for name, x in arrays.items()
        },
        "height": grid.height,
        "width": grid.width,
        "slices": grid.slices,
    }

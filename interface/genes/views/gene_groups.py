"""Which list each gene is on, and the names and colours that all plots give the lists."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.genes import verdict
from crossde.genes.lists import directions
from crossde.genes.results import Results, has_forecast
from crossde.output.plotting import BLUE, FAINT, ORANGE, PALE_BLUE, PALE_ORANGE


class GeneGroup(NamedTuple):
    direction: int
    replicable: bool
    colour: str
    name: str
    size: int
    sentence: str

    @property
    def legend(self) -> str:
        return f"{self.name} ({self.size:,})"


def grouped(fit: Results) -> tuple[list[GeneGroup], pd.Series]:
    """The groups in the order of drawing, from the uncalled genes to the replicable ones, and each gene's index."""
    direction, case = directions(fit.genes), verdict.class_names(fit.studies)[0]
    index = direction.map({0: 0, -1: 1, 1: 2})
    lists = [(False, (BLUE, ORANGE), "", "")]
    if has_forecast(fit):
        index += 2 * (fit.genes["replicable"] & (direction != 0))
        lists = [
            (False, (PALE_BLUE, PALE_ORANGE), "called only, ", " in these studies, but it may not hold in others"),
            (True, (BLUE, ORANGE), "replicable, ", ", and it should hold in further studies"),
        ]
    counts = np.bincount(index, minlength=5).tolist()
    groups = [GeneGroup(0, False, FAINT, "not called", counts[0], "This gene is not called.")]
    for replicable, colours, name, outlook in lists:
        for sign, way, colour in zip((-1, 1), ("lower", "higher"), colours, strict=True):
            change, size = f"{way} in {case}", counts[len(groups)]
            groups.append(GeneGroup(sign, replicable, colour, name + change, size, f"It is {change}{outlook}."))
    return groups, index

"""Simulated studies with a known truth."""

import numpy as np
import pandas as pd

from crossde.errors import InputError
from crossde.studies.study import Study


def simulate_studies(
    genes: int = 1000, studies: int = 3, samples: int = 20, *, changed: float = 0.15, seed: int = 0
) -> tuple[list[Study], pd.Series]:
    """Simulate studies with a known truth.

    Every study lacks a tenth of the genes and 2% of the remaining values, and has its own level, scale and noise.

    Parameters
    ----------
    genes, studies : int
        How many of each.
    samples : int
        Per study; half of them are cases.
    changed : float
        The share of the genes that differ between the classes.
    seed : int
        The same seed gives the same studies.

    Returns
    -------
    studies : list of Study
    effect : Series
        Each gene's true effect, in sds.
    """
    if min(genes, studies) < 1 or samples < 4 or not 0 <= changed <= 1:
        raise InputError(
            "simulate_studies needs genes and studies of 1 or more, samples of 4 or more, and changed in [0, 1]."
        )
    generator = np.random.default_rng(seed)
    names = pd.Index([f"gene{number:0{len(str(genes))}}" for number in range(1, genes + 1)])
    effect = np.where(generator.random(genes) < changed, generator.normal(0, 1.2, genes), 0.0)
    level = generator.normal(0, 1.5, genes)
    is_case = np.arange(samples) >= samples // 2

    def simulate(name: str) -> Study:
        sd = np.sqrt(generator.gamma(4, 0.1, genes) * generator.uniform(0.7, 1.4))
        ratio = np.sqrt(generator.gamma(12, 1 / 12, genes))[:, None]
        mean = generator.normal(7, 1) + level + generator.normal(0, 0.7, genes)
        difference = effect * generator.normal(1, 0.25, genes) * sd
        noise = generator.standard_normal((genes, samples)) * sd[:, None] * np.where(is_case, 1 / ratio, ratio)
        values = mean[:, None] + difference[:, None] * (is_case - 0.5) + noise
        values[generator.random(values.shape) < 0.02] = np.nan
        columns = [f"{name}_sample{number}" for number in range(1, samples + 1)]
        expression = pd.DataFrame(values, names, columns).iloc[np.sort(generator.permutation(genes)[genes // 10 :])]
        return Study(name, expression, pd.Series(is_case, columns))

    return [simulate(f"study{number}") for number in range(1, studies + 1)], pd.Series(effect, names, name="effect")

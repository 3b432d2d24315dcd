"""The share of wrong signs among the calls, on simulated studies that break the model's assumptions one at a time."""

import warnings

import numpy as np
import pandas as pd

import crossde
from benchmarks.validation.calibration import wrong_share

SCENARIOS = ("normal noise", "heavy tails", "outlying samples", "one study without signal", "correlated genes")
STUDIES, SAMPLES, CHANGED = 3, 20, 0.2
PROGRAMMES, SHARED_VARIANCE = 5, 0.4


def simulate(scenario: str, genes: int, generator: np.random.Generator) -> tuple[list[crossde.Study], pd.Series]:
    effect = (generator.random(genes) < CHANGED) * generator.normal(0, 1.0, genes)
    level, is_case = generator.normal(7, 1.5, genes), np.arange(SAMPLES) % 2 == 0
    # As in tissue, a gene follows the same programme in every study.
    programme, sign = generator.integers(PROGRAMMES, size=genes), generator.choice([-1, 1], (genes, 1))
    studies = []
    for number in range(STUDIES):
        noise = generator.standard_normal((genes, SAMPLES))
        if scenario == "heavy tails":
            noise = generator.standard_t(3, noise.shape) / np.sqrt(3)
        elif scenario == "outlying samples":
            noise[:, :2] *= [4, 2]
        elif scenario == "correlated genes":
            activity = sign * generator.standard_normal((PROGRAMMES, SAMPLES))[programme]
            noise = np.sqrt(1 - SHARED_VARIANCE) * noise + np.sqrt(SHARED_VARIANCE) * activity
        own = effect * generator.normal(1, 0.25, genes) * (scenario != "one study without signal" or number > 0)
        sd = np.sqrt(generator.gamma(4, 0.1, (genes, 1)))
        values = (level + generator.normal(0, 0.7, genes))[:, None] + sd * (own[:, None] * (is_case - 0.5) + noise)
        studies.append(crossde.Study(f"study{number}", pd.DataFrame(values), pd.Series(is_case)))
    return studies, pd.Series(effect).rename(str)


def measure(scenario: str, genes: int, data_sets: int, **settings: object) -> pd.DataFrame:
    """Short runs: enough for the calls, though not for the convergence rule."""
    generator, rows = np.random.default_rng(SCENARIOS.index(scenario)), []
    for _ in range(data_sets):
        studies, truth = simulate(scenario, genes, generator)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            found = crossde.fit(studies, chains=2, warmup=150, draws=250, progress=False, **settings).genes
        rows.append(
            wrong_share(found["prob_up"].to_numpy(), found["prob_down"].to_numpy(), truth[found.index].to_numpy())
        )
    return pd.DataFrame(rows, columns=["wrong", "calls"])

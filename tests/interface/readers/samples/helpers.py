import numpy as np
import pandas as pd

import crossde


def invented(genes=120, samples=8, seed=0, counts=False):
    """Genes × samples as log2 values or counts, and their sheet."""
    generator = np.random.default_rng(seed)
    logs = generator.uniform(4, 12, (genes, 1)) + generator.normal(0, 0.3, (genes, samples))
    logs[: genes // 6, samples // 2 :] += 1.5
    ids, names = [f"G{number}X" for number in range(genes)], [f"n{number:02}" for number in range(samples)]
    values = generator.poisson(2**logs).astype(float) if counts else logs.round(3)
    groups = ["healthy"] * (samples // 2) + ["sick"] * (samples - samples // 2)
    return pd.DataFrame(values, ids, names), pd.DataFrame({"sample": names, "group": groups})


def read(source, sheet=None, **options):
    (study,) = crossde.read_studies(source, "group", "sick", samples=sheet, **options)
    return study


def assert_holds(study, values):
    assert study.expression.shape == values.shape
    np.testing.assert_allclose(study.expression.loc[values.index, values.columns], values, rtol=1e-5)

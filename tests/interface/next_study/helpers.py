"""Studies of one kind, of which a fit sees five and the rest are further ones."""

import numpy as np
import pandas as pd

import crossde

GENES = [f"Gene{number}" for number in range(600)]
_generator = np.random.default_rng(0)
MEAN = _generator.normal(0, 0.6, len(GENES)) * (_generator.random(len(GENES)) < 0.6)
_ORDER = np.array(GENES)[np.argsort(MEAN)].tolist()
_WEIGHTS = {"down": dict.fromkeys(_ORDER[:25], 1), "up": dict.fromkeys(_ORDER[-25:], 1)}
_WEIGHTS["flat"] = dict.fromkeys(_ORDER[285:310], 1)
_WEIGHTS["signed"] = dict.fromkeys(_ORDER[25:50], -1) | dict.fromkeys(_ORDER[-40:-25], 1)
SETS = pd.DataFrame(
    [(name, *member) for name, members in _WEIGHTS.items() for member in members.items()],
    columns=["gene_set", "gene", "weight"],
)


def study_like(seed, cases=8, controls=8, mean=MEAN, pair_correlation=None):
    """Each effect differs from its mean by 30%, and the noise has an sd of 0.5."""
    generator, is_case = np.random.default_rng([1, seed]), np.arange(cases + controls) < cases
    samples, pair = [f"GSM{7_351_462 + 1000 * seed + number}" for number in range(len(is_case))], None
    noise = generator.normal(0, 0.5, (len(GENES), len(samples)))
    if pair_correlation is not None:
        pair, donors = pd.Series(np.arange(len(samples)) % cases, samples), generator.normal(0, 0.5, noise.shape)
        noise = (1 - pair_correlation) ** 0.5 * noise + pair_correlation**0.5 * donors[:, pair]
    values = 8 + noise + np.outer(mean * generator.normal(1, 0.3, len(GENES)), is_case)
    table, labels = pd.DataFrame(values, GENES, samples), pd.Series(is_case, samples)
    return crossde.Study(f"s{seed}", table, labels, case="tumour", control="normal", pair=pair)

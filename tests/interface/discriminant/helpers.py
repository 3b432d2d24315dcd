from functools import cache
from unittest import mock

import numpy as np
import pandas as pd

import crossde
from tests.helpers import SHARED


@cache
def public_split(name):
    """Training values and labels, then those of the test set, as the references split them."""
    with mock.patch.dict("os.environ", CROSSDE_DATA=str(SHARED / "data")):
        X, y = crossde.datasets.khan2001(srbct_only=True) if name == "khan" else crossde.datasets.singh2002()
    training = np.arange(len(X)) < 63 if name == "khan" else np.arange(len(X)) % 2 == 0
    return X[training], y[training], X[~training], y[~training]


def classes(sizes=(10, 10, 10), features=200, informative=10, shift=2.0, seed=0):
    """Correlated features of unequal spread, of which the first few differ between the classes."""
    generator, codes = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x = generator.standard_normal((len(codes), features))
    x += 0.5 * generator.standard_normal((len(codes), 1)) * generator.standard_normal(features)
    x[:, :informative] += shift * (np.arange(min(informative, features)) % len(sizes) == codes[:, None])
    x = x * generator.uniform(0.5, 2, features) + generator.normal(7, 1, features)
    samples = [f"s{index:03}" for index in range(len(codes))]
    X = pd.DataFrame(x, samples, [f"g{index:05}" for index in range(features)])
    return X, pd.Series(np.array(list("abcdefgh"))[codes], samples, name="kind")


def assert_no_worse_than_guessing(results):
    """Within two standard errors of the Brier score, over the held-out samples of all results."""
    scores = [(result.probabilities - pd.get_dummies(result.predictions["label"])) ** 2 for result in results]
    each = pd.concat(scores).sum(axis=1)
    assert each.mean() < np.mean([result.baseline_brier for result in results]) + 2 * each.sem()

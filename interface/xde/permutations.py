"""How many genes are called once the labels are shuffled, when every call is wrong.

The model takes genes as independent. Real ones move together, so a chance grouping of samples can look like many
small differences that the studies share. Shuffling keeps that correlation, and shows what it costs.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from crossde.inference.xde.driver import Driver
from crossde.inference.xde.summaries import s_values
from crossde.studies.alignment import Aligned, relabelled
from crossde.xde.results.verdict import S_VALUE_LIMIT
from crossde.xde.settings import Settings
from crossde.xde.start_values import EarlierStates, chain_starts

# Enough for a count of calls, though not for the convergence rule of a real fit.
_CHAINS, _WARMUP, _DRAWS = 2, 150, 250


def calls_when_shuffled(
    driver: Driver, aligned: Aligned, settings: Settings, earlier: EarlierStates | None
) -> Iterator[int]:
    """One count for each of ``settings.permutations`` shuffles within the studies."""
    driver = replace(driver, config=replace(driver.config, moves="fast"), warmup=_WARMUP, thin=1, gene_chains=())
    for number in range(settings.permutations):
        generator = np.random.default_rng([settings.seed, number])
        shuffled = relabelled(aligned, settings, generator)
        short = settings.replace(chains=_CHAINS, seed=int(generator.integers(2**62)))
        driver = replace(driver, data=shuffled.statistics)
        run = driver.start(*chain_starts(shuffled, short, earlier))
        for advanced, _ in driver.advance(run, driver.iterations_for(_DRAWS)):
            run = advanced
        means = run.gene_means
        yield int((s_values(1 - np.maximum(means.up.mean(axis=0), means.down.mean(axis=0))) < S_VALUE_LIMIT).sum())

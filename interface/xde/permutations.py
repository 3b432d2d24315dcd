"""How many genes are called once the labels are shuffled, when every call is wrong."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from crossde.inference.xde.driver import Driver
from crossde.studies.alignment import Aligned, relabelled
from crossde.xde.results import calls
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
        test = calls.tested(shuffled, settings)
        if not (test.q <= settings.alpha).any():  # the posterior can only take genes off the list, so no fit is needed
            yield 0
            continue
        short = settings.replace(chains=_CHAINS, seed=int(generator.integers(2**62)))
        driver = replace(driver, data=shuffled.statistics)
        run = driver.finish(driver.start(*chain_starts(shuffled, short, earlier)), driver.iterations_for(_DRAWS))
        yield int(calls.called(test, run, settings.alpha).sum())

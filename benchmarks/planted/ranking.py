"""Why the posterior's z ranks genes worse than a fixed pooled test: hand the model one truth after another."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import crossde
from benchmarks.planted.methods import Answer, short_run
from crossde.models.frequentist.genes.moderated import TwoSampleT
from crossde.studies.alignment import align

# U(0.6, 1.4) leaves the planted effects correlated so, in proportion to σ, and of one size in all studies.
_PLANTED = {"r": 1 / (1 + 0.8**2 / 12), "b": 1.0, "tau2R": 1.0}
_MOVES = {"r": "rAndC2"}


def with_parts_frozen(studies: list[crossde.Study], genes: pd.Index) -> Iterator[Answer]:
    aligned = align(studies, crossde.Settings())
    variances = [
        TwoSampleT.of(study.expression.reindex(aligned.genes).to_numpy())
        .contrast(study.is_case.to_numpy()[None])
        .variance[0]
        for study in studies
    ]
    moderated = {"sigma2": pd.DataFrame(np.transpose(variances), aligned.genes), "phi": 1.0}
    for name, values in (
        ("z, with moderated variances", moderated),
        ("z, with the planted r, b and τ²", _PLANTED),
        ("z, with both", moderated | _PLANTED),
    ):
        updates = {_MOVES.get(parameter, parameter): 0 for parameter in values}
        if "phi" in values:  # a constant φ would take its variance θ to 0
            updates |= {"lambda": 0, "thetaAndLambda": 0}
        z = short_run(aligned, crossde.Settings(chains=1, start_values=values, updates=updates)).z
        yield Answer(name, z[aligned.genes.get_indexer(genes)], np.zeros(len(genes), bool))

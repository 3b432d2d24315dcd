"""Finds a sample that is in two studies, under any id and even if each study was normalised on its own."""

import itertools
import re
from collections import defaultdict

import numpy as np
import pandas as pd

from crossde.errors import counted
from crossde.studies.study import Study

_COMPARED_GENES = 2000
_LEAST_GENES = 20
_LEAST_CORRELATION = 0.6
_LEAD = 0.3  # over the next most similar sample, which rules out a mere shared class or subtype
_STANDARD_ERRORS = 7
_COPY_DISTANCE = 0.01  # as a share of the usual distance between samples
_ACCESSION = re.compile(r"(GSM|[SED]R[RSX])\d{4,}")


def same_samples(studies: dict[str, Study]) -> list[str]:
    """A warning for each pair of studies that seem to share samples."""
    warnings = []
    for (first_name, first), (second_name, second) in itertools.combinations(studies.items(), 2):
        shared_ids = first.expression.columns.intersection(second.expression.columns)
        pairs = {(sample, sample) for sample in shared_ids if _ACCESSION.fullmatch(sample)}
        named = _distinctive(first.expression.columns) & _distinctive(second.expression.columns)
        pairs |= {(sample, sample) for sample in named}
        pairs |= _alike(first.expression, second.expression)
        if pairs:
            examples = ", ".join(
                repr(one) if one == other else f"{one!r} and {other!r}" for one, other in sorted(pairs)[:10]
            )
            others = " and others" if len(pairs) > 10 else ""
            warnings.append(
                f"Studies {first_name!r} and {second_name!r} seem to share {counted(len(pairs), 'sample')}: {examples}"
                f"{others}. The model takes studies as independent, and would count that "
                "evidence twice. Leave each out of one study, by a blank label."
            )
    return warnings


def _distinctive(samples: pd.Index) -> set[str]:
    """Ids such as HG01639 name one donor anywhere. Those that merely count up, such as S1 or patient101, do not."""
    series: dict[str, dict[str, int]] = defaultdict(dict)
    for sample in samples:
        if numbers := [found for found in re.finditer(r"\d{3,18}", sample) if int(found[0]) >= 100]:
            series[sample[: numbers[-1].start()]][sample] = int(numbers[-1][0])
    found: set[str] = set()
    for members in series.values():
        numbers_used = np.unique(list(members.values()))
        is_sparse = np.median(np.diff(numbers_used)) > 3 if len(numbers_used) > 1 else False
        if is_sparse or (len(members) == 1 and numbers_used[0] >= 1000):
            found |= members.keys()
    return found


def can_be_compared(first: Study, second: Study) -> bool:
    return len(first.expression.index.intersection(second.expression.index)) >= _LEAST_GENES


def _alike(first: pd.DataFrame, second: pd.DataFrame) -> set[tuple[str, str]]:
    genes = first.index.intersection(second.index).sort_values()
    genes = genes[:: max(1, len(genes) // _COMPARED_GENES)]
    if len(genes) < _LEAST_GENES:
        return set()
    x, y = first.loc[genes], second.loc[genes]
    similar = _correlations(_standardised(x), _standardised(y))
    runner_up = np.maximum(np.sort(similar, axis=1)[:, [-2]], np.sort(similar, axis=0)[[-2]])
    least = max(_LEAST_CORRELATION, np.tanh(_STANDARD_ERRORS / np.sqrt(len(genes))))
    found = (similar > least) & (similar > runner_up + _LEAD)
    distance = 1 - _correlations(x.to_numpy(), y.to_numpy())
    found |= distance < _COPY_DISTANCE * np.median(distance)
    return {(first.columns[row], second.columns[column]) for row, column in np.argwhere(found)}


def _standardised(expression: pd.DataFrame) -> np.ndarray:
    """Without each gene's own level and spread, which make any two samples look alike."""
    scores = expression.sub(expression.mean(axis=1), axis=0).div(expression.std(axis=1), axis=0)
    return scores.to_numpy()


def _correlations(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Between the columns of x and those of y, over the genes that both have; 0 if those are too few."""
    in_x, in_y = np.isfinite(x).astype(float), np.isfinite(y).astype(float)
    x, y = (np.nan_to_num(values, posinf=0, neginf=0) for values in (x, y))
    count, sum_x, sum_y = in_x.T @ in_y, x.T @ in_y, in_x.T @ y
    spreads = (count * ((x**2).T @ in_y) - sum_x**2) * (count * (in_x.T @ y**2) - sum_y**2)
    usable = (count >= _LEAST_GENES) & (spreads > 0)
    return np.where(usable, (count * (x.T @ y) - sum_x * sum_y) / np.sqrt(np.where(usable, spreads, 1)), 0)

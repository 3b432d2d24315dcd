"""The single studies of a cluster, which the between-study model sees as one row."""

from typing import NamedTuple

import numpy as np
import scipy  # its modules load on first use, and only a cluster needs optimize


class Members(NamedTuple):
    """How one of a row's studies differs from the row, in units of the row's z. For a lone study: 1, 0 and 0."""

    noise: np.ndarray  # (row,): the variance of its estimate
    own_scatter: np.ndarray  # (row,): that of its true effect about the row's
    shared_scatter: np.ndarray  # (row,): a further part of that, for each unit of the row's squared true z

    @classmethod
    def lone(cls, rows: int) -> "Members":
        return cls(np.ones(rows), np.zeros(rows), np.zeros(rows))


class Deviations(NamedTuple):
    """The posterior of each study's true log fold change less its row's, as (study, gene)."""

    deviation: np.ndarray
    deviation_sd: np.ndarray


def within_rows(
    members: list[np.ndarray], estimate: np.ndarray, se: np.ndarray, weight: np.ndarray, of_rows: np.ndarray
) -> tuple[Members, Deviations]:
    """By the method of moments. ``of_rows`` holds the rows' estimates and errors; the other arrays are the studies'."""
    found, deviations = Members.lone(len(members)), Deviations(*np.zeros((2, *estimate.shape), np.float32))
    for row, (own, mean, error) in enumerate(zip(members, *of_rows, strict=True)):
        has = ~np.isnan(estimate[own] + weight[own] + se[own])
        if not (usable := has.sum(axis=0) > 1).any():
            continue
        share = np.nan_to_num(weight[own]) * has
        share /= share.sum(axis=0).clip(1e-300)
        apart, noises = np.nan_to_num([(estimate[own] - mean) / error, (se[own] / error) ** 2])
        noise, signal = np.sum(share * noises, axis=0).clip(1), np.nan_to_num((mean / error) ** 2 - 1).clip(0)
        excess = np.sum(share * apart**2, axis=0) - (noise - 1)
        terms, sd = np.column_stack([np.ones(len(signal)), signal]), (noise + signal)[usable]
        scatter = scipy.optimize.nnls(terms[usable] / sd[:, None], excess[usable] / sd)[0]
        found.noise[row], (found.own_scatter[row], found.shared_scatter[row]) = np.median(noise[usable]), scatter
        # A gene whose studies differ more than is usual keeps its differences.
        variance = np.maximum(terms @ scatter, excess)
        pull = has * variance / (variance + (noises - 1).clip(1e-9))
        deviations.deviation[own] = np.nan_to_num(pull * apart * error)
        deviations.deviation_sd[own] = np.nan_to_num(np.sqrt((1 - pull) * variance) * error)
    return found, deviations

"""Fitting the Bayesian LDA: the data's statistics, and NUTS on its three hyperparameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crossde.inference import nuts
from crossde.models.bayesian_lda import LdaStatistics, summarised_lda
from crossde.models.frequentist.discriminant.scatter import (
    ClassMoments,
    Spectrum,
    class_moments,
    inverse_root,
    pad,
    padded_size,
)
from crossde.models.frequentist.discriminant.shrinkage import shrink_variances

HYPERPARAMETERS = ("dof", "scale", "tau")


class Basis(NamedTuple):
    """The training data, as coordinates in the few directions that they span."""

    centre: np.ndarray  # (feature,)
    scale: np.ndarray  # (feature,), 1 / sd, and 0 for a feature that is left out
    axes: np.ndarray  # (axis, feature), orthonormal
    counts: np.ndarray  # (class,)
    eigenvalues: np.ndarray  # (axis,)
    means: np.ndarray  # (class, axis)

    @property
    def statistics(self) -> LdaStatistics:
        """The sufficient statistics, padded so that most data sets share one compiled sampler."""
        features = int(np.count_nonzero(self.scale))
        classes = padded_size(len(self.counts), 4)
        axes = padded_size(max(len(self.axes), min(features, int(self.counts.sum()))), 128)
        return LdaStatistics(
            pad(self.counts, classes), np.float64(features), pad(self.eigenvalues, axes), pad(self.means, classes, axes)
        )


@jax.jit
def _principal_axes(x: Array, membership: Array) -> tuple[ClassMoments, Array, Array, Array]:
    moments = class_moments(x, membership)
    # Scales that depended on the labels would make noise look like signal.
    overall = class_moments(x, membership.sum(axis=1, keepdims=True))
    scale = inverse_root(shrink_variances(overall, moments.varies, jnp.nan)[0], moments.varies)
    spectrum = Spectrum.of(x, membership, scale, least=1e-8 * moments.counts.sum())
    return moments, scale, spectrum.values, spectrum.axes()


def basis_of(x: np.ndarray, membership: np.ndarray, features: int) -> tuple[ClassMoments, Basis]:
    """The features' moments, and the basis.

    ``x`` and ``membership`` are padded; ``features`` is the true number of columns.
    """
    with jax.enable_x64(True):
        moments, scale, values, axes = jax.device_get(_principal_axes(x, membership))
    counts, means, scale = moments.counts, moments.means[:, :features], scale[:features]
    centre = counts @ means / counts.sum()
    means, axes, values = (means - centre) * scale, axes[values > 0, :features], values[values > 0]
    _, lengths, outside = np.linalg.svd(means - means @ axes.T @ axes, full_matrices=False)
    axes = np.vstack([axes, outside[lengths > 1e-6 * np.linalg.norm(means)]])
    return moments, Basis(centre, scale, axes, counts, pad(values, len(axes)), means @ axes.T)


def _sites(position: Array, statistics: LdaStatistics) -> dict[str, Array]:
    return dict(zip(HYPERPARAMETERS, position, strict=True))


TARGET = nuts.Target(summarised_lda, _sites, judged=HYPERPARAMETERS, warmup=250)


def sample(basis: Basis, seed: int) -> nuts.NutsRun:
    generator = np.random.default_rng(seed)
    starts = np.array([4.0, 0.0, -1.0]) + 0.5 * generator.standard_normal((nuts.CHAINS, 3))
    return nuts.sample(TARGET, (basis.statistics,), list(starts), generator)

"""Each gene's likelihood given the hyperparameters alone, which is what leaving a gene out needs.

ν, Δ and δ are integrated out exactly, and σ² and φ by importance sampling. One set of points serves all draws, so
that what varies between draws is the likelihood and not the sampling error. Each point is resampled from several
candidates and carries their mean weight, which keeps the estimate unbiased.
"""

import itertools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp, xlog1py, xlogy
from scipy import special, stats

from crossde.inference.xde.layers import (
    Correlation,
    class_precision,
    condition,
    marginal_shift_evidence,
    nu_evidence,
)
from crossde.inference.xde.parameters import GammaLayer, Parameters
from crossde.models.statistics import Statistics, class_degrees, effective_nu, observations, phi_cells

POINTS, CANDIDATES = 32, 32
_PROPOSAL_DEGREES = 6  # of a bivariate t, whose tails outlast those of log σ² and log φ
_NEWTON_STEPS = 40

Draw = Mapping[str, np.ndarray]


def gene_log_likelihood(generator: np.random.Generator, draws: Draw, data: Statistics) -> np.ndarray:
    """Two (draw, gene) log marginal likelihoods, from hyperparameters with a leading axis of draws.

    The first is of all the gene's values. The second leaves out the differences of its class means, and keeps their
    midpoints and the sums of squares. So the first less the second is the log density of the differences, given those.
    """
    centre = {name: values.mean(axis=0) for name, values in draws.items()}
    mode, factor = _laplace(centre, data)
    genes, exists = np.arange(data.n_genes), np.stack([data.present, phi_cells(data)])
    each_draw = [{name: values[index] for name, values in draws.items()} for index in range(len(draws["c2"]))]

    def estimate(generator: np.random.Generator, hidden: np.ndarray) -> np.ndarray:
        points, log_weights = [], []
        for _ in range(POINTS):
            candidates, log_proposal = _propose(generator, mode, factor, exists)
            log_joint = np.asarray(_log_joint(centre, candidates, data, hidden))
            log_weight = log_joint - log_proposal
            chosen = np.argmax(log_weight + generator.gumbel(size=log_weight.shape), axis=0)
            points.append(np.take_along_axis(candidates, chosen[None, None, None], axis=0)[0])
            log_weights.append(special.logsumexp(log_weight, axis=0, b=1 / CANDIDATES) - log_joint[chosen, genes])
        stacked, offset = jnp.asarray(np.stack(points)), np.stack(log_weights)
        terms = (np.asarray(_log_joint(draw, stacked, data, hidden)) + offset for draw in each_draw)
        return np.stack([special.logsumexp(term, axis=0, b=1 / POINTS) for term in terms])

    # Both get the same candidates, so that most of their errors cancel in the difference.
    seed, cells = generator.integers(2**62), (np.zeros_like(data.measured), data.measured)
    with jax.enable_x64(True):
        return np.stack([estimate(np.random.default_rng(seed), hidden) for hidden in cells])


def _laplace(draw: Draw, data: Statistics) -> tuple[np.ndarray, np.ndarray]:
    """Per cell, the mode of (log σ², log φ) given its sums of squares, and the Cholesky factor of their covariance."""
    mean, variance = (np.stack([draw[a], draw[b]])[:, :, None] for a, b in (("l", "lambda"), ("t", "theta")))
    shape, rate, half_degrees = mean**2 / variance, mean / variance, class_degrees(data) / 2
    to_class = np.array([[1.0, 1.0], [1.0, -1.0]])  # the classes' log variances are log σ² ± log φ
    # Where φ is 1, a very narrow prior holds it there.
    shape, rate = (np.where(np.stack([np.ones_like(data.present), phi_cells(data)]), x, 1e8) for x in (shape, rate))
    mode = np.log(shape / rate)
    for _ in range(_NEWTON_STEPS):
        of_data = data.sum_squares / 2 * np.exp(-np.tensordot(to_class, mode, 1))
        of_prior = rate * np.exp(mode)
        gradient = np.tensordot(to_class, of_data - half_degrees, 1) + shape - of_prior
        curvature = np.einsum("ci,cj,csg->sgij", to_class, to_class, of_data)
        covariance = np.linalg.inv(curvature + np.einsum("ij,isg->sgij", np.eye(2), of_prior))
        mode = mode + np.einsum("sgij,jsg->isg", covariance, gradient).clip(-1, 1)
    return mode, np.linalg.cholesky(covariance)


def _propose(
    generator: np.random.Generator, mode: np.ndarray, factor: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (candidate, 2, study, gene) log σ² and log φ, and each gene's log density under the proposal.

    ``present`` says where σ² and φ exist.
    """
    degrees = _PROPOSAL_DEGREES
    spread = np.sqrt(degrees / generator.chisquare(degrees, (CANDIDATES, 1, *present.shape[1:])))
    t = generator.standard_normal((CANDIDATES, *mode.shape)) * spread
    log_det = np.log(factor[..., 0, 0] * factor[..., 1, 1])
    log_density = -np.log(2 * np.pi) - log_det - (degrees / 2 + 1) * np.log1p((t**2).sum(axis=1) / degrees)
    candidates = (mode + np.einsum("sgij,cjsg->cisg", factor, t)).clip(-100, 100)  # the density there is 0
    of_sigma2_alone = stats.t.logpdf(t[:, 0], degrees) - np.log(factor[..., 0, 0])
    return present * candidates, (present[0] * np.where(present[1], log_density, of_sigma2_alone)).sum(axis=1)


@jax.jit
def _log_joint(draw: Draw, points: Array, data: Statistics, hidden: Array) -> Array:
    """The log joint density of a gene's values, log σ² and log φ, as (point, gene)."""
    cells = jnp.ones((data.n_genes, data.n_studies))
    sites = {"nu": cells, "Delta": cells, "delta": 0 * cells, "sigma2": cells, "phi": cells}
    base = Parameters.from_sites({**draw, **sites}, data)

    def at(point: Array) -> Array:
        sigma2, phi = base.sigma2._replace(log_values=point[0]), base.phi._replace(log_values=point[1])
        log_prior = jnp.sum(
            data.present * _log_gamma_density(sigma2) + phi_cells(data) * _log_gamma_density(phi), axis=0
        )
        log_joint = log_prior + _log_likelihood(base._replace(sigma2=sigma2, phi=phi), data, hidden)
        return jnp.where(jnp.isfinite(log_joint), log_joint, -1e300)  # a point far out in the tails can overflow

    return lax.map(at, points)


def _log_gamma_density(layer: GammaLayer) -> Array:
    shape, log_rate = (layer.mean**2 / layer.variance)[:, None], jnp.log(layer.mean / layer.variance)[:, None]
    return shape * (log_rate + layer.log_values) - jnp.exp(log_rate + layer.log_values) - gammaln(shape)


def _log_likelihood(parameters: Parameters, data: Statistics, hidden: Array) -> Array:
    """Each gene's log likelihood: that of means of 0, with the Bayes factor for ν and the mean Bayes factor for δΔ.

    In the ``hidden`` cells, the difference of the class means is integrated out. The midpoint that is left is like two
    equal means of equal precision, on which Δ has no bearing.
    """
    log_sigma2, log_phi = parameters.sigma2.log_values, parameters.phi.log_values
    log_variance = jnp.stack([log_sigma2 + log_phi, log_sigma2 - log_phi])
    normaliser = observations(data) * (jnp.log(2 * jnp.pi) + log_sigma2) + (data.count[0] - data.count[1]) * log_phi
    precision = jnp.stack(class_precision(parameters, data))
    total = precision.sum(axis=0)
    normaliser -= jnp.where(hidden, jnp.log(8 * jnp.pi / total), 0)
    count = jnp.where(hidden, data.count * 2 * precision[::-1] / total, data.count)
    data = data._replace(count=count, mean=jnp.where(hidden, data.mean.mean(axis=0), data.mean))
    residual = data.mean - effective_nu(data, 0.0)
    squares = data.sum_squares * jnp.exp(-log_variance) + jnp.stack(class_precision(parameters, data)) * residual**2
    at_zero = -0.5 * jnp.sum(normaliser + squares.sum(axis=0), axis=0)
    nu = condition(Correlation.of(parameters.nu), nu_evidence(parameters, data), parameters.nu.sd(log_sigma2))
    evidence, xi = marginal_shift_evidence(parameters, data, nu.covariance), parameters.xi
    correlation, prior_sd = Correlation.of(parameters.Delta), ~hidden * parameters.Delta.sd(log_sigma2)

    def of_pattern(delta: Array) -> Array:
        log_prior = jnp.sum(xlogy(delta, xi) + xlog1py(1 - delta, -xi))
        return log_prior + condition(correlation, evidence, delta[:, None] * prior_sd).log_bayes_factor

    patterns = jnp.array(list(itertools.product([0.0, 1.0], repeat=len(xi))))
    return at_zero + nu.log_bayes_factor + logsumexp(lax.map(of_pattern, patterns), axis=0)

"""The XDE model of Scharpf, Tjelmeland, Parmigiani and Nobel (2009), JASA 104:1295.

This full form is the specification: the sampler's moves are tested against its log density.
Gene-level sites have shape (gene, study).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from crossde.models.correlation import BarnardCorrelation, to_matrix
from crossde.models.distributions import FlatPositive, SpikesAndBeta, StudyScales
from crossde.models.expression import Expression, sample_expression
from crossde.models.priors import MODELS, PowerPrior, Priors, wishart_degrees
from crossde.models.statistics import ContrastStatistics, Statistics, effective_nu, observations, phi_cells


class GenePriors(NamedTuple):
    """What the upper levels of the hierarchy hand to ν, Δ and δ."""

    Sigma: Array  # (gene, study, study), the covariance of ν
    R: Array  # (gene, study, study), the covariance of Δ
    xi: Array  # P(δ = 1), in any shape that chance_of_delta takes
    sigma2: Array  # (gene, study)
    phi: Array  # (gene, study)

    @property
    def class_variance(self) -> Array:
        """The (class, gene, study) variances: σ²φ in the controls and σ²/φ in the cases."""
        return jnp.stack([self.sigma2 * self.phi, self.sigma2 / self.phi])

    def chance_of_delta(self, model: str) -> Array:
        """ξ as (gene, indicator). A gene has one indicator in the shared model, and else one in each study."""
        genes, studies = self.sigma2.shape
        xi, indicators = jnp.asarray(self.xi), 1 if model == "shared" else studies
        if xi.shape == (genes,) != (indicators,):
            xi = xi[:, None]
        if xi.shape not in ((), (1,), (indicators,), (1, indicators), (genes, 1), (genes, indicators)):
            by_study = f", {(studies,)} by study, {(genes, studies)} by both" * (model != "shared")
            raise ValueError(
                f"xi has the shape {xi.shape}, but the {model} model takes one number{by_study}, or {(genes,)} by gene."
            )
        return jnp.broadcast_to(xi, (genes, indicators))


def xde(statistics: Statistics, model: str = "shared", priors: Priors | None = None) -> None:
    """The XDE model as a NumPyro function, with δ, ν and Δ as sites.

    The data are the site ``expression``, whose log likelihood is per gene. ``numpyro.infer.Predictive`` draws it
    afresh, as an array (draw, gene, statistic, class, study) in which statistic 0 is the class mean and 1 the
    sum of squares. For ``arviz.loo`` and ``arviz.compare``, see ``crossde.comparable``.

    Parameters
    ----------
    statistics : StudyStatistics or ContrastStatistics
        The data. ``Predictive`` uses only their counts.
    model : {"shared", "per-study"}
        Whether a gene has one indicator δ of differential expression, or one in each study.
    priors : Priors, optional
        The hyperparameters; by default R's, some of which are flat. Prior draws need proper priors, such as
        ``Priors().with_stand_ins()``.
    """
    upper = sample_upper_levels(statistics, model, priors or Priors(), _sample_power)
    zero, xi = jnp.zeros(statistics.n_studies), upper.chance_of_delta(model)
    with numpyro.plate("gene", statistics.n_genes):
        nu = numpyro.sample("nu", dist.MultivariateNormal(zero, upper.Sigma))
        Delta = numpyro.sample("Delta", dist.MultivariateNormal(zero, upper.R))
        of_delta = dist.Bernoulli(xi[:, 0]) if model == "shared" else dist.Bernoulli(xi).to_event(1)
        delta = numpyro.sample("delta", of_delta)
        shift = delta.reshape(statistics.n_genes, -1) * Delta
        sample_expression(_GivenEffects(statistics, nu, shift, upper.class_variance), statistics)


class _GivenEffects(Expression):
    pytree_data_fields = ("nu", "shift")

    def __init__(self, design: Statistics, nu: Array, shift: Array, class_variance: Array) -> None:
        self.nu, self.shift = nu, shift
        super().__init__(design, class_variance)

    def draw_effects(self, key: Array) -> tuple[Array, Array]:
        return self.nu, self.shift

    def log_likelihood(self, statistics: Statistics) -> Array:
        nu = effective_nu(statistics, self.nu.T).T
        return normal_log_likelihood(statistics, jnp.stack([nu - self.shift, nu + self.shift]), self.class_variance)


def sample_upper_levels(
    statistics: Statistics, model: str, priors: Priors, sample_power: Callable[..., Array]
) -> GenePriors:
    """The hyperparameters, σ² and φ: the sites that the full and the collapsed form share."""
    if model not in MODELS:
        raise ValueError(f"model must be 'shared' or 'per-study', not {model!r}.")
    P = statistics.n_studies
    xi_shape = () if model == "shared" else (P,)
    xi = numpyro.sample("xi", dist.Beta(priors.alpha_xi, priors.beta_xi).expand(xi_shape).to_event())
    c2 = numpyro.sample("c2", dist.Uniform(0.0, priors.c2max))
    gamma2 = _sample_positive("gamma2", dist.InverseGamma, priors.gamma2_prior, ())
    a = sample_power("a", priors.a, P)
    b = sample_power("b", priors.b, P)
    r = numpyro.sample("r", BarnardCorrelation(P, wishart_degrees(priors.nu_r, P)))
    rho = numpyro.sample("rho", BarnardCorrelation(P, wishart_degrees(priors.nu_rho, P)))
    tau2R = numpyro.sample("tau2R", StudyScales(P, priors.log_tau2_sd))
    tau2Rho = numpyro.sample("tau2Rho", StudyScales(P, priors.log_tau2_sd))
    l = _sample_positive("l", dist.Gamma, priors.l_prior, (P,))
    t = _sample_positive("t", dist.Gamma, priors.t_prior, (P,))
    lambda_ = _sample_positive("lambda", dist.Gamma, priors.lambda_prior, (P,))
    theta = _sample_positive("theta", dist.Gamma, priors.theta_prior, (P,))

    sigma2 = _sample_gamma_cells("sigma2", l, t, statistics.present.T)
    phi = _sample_gamma_cells("phi", lambda_, theta, phi_cells(statistics).T)
    if isinstance(statistics, ContrastStatistics):
        # A study without φ says nothing of its λ and θ, so a flat prior gives way to a standard exponential.
        flat = lambda_ * (priors.lambda_prior is None) + theta * (priors.theta_prior is None)
        numpyro.factor("without_phi", -jnp.sum(flat * ~statistics.has_phi.any(axis=1)))
    Sigma = gamma2 * to_matrix(rho) * _outer(jnp.sqrt(tau2Rho * sigma2**a))
    R = c2 * to_matrix(r) * _outer(jnp.sqrt(tau2R * sigma2**b))
    return GenePriors(Sigma, R, xi, sigma2, phi)


def normal_log_likelihood(statistics: Statistics, class_mean: Array, class_variance: Array) -> Array:
    """Per gene, the log likelihood of its observed values. The parameters are (class, gene, study)."""
    count, mean, sum_squares = (array.mT for array in statistics[:3])
    squares = sum_squares + count * (mean - class_mean) ** 2
    # The two differ only under a linear model, where the classes share one variance.
    values = count + (observations(statistics).T - count.sum(axis=0)) / 2
    return -0.5 * jnp.sum(values * jnp.log(2 * jnp.pi * class_variance) + squares / class_variance, axis=(0, 2))


def _sample_power(name: str, prior: PowerPrior, size: int) -> Array:
    return numpyro.sample(name, SpikesAndBeta(prior).expand((size,)).to_event())


def _sample_gamma_cells(name: str, mean: Array, variance: Array, present: Array) -> Array:
    # A gene absent from a study has its σ² and φ there integrated out. The site keeps its
    # rectangular shape through a standard exponential that nothing else depends on.
    shape = jnp.where(present, mean**2 / variance, 1.0)
    rate = jnp.where(present, mean / variance, 1.0)
    return jnp.where(present, numpyro.sample(name, dist.Gamma(shape, rate).to_event()), 1.0)


def _sample_positive(name: str, family: type, parameters: tuple[float, float] | None, shape: tuple[int, ...]) -> Array:
    prior = FlatPositive(name, shape) if parameters is None else family(*parameters).expand(shape).to_event()
    return numpyro.sample(name, prior)


def _outer(sd: Array) -> Array:
    return sd[:, :, None] * sd[:, None, :]

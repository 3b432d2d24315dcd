"""LDA with a sparse prior on the class differences, for features that share a few factors.

For feature g of a sample of class k whose factor scores are f:

    x_g ~ N(μ_g + λ_gᵀf + σ_g (β_gk + δ_gk), σ_g²),    μ_g, λ_g and log σ_g flat.

With probability 1 − ``share`` all δ_gk are 0. Otherwise they are N(0, τ²). The background
β_gk ~ N(0, ω²) is what weak correlation and batches add to every feature's difference, as in an empirical null.
Given the scores, features are independent, and everything of one feature integrates out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from crossde.models.data_sites import is_predicting, labelled_samples, latent_key
from crossde.models.sparse_contrasts import (
    LEAST_TAU,
    LOG_EXCESS_PRIOR,
    LOG_OMEGA_PRIOR,
    LOGIT_SHARE_PRIOR,
    Standardised,
    log_factors,
)


def sparse_lda(x: Any, labels: Any, *, latent: bool = False) -> None:
    """The model by which ``BayesianLDA(prior="sparse")`` learns which genes differ, as a NumPyro function.

    A ``share`` of the genes differ between the classes by N(0, ``tau``²) sds, and all by N(0, ``omega``²). Up to ten
    factors that the genes share are estimated first, and taken as known.

    A gene's level, loadings and sd have flat priors, so all that it tells lies in its t statistics. The data are
    therefore the site ``t``, as (gene, contrast), with one contrast fewer than classes; of two classes it is the second
    less the first. Its log likelihood is per gene, and ``Predictive`` draws it afresh.

    Parameters
    ----------
    x : array-like or DataFrame, (sample, gene)
        The values, such as log expression. None may be missing, and each gene must vary within the classes.
    labels : array-like, (sample,)
        The class of each sample. Results have the classes in sorted order.
    latent : bool
        For ``Predictive`` with posterior draws. It also draws whether each gene is ``included`` among those that
        differ; its ``sd`` beside the factors; and, as (class, gene), its ``effect`` in those sds, which sums to 0 over
        the classes. The new ``t`` then repeats these same genes, where otherwise it is of new ones.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from numpyro.infer import MCMC, NUTS, Predictive
    >>> from crossde.models import sparse_lda
    >>> x, labels = np.random.default_rng(0).normal(size=(20, 200)), np.repeat(["normal", "tumour"], 10)
    >>> x[10:, :5] += 3
    >>> mcmc = MCMC(NUTS(sparse_lda), num_warmup=300, num_samples=300, progress_bar=False)
    >>> mcmc.run(jax.random.key(0), x, labels)
    >>> drawn = Predictive(sparse_lda, mcmc.get_samples())(jax.random.key(1), x, labels, latent=True)
    >>> drawn["included"].shape, drawn["effect"].shape
    ((300, 200), (300, 2, 200))
    """
    training = Standardised.of(*labelled_samples(x, labels))
    estimates, statistics, axes = training.contrasts
    signs = np.where(axes[-1] < 0, -1, 1)
    t, degrees = estimates.T * signs * np.sqrt(statistics.precision), statistics.degrees - len(estimates)

    logit_share = numpyro.sample("logit_share", dist.Normal(*LOGIT_SHARE_PRIOR))
    tau = numpyro.deterministic("tau", LEAST_TAU + numpyro.sample("excess", dist.LogNormal(*LOG_EXCESS_PRIOR)))
    omega = numpyro.sample("omega", dist.LogNormal(*LOG_OMEGA_PRIOR))
    numpyro.deterministic("share", jax.nn.sigmoid(logit_share))
    if latent:
        expected = _draw_genes(latent_key(), training, logit_share, tau, omega).T * signs
        of_t = _repeated_t(expected * np.sqrt(statistics.precision), degrees)
    else:
        scales = jnp.sqrt(1 + (omega**2 + tau**2 * np.array([[0], [1]])) * statistics.precision)
        of_t = dist.MixtureGeneral(
            dist.Categorical(logits=logit_share * np.array([0, 1])),
            [_UncorrelatedT(degrees, np.zeros(len(estimates)), jnp.diag(scale)) for scale in scales],
        )
    with numpyro.plate("gene", len(t)):
        numpyro.sample("t", of_t, obs=None if is_predicting() else t, infer={"event_dims": ["contrast"]})


class _UncorrelatedT(dist.MultivariateStudentT):
    """For a diagonal scale. NumPyro's solves a system for each gene, and two such batches can deadlock two cores."""

    def log_prob(self, value: Any) -> Array:
        scale, degrees, size = jnp.diagonal(self.scale_tril, axis1=-2, axis2=-1), self.df, self.event_shape[0]
        constant = gammaln((degrees + size) / 2) - gammaln(degrees / 2) - size / 2 * jnp.log(degrees * np.pi)
        squares = jnp.sum(((value - self.loc) / scale) ** 2, axis=-1)
        return constant - jnp.log(scale).sum(axis=-1) - (degrees + size) / 2 * jnp.log1p(squares / degrees)


def _draw_genes(key: Array, training: Standardised, logit_share: Array, tau: Array, omega: Array) -> Array:
    """Record each gene's inclusion, σ and δ given its values, and return its β + δ as (contrast, gene)."""
    (estimates, statistics, axes), keys = training.contrasts, jax.random.split(key, 4)
    included = jax.random.bernoulli(keys[0], jax.nn.sigmoid(logit_share + log_factors(statistics, tau, omega)[1]))
    prior_variance, precision = omega**2 + included * tau**2, statistics.precision[:, None]
    kept = prior_variance * precision / (1 + prior_variance * precision)
    squares = statistics.degrees - len(estimates) + jnp.sum((1 - kept) * precision * estimates**2, axis=0)
    relative_sd = jnp.sqrt(squares / jax.random.chisquare(keys[1], statistics.degrees, included.shape))
    both = kept * estimates / relative_sd + jnp.sqrt(kept / precision) * jax.random.normal(keys[2], estimates.shape)
    own_share = included * tau**2 / prior_variance
    own = own_share * both + omega * jnp.sqrt(own_share) * jax.random.normal(keys[3], estimates.shape)
    numpyro.deterministic("included", included)
    numpyro.deterministic("sd", relative_sd * training.own_sd * training.scale)
    numpyro.deterministic("effect", axes @ own)
    return both


def _repeated_t(expected: Array, degrees: float) -> dist.Distribution:
    """Noncentral t statistics, given a draw of the estimated sd that those of a gene share."""
    estimated_sd = jnp.sqrt(jax.random.chisquare(latent_key(), degrees, (len(expected), 1)) / degrees)
    return dist.Normal(expected / estimated_sd, 1 / estimated_sd).to_event(1)

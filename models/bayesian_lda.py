"""Bayesian LDA with correlated features: a normal–inverse-Wishart layer, integrated out.

For standardised features x ∈ ℝᵖ and classes k:

    x | k ~ N(μ + δₖ, Σ),    δₖ ~ N(0, τ²Σ),    μ flat,    Σ ~ InverseWishart(p − 1 + dof, dof · scale · I).

A large ``dof`` shrinks correlations to 0, and a small τ shrinks the class differences. The data enter through the
eigenvalues of the within-class scatter W and the class means in its basis, so nothing here grows with p.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from numpyro.primitives import Messenger

from crossde.models.data_sites import is_predicting, labelled_samples, latent_key
from crossde.models.frequentist.discriminant.scatter import class_moments
from crossde.models.frequentist.discriminant.shrinkage import shrink_variances


class LdaStatistics(NamedTuple):
    """The sufficient statistics of the Bayesian LDA.

    Zeros may pad the axes and the classes; a class without samples changes nothing.
    """

    counts: Any  # (class,)
    features: Any  # p
    eigenvalues: Any  # (axis,), of W; 0 along the class means' directions outside its span
    means: Any  # (class, axis), about the overall mean

    @classmethod
    def of(cls, z: np.ndarray, membership: np.ndarray) -> "LdaStatistics":
        """``z`` is the standardised (sample, feature) values, and ``membership`` is (sample, class)."""
        rows = np.linalg.qr((z - z.mean(axis=0)).T).R.T  # the same inner products, in few columns
        counts = membership.sum(axis=0)
        means = membership.T @ rows / counts[:, None]
        _, lengths, axes = np.linalg.svd(rows - membership @ means, full_matrices=False)
        return cls(counts, z.shape[1], lengths**2, means @ axes.T)


def mean_precision(counts: Any, tau: Any) -> Any:
    """The (class, class) posterior precision of the class means, in units of Σ⁻¹. Leading axes of ``tau`` are kept."""
    xp = tau.__array_namespace__()
    identity = xp.eye(len(counts))
    return counts * identity + (identity - 1 / len(counts)) / tau[..., None, None] ** 2


def log_marginal_likelihood(statistics: LdaStatistics, dof: Array, scale: Array, tau: Array) -> Array:
    """The log likelihood with μ, δ and Σ integrated out, up to a constant."""
    counts, features, eigenvalues, means = statistics
    ridge, contrasts = dof * scale, counts.sum() - 1
    # Given Σ, class mean k is N(μ, Σ / weights[k]), and μ is their weighted mean.
    weights = counts / (1 + counts * tau**2)
    offsets = (jnp.sqrt(counts) / jnp.sqrt(1 + counts * tau**2))[:, None] * (means - weights @ means / weights.sum())
    between = jnp.eye(len(counts)) + (offsets / (ridge + eigenvalues)) @ offsets.T
    log_scatter = jnp.log1p(eigenvalues / ridge).sum() + 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(between))).sum()
    log_rows = jnp.log1p(counts * tau**2).sum() + jnp.log(weights.sum())

    # The ratio of two multivariate gamma functions telescopes to min(p, n − 1) terms.
    terms = jnp.arange(len(eigenvalues))
    gammas = gammaln((dof + terms + jnp.maximum(features, contrasts)) / 2) - gammaln((dof + terms) / 2)
    return (
        jnp.sum(gammas, where=terms < jnp.minimum(features, contrasts))
        - features / 2 * (contrasts * jnp.log(ridge) + log_rows)
        - (dof + features - 1 + contrasts) / 2 * log_scatter
    )


def bayesian_lda(x: Any, labels: Any, *, latent: bool = False) -> None:
    """The model of ``BayesianLDA`` with its dense prior, as a NumPyro function.

    The classes share a covariance Σ of the standardised genes. Its prior is centred on ``scale`` times the identity,
    the more tightly the larger ``dof`` is, and the class means differ by N(0, ``tau``² Σ).

    The data are the site ``x``, which ``Predictive`` draws afresh, in its own units. Σ and the means are integrated
    out, so the samples are not independent. The log likelihood of each sample is therefore its density given all
    the others and the labels, which is what ``arviz.loo`` needs. These do not sum to the joint density, which
    inference uses. Use double precision for more than a few hundred genes.

    Parameters
    ----------
    x : array-like or DataFrame, (sample, gene)
        The values, such as log expression. None may be missing, and each gene must vary within the classes.
    labels : array-like, (sample,)
        The class of each sample. Results have the classes in sorted order.
    latent : bool
        For ``Predictive`` with posterior draws. It also draws the ``class_means``, as (class, gene). The new ``x`` then
        has those means and a posterior draw of Σ. Otherwise both are new, and only each gene's overall mean and
        scale are the data's.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from numpyro.infer import MCMC, NUTS, Predictive
    >>> from crossde.models import bayesian_lda
    >>> x, labels = np.random.default_rng(0).normal(size=(20, 30)), np.repeat(["normal", "tumour"], 10)
    >>> x[10:] += 1
    >>> mcmc = MCMC(NUTS(bayesian_lda), num_warmup=300, num_samples=300, progress_bar=False)
    >>> mcmc.run(jax.random.key(0), x, labels)
    >>> drawn = Predictive(bayesian_lda, mcmc.get_samples())(jax.random.key(1), x, labels, latent=True)
    >>> drawn["class_means"].shape, drawn["x"].shape
    ((300, 2, 30), (300, 20, 30))
    """
    x, codes = labelled_samples(x, labels)
    samples = _Samples(np.eye(codes.max() + 1)[codes], x.mean(axis=0), _shrunk_sds(x), *_sample_hyperparameters())
    if latent:
        means, repeats = samples.draw_given(latent_key(), x)
        numpyro.deterministic("class_means", means)
        numpyro.sample("x", dist.Delta(repeats, event_dim=1))
        return
    with numpyro.plate("sample", len(x)), _Jointly():
        numpyro.sample("x", samples, obs=None if is_predicting() else x, infer={"event_dims": ["gene"]})


def summarised_lda(statistics: LdaStatistics) -> None:
    """The same model for the sufficient statistics, which can be arguments of one compiled program."""
    numpyro.factor("data", log_marginal_likelihood(statistics, *_sample_hyperparameters()))


def _sample_hyperparameters() -> tuple[Array, Array, Array]:
    dof = numpyro.sample("dof", dist.LogNormal(4.0, 2.0))
    scale = numpyro.sample("scale", dist.LogNormal(0.0, 1.0))
    return dof, scale, numpyro.sample("tau", dist.LogNormal(-1.0, 1.5))


def _shrunk_sds(x: np.ndarray) -> np.ndarray:
    """The sds over all classes, by which the classifier standardises too."""
    overall = class_moments(x, np.ones((len(x), 1)))
    return np.sqrt(shrink_variances(overall, overall.varies, np.nan)[0])


class _Jointly(Messenger):
    """Inference hands a site's intermediates to ``log_prob``, and ``numpyro.infer.log_likelihood`` does not.

    A factor for the samples' dependence would instead be a second likelihood, between which ArviZ cannot choose.
    """

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["is_observed"]:
            msg["intermediates"] = [True]


class _Samples(dist.Distribution):
    """The (sample, feature) values given the hyperparameters: a matrix t, but for the flat μ."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("membership", "centre", "sd", "dof", "scale", "tau")

    def __init__(self, membership: Any, centre: Any, sd: Any, dof: Array, scale: Array, tau: Array) -> None:
        self.membership, self.centre, self.sd = membership, centre, sd
        self.dof, self.scale, self.tau = map(jnp.asarray, (dof, scale, tau))
        super().__init__(batch_shape=(len(membership),), event_shape=(len(centre),))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """Each sample's density given the others; with ``intermediates``, that of all together, up to a constant."""
        if intermediates:
            statistics = LdaStatistics.of((np.asarray(value) - self.centre) / self.sd, self.membership)
            return log_marginal_likelihood(statistics, self.dof, self.scale, self.tau)
        z, ridge = (value - self.centre) / self.sd, self.dof * self.scale
        (samples, features), identity = z.shape, np.eye(len(z))
        # The posterior scale of Σ is ridge · I + zᵀ precision z, and a sample's part in it has rank one.
        precision = identity - self.membership @ self._mean_covariance() @ self.membership.T
        scatter, degrees = identity + precision @ (z @ z.T) / ridge, self.dof + samples - 2
        log_determinant = features * jnp.log(ridge) + jnp.linalg.slogdet(scatter)[1]
        left = jnp.diag(jnp.linalg.solve(scatter, precision)) / jnp.diag(precision)
        constant = gammaln((degrees + features) / 2) - gammaln(degrees / 2) - np.log(self.sd).sum()
        of_sample = features * jnp.log(jnp.diag(precision) / np.pi) + (degrees + features - 1) * jnp.log(left)
        return constant + (of_sample - log_determinant) / 2

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(key: Array) -> Array:
            errors, differences = self._draw_rows(key, self.dof, np.zeros((0, len(self.sd))))
            z = errors + self.tau * self.membership @ differences
            return self.centre + self.sd * (z - z.mean(axis=0))

        return jax.vmap(draw)(jax.random.split(key, int(np.prod(sample_shape)))).reshape(self.shape(sample_shape))

    def draw_given(self, key: Array, x: np.ndarray) -> tuple[Array, Array]:
        """The class means from their posterior, and new samples about them with the same draw of Σ."""
        z, covariance = (x - self.centre) / self.sd, self._mean_covariance()
        estimates = covariance @ (self.membership.T @ z)
        scattered = jnp.vstack([z - self.membership @ estimates, (estimates - estimates.mean(axis=0)) / self.tau])
        errors, of_means = self._draw_rows(key, self.dof + len(z) - 1, scattered)
        means = estimates + jnp.linalg.cholesky(covariance) @ of_means
        return self.centre + self.sd * means, self.centre + self.sd * (self.membership @ means + errors)

    def _mean_covariance(self) -> Array:
        return jnp.linalg.inv(mean_precision(self.membership.sum(axis=0), self.tau))

    def _draw_rows(self, key: Array, dof: Array, scattered: Any) -> tuple[Array, Array]:
        """A row of N(0, Σ) for each sample and for each class, with one inverse Wishart Σ, which is never formed.

        Its scale is the prior's plus the scatter of ``scattered``. A matrix t is the same whether the inverse Wishart
        lies on its columns or on its rows, and the rows are few.
        """
        keys, rows = jax.random.split(key, 4), sum(self.membership.shape)
        normal = jnp.sqrt(self.dof * self.scale) * jax.random.normal(keys[0], (rows, len(self.sd)))
        normal += jax.random.normal(keys[1], (rows, len(scattered))) @ scattered
        diagonal = jnp.sqrt(jax.random.chisquare(keys[2], dof + np.arange(rows)[::-1]))
        bartlett = jnp.triu(jax.random.normal(keys[3], (rows, rows)), 1) + jnp.diag(diagonal)
        drawn = solve_triangular(bartlett, normal)
        return drawn[: len(self.membership)], drawn[len(self.membership) :]

"""A prior on each gene's effects that is a mixture of normals, with the effects integrated out."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints

from crossde.errors import InputError
from crossde.models.normal_layer import Blocks, inverted, log_kernel, marginal_covariance, products, times

SITE = "effect"
_ROUNDING = 1e-4  # single precision passes


class Effects(Protocol):
    @property
    def effect(self) -> Any: ...

    @property
    def se(self) -> Any: ...


def normal_mixture(data: Effects, weights: Any, covariances: Any) -> None:
    """Observe the studies' effects, inside a NumPyro model. The true effects are integrated out.

    Each gene is of one kind. Its true effects in the studies are normal about 0, with that kind's covariance, and each
    study measures its own with a known error. Only the hyperparameters are left to sample, so NUTS is fast::

        def shared_or_null(data):
            xi, size = numpyro.sample("xi", dist.Beta(1, 1)), numpyro.sample("size", dist.LogNormal(-1, 1))
            same = jnp.ones((len(data.studies),) * 2)
            crossde.models.normal_mixture(data, [1 - xi, xi], [0 * same, size**2 * same])

        fit = crossde.fit(studies, model=shared_or_null)

    The observed site is ``effect``, with one log likelihood for each gene. ``Predictive`` gives three sites, each as
    (gene, study): ``effect`` is new data, with NaN where the real ones have it; ``true_effect`` is what lies behind
    them; and ``posterior_effect`` is a draw of the real genes' true effects, given their data.

    Parameters
    ----------
    data : ModelData
        From ``crossde.model_data``.
    weights : array
        The chance of each kind, as (kind,), or as (gene, kind) if it depends on the gene. They sum to 1.
    covariances : array
        As (kind, study, study), in squared standard deviations. They may be singular: a matrix of zeros is the null.

    Raises
    ------
    InputError
        For a wrong shape, weights that are no probabilities, or a matrix that is no covariance.
    """
    weights, covariances = _as_array("weights", weights), _as_array("covariances", covariances)
    _require_shapes(np.shape(data.effect), np.shape(data.se), weights.shape, covariances.shape)
    require_values(weights, covariances)
    mixture = NormalMixture(weights, covariances, data.se)
    by_study = {"event_dims": ["study"]}
    with numpyro.plate("gene", len(data.se)):
        if numpyro.get_mask() is not False:
            numpyro.sample(SITE, mixture, obs=data.effect, infer=by_study)
            return
        # Predictive masks the model, and would hand an observed value back as if it were a draw.
        true, measured = mixture.drawn_with_truth(numpyro.prng_key())
        numpyro.deterministic(SITE, measured)
        numpyro.deterministic("true_effect", true)
        numpyro.deterministic("posterior_effect", mixture.given(data.effect).drawn(numpyro.prng_key()))


class NormalMixture(Distribution):
    """Each gene's measured effects, as (gene, study). ``se`` is NaN where a study lacks the gene."""

    support = constraints.real_vector
    pytree_data_fields = ("weights", "covariances", "se", "blocks")

    def __init__(self, weights: Any, covariances: Any, se: Any, blocks: Blocks | None = None) -> None:
        self.weights, self.covariances, self.se, self.blocks = weights, covariances, se, blocks or Blocks.of(se)
        super().__init__(batch_shape=se.shape[:1], event_shape=se.shape[1:], validate_args=False)

    def log_prob(self, value: Any) -> Array:
        if value.ndim > 2:
            return jax.vmap(self.log_prob)(value)
        total = jax.nn.logsumexp(self._log_kernel(value), axis=0, b=self._blocked_weights())
        return self.blocks.by_gene(total) - _is_present(self.se).sum(axis=1) * math.log(2 * math.pi) / 2

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(lambda key: self.drawn_with_truth(key)[1])(keys).reshape(self.shape(sample_shape))

    def drawn_with_truth(self, key: Array, kinds: Array | None = None) -> tuple[Array, Array]:
        """New true effects and their measurements, for genes of these kinds. Unset, the kinds are drawn too."""
        kind_key, true_key, error_key = jax.random.split(key, 3)
        kinds = _drawn_kinds(kind_key, self.weights, len(self.se)) if kinds is None else kinds
        variances, axes = jnp.linalg.eigh(self.covariances)
        varies = jnp.diagonal(self.covariances, axis1=1, axis2=2) > 0  # so that a null effect is exactly 0
        roots = varies[..., None] * axes * jnp.sqrt(jnp.maximum(variances, 0))[:, None]
        true = (roots[kinds] * jax.random.normal(true_key, self.se.shape)[:, None]).sum(axis=2)
        return true, true + self.se * jax.random.normal(error_key, self.se.shape)

    def given(self, value: Any) -> "TrueEffects":
        weights = self._blocked_weights()
        chances = jax.nn.softmax(self._log_kernel(value) + jnp.log(weights), axis=0)
        present = _is_present(self._blocked_se())
        precision = inverted(marginal_covariance(self.covariances, self._blocked_se()))[0] * present[:, None] * present
        gain = jnp.einsum("kij,kjlb->kilb", self.covariances, precision, precision="highest")
        return TrueEffects(self, self._filled(value), self.blocks.by_gene(chances).T, gain)

    def _blocked_se(self) -> Any:
        return self.blocks._replace(genes=self.blocks.genes[0]).gathered(self.se)

    def _blocked_weights(self) -> Any:
        return self.blocks.gathered(self.weights) if self.weights.ndim == 2 else self.weights[:, None, None]

    def _filled(self, value: Any) -> Any:
        return _library(value, self.se).where(_is_present(self.se), value, 0.0)

    def _log_kernel(self, value: Any) -> Array:
        squares, se = products(self.blocks.gathered(self._filled(value))), self._blocked_se()
        if _library(self.covariances, squares, se) is jnp:
            return log_kernel(self.covariances, se, squares)
        with jax.ensure_compile_time_eval():  # fixed covariances need this once, and not at every step
            return log_kernel(self.covariances, se, squares)


class TrueEffects(NamedTuple):
    """The posterior of the genes' true effects, given the hyperparameters: again a mixture of normals."""

    prior: NormalMixture
    measured: Any  # (gene, study), with 0 where absent
    chances: Array  # (gene, kind)
    gain: Array  # (kind, study, study, block): takes the measured effects to the posterior mean

    def moments(self, shares: Array) -> tuple[Array, Array, Array, Array]:
        """Within each kind, the mean and variance of each effect, as (kind, study, gene); then those of their sum with
        the ``shares`` of the studies, as (kind, gene). The shares are (gene, study), and depend only on the errors."""
        blocks, covariances = self.prior.blocks, self.prior.covariances
        block_of = blocks.places % blocks.genes.shape[1]
        mean = blocks.by_gene(times(self.gain, blocks.gathered(self.measured)))
        covariance = covariances[..., None] - jnp.einsum("kijb,kjl->kilb", self.gain, covariances, precision="highest")
        of_blocks = shares[blocks.genes[0]].T
        of_sum = (covariance * of_blocks[:, None] * of_blocks).sum(axis=(1, 2))[..., block_of]
        variance = jnp.einsum("kiib->kib", covariance)[..., block_of]
        return mean, jnp.maximum(variance, 0), (mean * shares.T).sum(axis=1), jnp.maximum(of_sum, 0)

    def drawn(self, key: Array) -> Array:
        """A draw from the prior, moved by as much as its own measurements differ from the real ones."""
        kind_key, prior_key = jax.random.split(key)
        blocks, kinds = self.prior.blocks, _drawn_kinds(kind_key, self.chances, len(self.chances))
        true, measured = self.prior.drawn_with_truth(prior_key, kinds)
        gain = self.gain[kinds, :, :, blocks.places % blocks.genes.shape[1]]
        return true + (gain * (self.measured - jnp.nan_to_num(measured))[:, None]).sum(axis=2)


def _drawn_kinds(key: Array, chances: Array, genes: int) -> Array:
    totals = jnp.cumsum(chances, axis=-1)
    return (jax.random.uniform(key, (genes, 1)) * totals[..., -1:] >= totals[..., :-1]).sum(axis=1)


def _library(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np


def _is_present(se: Any) -> Any:
    return ~_library(se).isnan(se)


def _as_array(name: str, values: Any) -> Any:
    try:
        return _library(*jax.tree.leaves(values)).asarray(values, dtype=jnp.result_type(float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers, or a list of equal arrays. ({error})") from None


def _require_shapes(effect: tuple, se: tuple, weights: tuple, covariances: tuple) -> None:
    if len(effect) != 2 or effect != se:
        raise InputError(f"data.effect is {effect} and data.se is {se}, but both must be (gene, study).")
    genes, studies = effect
    if len(covariances) != 3 or covariances[1:] != (studies, studies) or not covariances[0]:
        raise InputError(
            f"covariances has the shape {covariances}, but must be (kind, {studies}, {studies}): for each kind of "
            f"gene, a matrix over the {studies} studies."
        )
    if weights not in ((kinds := covariances[0],), (genes, kinds)):
        raise InputError(
            f"weights has the shape {weights}, but must be ({kinds},) or ({genes}, {kinds}): one for each of the "
            f"{kinds} covariances, perhaps for each gene."
        )


def require_values(weights: Any, covariances: Any) -> None:
    """Values that are being traced cannot be seen. ``crossde.fit`` checks those itself."""
    if _library(weights) is np:
        totals = np.atleast_1d(weights.sum(axis=-1))
        if not np.isfinite(weights).all() or weights.min() < -_ROUNDING:
            found = "negative" if np.isfinite(weights).all() else "NaN or infinite"
            raise InputError(f"Some of the weights are {found}, but they must be probabilities.")
        if abs((worst := totals[np.abs(totals - 1).argmax()]) - 1) > _ROUNDING:
            raise InputError(f"The weights must sum to 1 over the kinds, but sum to {worst:.4g}. Divide by that.")
    for kind, matrix in enumerate(covariances if _library(covariances) is np else ()):
        least = _ROUNDING * np.abs(matrix).max()
        if not np.isfinite(matrix).all():
            flaw = "has a value that is NaN or infinite"
        elif np.abs(matrix - matrix.T).max() > least:
            flaw = "is not symmetric. From a Cholesky factor L, take L @ L.T"
        elif (lowest := np.linalg.eigvalsh(matrix)[0]) < -least:
            flaw = f"is not positive semi-definite: it has the eigenvalue {lowest:.3g}. Check its correlations"
        else:
            continue
        raise InputError(f"covariances[{kind}] is no covariance matrix, since it {flaw}.")

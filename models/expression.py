"""The data of the XDE model as a NumPyro site: observed in inference, and drawn afresh in prediction."""

import math

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints

from crossde.models.statistics import Statistics, class_degrees, general


class Expression(Distribution):
    """Each gene's class means and sums of squares given its counts, as (gene, statistic, class, study).

    ``log_prob`` is that of the expression values behind the statistics. The density of the statistics themselves
    differs from it by a term without parameters. A form of the model supplies the two methods that are left open.
    """

    support = constraints.independent(constraints.real, 3)
    pytree_data_fields: tuple[str, ...] = ("design", "class_variance")

    def __init__(self, design: Statistics, class_variance: Array) -> None:
        """The means and sums of squares of ``design`` are not used. ``class_variance`` is (class, gene, study)."""
        self.design, self.class_variance = design, class_variance
        classes, studies, genes = design.count.shape
        super().__init__(batch_shape=(genes,), event_shape=(2, classes, studies))

    def draw_effects(self, key: Array) -> tuple[Array, Array]:
        """A draw of ν and of δΔ, each as (gene, study)."""
        raise NotImplementedError

    def log_likelihood(self, statistics: Statistics) -> Array:
        """The log likelihood of each gene, as (gene,)."""
        raise NotImplementedError

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(self._draw)(keys).reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        def of_one(value: Array) -> Array:
            mean, sum_squares = jnp.moveaxis(value, 0, -1)
            return self.log_likelihood(self.design._replace(mean=mean, sum_squares=sum_squares))

        return jnp.vectorize(of_one, signature="(g,s,c,p)->(g)")(value)

    def _draw(self, key: Array) -> Array:
        """For n normal values the mean is normal, and the sum of squares an independent scaled χ² on n − 1 df."""
        class_key, mean_key, squares_key = jax.random.split(key, 3)
        design, variance = general(jax.tree.map(jnp.asarray, self.design)), self.class_variance.mT
        count, weight = design.count, design.level_weight
        nu, shift = (effect.T for effect in self.draw_effects(class_key))
        error = jnp.sqrt(variance / jnp.where(count > 0, count, 1)) * jax.random.normal(mean_key, count.shape)
        of_level = error.mean(axis=0)
        level = jnp.where(weight > 0, nu + of_level / jnp.sqrt(weight), 0.0)
        mean = level + jnp.stack([-shift, shift]) + error - of_level
        degrees = class_degrees(design)
        sum_squares = variance * jax.random.chisquare(squares_key, jnp.where(degrees > 0, degrees, 1))
        return _as_value(jnp.where(count > 0, mean, 0.0), jnp.where(degrees > 0, sum_squares, 0.0))


def sample_expression(distribution: Expression, statistics: Statistics) -> None:
    """The site ``expression``, inside the plate of genes."""
    # Predictive masks the model, and would hand an observed value back as if it were a draw.
    is_predicting = numpyro.get_mask() is False
    observed = None if is_predicting else _as_value(statistics.mean, statistics.sum_squares)
    numpyro.sample("expression", distribution, obs=observed, infer={"event_dims": ["statistic", "class", "study"]})
    if not is_predicting:
        # This likelihood is given the gene's own parameters, yet ArviZ would compare it with any that has as many
        # points. A second site makes it stop, and show this name.
        numpyro.factor("not_for_loo_use_crossde_comparable", 0.0)


def _as_value(mean: Array, sum_squares: Array) -> Array:
    return jnp.moveaxis(jnp.stack([mean, sum_squares]), -1, 0)

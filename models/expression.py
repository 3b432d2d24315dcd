"""The data of the XDE model as a NumPyro site: observed in inference, and drawn afresh in prediction."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints

from crossde.models.statistics import StudyStatistics


class Expression(Distribution):
    """Each gene's class means and sums of squares given its counts, as (gene, statistic, class, study).

    ``log_prob`` is that of the expression values behind the statistics. The density of the statistics themselves
    differs from it by a term without parameters. A form of the model supplies the two methods that are left open.
    """

    support = constraints.independent(constraints.real, 3)
    pytree_data_fields: tuple[str, ...] = ("count", "class_variance")

    def __init__(self, count: Any, class_variance: Array) -> None:
        """``count`` is (class, study, gene), as in the data, and ``class_variance`` is (class, gene, study)."""
        self.count, self.class_variance = count, class_variance
        classes, studies, genes = count.shape
        super().__init__(batch_shape=(genes,), event_shape=(2, classes, studies))

    def draw_class_mean(self, key: Array) -> Array:
        """(class, gene, study): the true mean of each class."""
        raise NotImplementedError

    def log_likelihood(self, statistics: StudyStatistics) -> Array:
        """(gene,)."""
        raise NotImplementedError

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(self._draw)(keys).reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        def of_one(value: Array) -> Array:
            return self.log_likelihood(StudyStatistics(self.count, *jnp.moveaxis(value, 0, -1)))

        return jnp.vectorize(of_one, signature="(g,s,c,p)->(g)")(value)

    def _draw(self, key: Array) -> Array:
        """For n normal values the mean is normal, and the sum of squares an independent scaled χ² on n − 1 df."""
        class_key, mean_key, squares_key = jax.random.split(key, 3)
        count, variance = jnp.asarray(self.count), self.class_variance.mT
        error = jnp.sqrt(variance / count.clip(1)) * jax.random.normal(mean_key, count.shape)
        mean = self.draw_class_mean(class_key).mT + error
        sum_squares = variance * jax.random.chisquare(squares_key, (count - 1).clip(1))
        return _as_value(jnp.where(count > 0, mean, 0.0), jnp.where(count > 1, sum_squares, 0.0))


def sample_expression(distribution: Expression, statistics: StudyStatistics) -> None:
    """The site ``expression``, inside the plate of genes."""
    # Predictive masks the model, and would hand an observed value back as if it were a draw.
    is_predicting = numpyro.get_mask() is False
    observed = None if is_predicting else _as_value(statistics.mean, statistics.sum_squares)
    numpyro.sample("expression", distribution, obs=observed, infer={"event_dims": ["statistic", "class", "study"]})


def _as_value(mean: Array, sum_squares: Array) -> Array:
    return jnp.moveaxis(jnp.stack([mean, sum_squares]), -1, 0)

"""Standard errors of the local fdr's nulls: the delta method for Poisson counts, with JAX's derivatives."""

from functools import partial

import jax
import jax.numpy as jnp

from crossde.models.frequentist.fdr.local_fdr import NULLS, Histogram, Null, estimate_null


@jax.jit
def null_errors(histogram: Histogram) -> dict[str, Null]:
    """For every null, the standard error of each field. The last is that of log fdr."""
    design, window, f = histogram.design, histogram.window, jnp.exp(histogram.log_f)
    u = (histogram.x - window.centre) / window.half_width
    share_inside = jnp.clip(0.5 + (1 - jnp.abs(u)) / (u[1] - u[0]), 0, 1)
    # How each estimate moves per extra test in each bin. Times √f, that is per sd of the bin's count.
    log_f_slopes = jnp.sqrt(f)[:, None] * design @ histogram.density.covariance @ design.T
    window_slopes = (jnp.sqrt(f) * share_inside)[:, None] * jnp.vander(u, 3, increasing=True) @ window.fit.covariance

    def errors(name: str) -> Null:
        _, derivative = jax.linearize(partial(estimate_null, histogram, name), histogram.log_f, window.fit.coefficients)
        slopes = jax.vmap(derivative)(log_f_slopes, window_slopes)
        slopes = slopes._replace(log_expected=slopes.log_expected - log_f_slopes)
        return jax.tree.map(lambda slope: jnp.linalg.norm(slope, axis=0), slopes)

    return {name: errors(name) for name in NULLS}

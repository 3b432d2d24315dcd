import arviz as az
import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median, log_likelihood


def repeated(point, draws):
    return {name: np.repeat(np.array(value)[None], draws, axis=0) for name, value in point.items()}


def predicted(model, point, draws, *data, **options):
    """As one program, which compiles sooner than its operations do one by one."""
    predict = jax.jit(lambda key, sites: Predictive(model, sites)(key, *data, **options))
    return jax.device_get(predict(jax.random.key(0), repeated(point, draws)))


def pointwise(model, point, *data):
    return jax.jit(lambda sites: log_likelihood(model, sites, *data))(repeated(point, 1))


def assert_means_agree(first, second):
    """Of the values and of their squares, within 4.5 standard errors. Draws are independent, on the first axis."""
    for power in (1, 2):
        a, b = np.asarray(first, float) ** power, np.asarray(second, float) ** power
        # Where one sample is constant, as for a rare event, the pooled variance is the fair one.
        error = np.sqrt(np.concatenate([a, b]).var(axis=0) * (1 / len(a) + 1 / len(b)))
        assert np.all(np.abs(a.mean(axis=0) - b.mean(axis=0)) <= 4.5 * error)


def fitted(model, *data):
    mcmc = MCMC(NUTS(model, init_strategy=init_to_median), num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), *data)
    return mcmc


def assert_works_in_arviz(mcmc, site, units, shipped):
    """LOO has a value for each unit, and the means are those of the table ``shipped``, within both fits' errors."""
    data = az.from_numpyro(mcmc, log_likelihood=True)
    assert dict(data["log_likelihood"][site].sizes) == {"chain": 1, "draw": 1000} | units
    assert np.mean(az.loo(data, pointwise=True).pareto_k < 0.7) > 0.95
    for name, row in shipped.iterrows():
        draws = np.asarray(mcmc.get_samples(group_by_chain=True)[name])
        assert abs(draws.mean() - row["mean"]) < 4 * np.hypot(float(az.mcse(draws)), row["mcse"])

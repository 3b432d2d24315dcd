"""The state of one chain: valid starting values, and its translation to and from the sites of the NumPyro model."""

import itertools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import like
from crossde.inference.xde.config import FLAT_NU, PARAMETERS, KernelConfig
from crossde.models.correlation import to_matrix, to_pairs
from crossde.models.statistics import Statistics, general, lacks_levels, phi_cells
from crossde.models.xde import xde


class NormalLayer(NamedTuple):
    """ν or Δ, with the hyperparameters of its multivariate normal prior."""

    values: Array  # (study, gene): ν or Δ
    variance: Array  # (): γ² or c²
    correlation: Array  # (study, study): ρ or r
    tau2: Array  # (study,): τ²_ρ or τ²_R
    power: Array  # (study,): a or b

    @property
    def scale(self) -> Array:
        """The prior sd of a value whose σ² is 1, as (study,)."""
        return jnp.sqrt(self.variance * self.tau2)

    def sigma_power(self, log_sigma2: Array) -> Array:
        """σ^a or σ^b, as (study, gene)."""
        return jnp.exp(like(log_sigma2, 0.5 * self.power[:, None]) * log_sigma2)

    def sd(self, log_sigma2: Array) -> Array:
        """The prior sd of each value, as (study, gene)."""
        return like(log_sigma2, self.scale[:, None]) * self.sigma_power(log_sigma2)


class GammaLayer(NamedTuple):
    """σ² or φ, with the hyperparameters of its gamma prior."""

    log_values: Array  # (study, gene): log σ² or log φ, and 0 where the gene is absent
    mean: Array  # (study,): l or λ
    variance: Array  # (study,): t or θ


class Parameters(NamedTuple):
    nu: NormalLayer
    Delta: NormalLayer
    sigma2: GammaLayer
    phi: GammaLayer
    delta: Array  # boolean; (1, gene) in the shared model, else (study, gene)
    xi: Array  # (1,) in the shared model, else (study,)

    @property
    def shift(self) -> Array:
        """δΔ, half the difference of the class means, as (study, gene)."""
        return self.delta * self.Delta.values

    def with_layer(self, name: str, layer: Any) -> "Parameters":
        return self._replace(**{name: layer})

    def map_genes(self, change: Callable[[Array], Array]) -> "Parameters":
        """The parameters with ``change`` applied to every array that has an axis of genes."""
        return self._replace(
            nu=self.nu._replace(values=change(self.nu.values)),
            Delta=self.Delta._replace(values=change(self.Delta.values)),
            sigma2=self.sigma2._replace(log_values=change(self.sigma2.log_values)),
            phi=self.phi._replace(log_values=change(self.phi.log_values)),
            delta=change(self.delta),
        )

    def to_sites(self) -> dict[str, Array]:
        shared = len(self.xi) == 1
        return {
            "xi": self.xi[0] if shared else self.xi,
            "c2": self.Delta.variance,
            "gamma2": self.nu.variance,
            "a": self.nu.power,
            "b": self.Delta.power,
            "r": to_pairs(self.Delta.correlation),
            "rho": to_pairs(self.nu.correlation),
            "tau2R": self.Delta.tau2,
            "tau2Rho": self.nu.tau2,
            "l": self.sigma2.mean,
            "t": self.sigma2.variance,
            "lambda": self.phi.mean,
            "theta": self.phi.variance,
            "nu": self.nu.values.T,
            "Delta": self.Delta.values.T,
            "delta": (self.delta[0] if shared else self.delta.T).astype(jnp.int8),
            "sigma2": jnp.exp(self.sigma2.log_values).T,
            "phi": jnp.exp(self.phi.log_values).T,
        }

    @classmethod
    def from_sites(cls, sites: Mapping[str, Any], data: Statistics) -> "Parameters":
        z = {name: jnp.asarray(sites[name], float) for name in PARAMETERS}
        return cls(
            nu=NormalLayer(z["nu"].T, z["gamma2"], to_matrix(z["rho"]), z["tau2Rho"], z["a"]),
            Delta=NormalLayer(z["Delta"].T, z["c2"], to_matrix(z["r"]), z["tau2R"], z["b"]),
            sigma2=GammaLayer(jnp.where(data.present, jnp.log(z["sigma2"]).T, 0.0), z["l"], z["t"]),
            phi=GammaLayer(jnp.where(phi_cells(data), jnp.log(z["phi"]).T, 0.0), z["lambda"], z["theta"]),
            delta=jnp.atleast_2d(z["delta"].T) > 0,
            xi=jnp.atleast_1d(z["xi"]),
        )


Sites = dict[str, np.ndarray]


def empirical_start(generator: np.random.Generator, data: Statistics, config: KernelConfig) -> Sites:
    """Moment estimates, scattered widely. Frozen parameters are not scattered, so all chains share them."""
    return _empirical_start(np, generator, data, config)


def traced_empirical_start(seed: Seed, data: Statistics, config: KernelConfig) -> dict[str, Array]:
    """A start with the distribution of ``empirical_start``, for a seed that ``jit``, ``vmap`` or ``pmap`` traces."""
    return _empirical_start(jnp, _TracedGenerator(seed), data, config)


def prior_start(generator: np.random.Generator, data: Statistics, config: KernelConfig) -> Sites:
    """A draw from the prior, with proper priors in place of the flat ones."""
    with jax.enable_x64(True):
        model = handlers.seed(xde, int(generator.integers(2**31)))
        trace = handlers.trace(model).get_trace(data, config.model, config.priors.with_stand_ins())
        sites = {name: np.asarray(trace[name]["value"]) for name in PARAMETERS}
    return sites | {"xi": sites["xi"].clip(1e-6, 1 - 1e-6)}  # a sharp Beta can round to an end


def with_unused_fixed(sites: Sites, data: Statistics) -> Sites:
    """The start with fixed values for parameters of which the data say nothing, since those never move."""
    has_phi = phi_cells(data).any(axis=1)
    fixed = {"lambda": np.where(has_phi, sites["lambda"], 1.0), "theta": np.where(has_phi, sites["theta"], 1.0)}
    if lacks_levels(data):
        fixed |= {name: np.full(sites[name].shape, value) for name, value in FLAT_NU.items()}
    return sites | fixed


class _TracedGenerator:
    """The two methods of NumPy's generator that the starts use, in JAX."""

    def __init__(self, seed: Seed) -> None:
        self._seeds = (random.fold_in(seed, index) for index in itertools.count())

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        return random.normal(next(self._seeds), shape)

    def uniform(self, low: float, high: float, shape: tuple[int, ...]) -> Array:
        return low + (high - low) * random.uniform(next(self._seeds), shape)


_Generator = np.random.Generator | _TracedGenerator


def _empirical_start(xp: ModuleType, generator: _Generator, data: Statistics, config: KernelConfig) -> dict[str, Any]:
    """A start from moment estimates. ``xp`` is NumPy, which compiles nothing, or ``jax.numpy``."""
    scattered, central = (_scattered_estimates(xp, generator, data, config, spread) for spread in (1.0, 0.0))
    return {name: xp.asarray((scattered if config.free(name) else central)[name]) for name in PARAMETERS}


def _scattered_estimates(
    xp: ModuleType, generator: _Generator, data: Statistics, config: KernelConfig, spread: float
) -> dict[str, Any]:
    count, mean, sum_squares = (xp.asarray(array) for array in data[:3])
    present, measured, studies = xp.asarray(data.present), xp.asarray(data.measured), data.n_studies

    def around(value: Any, log_sd: float) -> Any:
        return value * xp.exp(spread * log_sd * generator.standard_normal(xp.shape(value)))

    def between(low: float, high: float, shape: tuple[int, ...] = ()) -> Any:
        return xp.asarray((low + high) / 2 + spread * (high - low) * generator.uniform(-0.5, 0.5, shape))

    degrees, squares = xp.asarray(general(data).degrees), sum_squares.sum(axis=0)
    typical = squares.sum(axis=1, keepdims=True) / degrees.sum(axis=1, keepdims=True).clip(1)
    sigma2 = xp.where(present, (squares + xp.where(typical > 0, typical, 1.0)) / (degrees + 1), 1.0)
    l = sigma2.mean(axis=1, where=present)
    nu = mean.sum(axis=0) / (count > 0).sum(axis=0).clip(1)
    Delta = xp.where(measured, (mean[1] - mean[0]) / 2, 0.0)
    z = xp.abs(2 * Delta) * xp.sqrt(xp.asarray(data.contrast_weight) / sigma2)
    z = z.max(axis=0) if config.shared else z.T
    sites = {
        "xi": between(0.1, 0.9, z.shape[1:]),
        "delta": (z + spread * generator.standard_normal(z.shape) > 2).astype(xp.int8),
        "sigma2": sigma2.T,
        "phi": xp.ones_like(sigma2.T),
        "l": around(l, 0.2),
        "t": around(sigma2.var(axis=1, where=present) + 0.01 * l**2, 0.4),
        "lambda": around(xp.ones(studies), 0.1),
        "theta": around(xp.full(studies, 0.2), 0.5),
    }

    noise_sd = 0.5 * present * xp.sqrt(sigma2 / count.sum(axis=0).clip(1))
    for spec, estimate in ((config.nu, nu), (config.Delta, Delta)):
        power = between(0.1, 0.9, (studies,))
        sigma_power = sigma2 ** (power[:, None] / 2)
        # The noise keeps the matrix regular when the estimates are all 0, as after gene centring.
        scatter = (estimate / sigma_power) @ (estimate / sigma_power).T + xp.diag(
            xp.sum((noise_sd / sigma_power) ** 2, 1)
        )
        log_variance = xp.log(around(xp.diag(scatter) / present.sum(axis=1), 0.4))
        log_tau2 = log_variance - log_variance.mean()
        correlation = scatter / xp.sqrt(xp.outer(xp.diag(scatter), xp.diag(scatter)))
        sites |= {
            spec.name: (estimate + spread * noise_sd * generator.standard_normal(estimate.shape)).T,
            spec.power: power,
            spec.variance: xp.minimum(xp.exp(log_variance.mean()), spec.variance_max * between(0.5, 0.9)),
            spec.tau2: xp.exp(log_tau2 * 9 / xp.maximum(9, xp.abs(log_tau2).max())),
            spec.correlation: between(0.5, 0.95) * correlation[np.triu_indices(studies, 1)],
        }
    return sites

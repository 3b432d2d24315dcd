"""The state of one chain, and its translation to and from the sites of the NumPyro model."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from crossde.inference.xde.arithmetic import like
from crossde.inference.xde.names import PARAMETERS
from crossde.models.correlation import to_matrix, to_pairs
from crossde.models.statistics import Statistics, phi_cells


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

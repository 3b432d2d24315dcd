"""The hyperparameters of the XDE model."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

MODELS = ("shared", "per-study")
LOG_TAU2_BOUND = 10.0  # without signal τ²_R would drift for ever


class PowerPrior(NamedTuple):
    """Mass p0 at 0, mass p1 at 1, and Beta(alpha, beta) between."""

    p0: float
    p1: float
    alpha: float
    beta: float


@dataclass(frozen=True)
class Priors:
    """The 13 hyperparameters of R's XDE, with its defaults, and optional proper priors for the flat ones.

    Parameters
    ----------
    alpha_a, beta_a : float
        The Beta prior, between 0 and 1, of each study's a: the power of σ in the prior sd of the mean expression ν.
    p0_a, p1_a : float
        The prior probabilities that a is exactly 0, and exactly 1. Their sum must be below 1.
    alpha_b, beta_b, p0_b, p1_b : float
        Likewise for b, the power of σ in the prior sd of the effect Δ.
    nu_r, nu_rho : float, optional
        The correlations between studies, r of Δ and ρ of ν, are those of an inverse Wishart with this
        number + studies − 1 degrees of freedom. Larger values pull them to 0. By default, studies + 1.
    alpha_xi, beta_xi : float
        The Beta prior of ξ, the probability that a gene is differentially expressed.
    c2max : float
        The upper end of the uniform prior of c², the overall variance of Δ.
    gamma2_prior : (float, float), optional
        Shape and scale of an inverse gamma prior of γ², the overall variance of ν. By default flat.
    log_tau2_sd : float, optional
        The sd of a normal prior of the studies' relative scales log τ², which sum to 0. By default flat.
    l_prior, t_prior : (float, float), optional
        Shape and rate of gamma priors of the mean l, and the variance t, of a study's σ². By default flat.
    lambda_prior, theta_prior : (float, float), optional
        Likewise for the mean λ and the variance θ of a study's φ, by which the classes' variances differ.
    """

    alpha_a: float = 1.0
    beta_a: float = 1.0
    p0_a: float = 0.1
    p1_a: float = 0.1
    alpha_b: float = 1.0
    beta_b: float = 1.0
    p0_b: float = 0.1
    p1_b: float = 0.1
    nu_r: float | None = None  # None: the number of studies + 1
    nu_rho: float | None = None
    alpha_xi: float = 1.0
    beta_xi: float = 1.0
    c2max: float = 50.0
    # None leaves each of these flat, as in the paper.
    gamma2_prior: tuple[float, float] | None = None  # inverse gamma (shape, scale)
    log_tau2_sd: float | None = None  # normal on the plane Σ log τ² = 0
    l_prior: tuple[float, float] | None = None  # gamma (shape, rate), as are the next three
    t_prior: tuple[float, float] | None = None
    lambda_prior: tuple[float, float] | None = None
    theta_prior: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None:
                continue
            if name.endswith("_prior"):
                if not isinstance(value, tuple | list) or len(value) != 2:
                    raise ValueError(f"{name} must be a pair of numbers, not {value!r}.")
                object.__setattr__(self, name, tuple(_positive(name, number) for number in value))
            elif not (name.startswith(("p0", "p1")) and value == 0):
                _positive(name, value)
        for name, prior in (("a", self.a), ("b", self.b)):
            if prior.p0 + prior.p1 >= 1:
                raise ValueError(
                    f"p0_{name} + p1_{name} must be below 1. To hold {name} at one value, "
                    "give that value as its start and set its updates to 0."
                )

    @property
    def a(self) -> PowerPrior:
        """The prior of the power a, as (p0, p1, alpha, beta)."""
        return PowerPrior(self.p0_a, self.p1_a, self.alpha_a, self.beta_a)

    @property
    def b(self) -> PowerPrior:
        """The prior of the power b, as (p0, p1, alpha, beta)."""
        return PowerPrior(self.p0_b, self.p1_b, self.alpha_b, self.beta_b)

    def with_stand_ins(self) -> "Priors":
        """Replace each flat prior by a proper one that suits log₂ expression, so that it can be drawn from.

        The uniform prior of c² is kept, and its default allows far larger effects than real studies have. For
        lifelike draws, begin with ``Priors(c2max=0.5)``.

        Returns
        -------
        Priors
            A copy in which every prior is proper. Those that were set already are kept.
        """
        return replace(
            self,
            gamma2_prior=self.gamma2_prior or (4.0, 6.0),
            log_tau2_sd=self.log_tau2_sd or 0.3,
            l_prior=self.l_prior or (4.0, 7.0),
            t_prior=self.t_prior or (1.0, 10.0),
            lambda_prior=self.lambda_prior or (50.0, 50.0),
            theta_prior=self.theta_prior or (8.0, 64.0),
        )


def wishart_degrees(nu: float | None, n_studies: int) -> float:
    """Degrees of freedom of the inverse Wishart that R's ``nu.r`` and ``nu.rho`` stand for."""
    return (n_studies + 1 if nu is None else nu) + n_studies - 1


def _positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)

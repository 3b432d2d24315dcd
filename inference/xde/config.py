"""What a kernel is compiled for: the model, its parameters and priors, and the controls of the moves. No JAX.

Dummy genes, without data, bring a data set to one of a few sizes, so that a compiled kernel serves others too.
Their ν, Δ and δ follow the prior, and they have no σ² or φ. The posterior of everything else stays as it is.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from crossde.models.priors import MODELS, PowerPrior, Priors
from crossde.models.statistics import Statistics, lacks_levels, phi_cells

MOVE_SETS = ("fast", "documented")
PRECISIONS = ("double", "single")

_FLAT = (-1.0, 0.0)  # as the shape and scale of an inverse gamma

# Where a study has no levels, ν gets this fixed and nearly flat prior.
FLAT_NU = {"a": 0.0, "gamma2": 1e4, "rho": 0.0, "tau2Rho": 1.0}

# R names four moves after their block; every other move has the name of its parameter.
_BLOCK_MOVES = {"r": "rAndC2", "rho": "rhoAndGamma2", "t": "tAndL", "theta": "thetaAndLambda"}


def move_name(parameter: str) -> str:
    """R's name for the move that updates a parameter."""
    return _BLOCK_MOVES.get(parameter, parameter)


@dataclass(frozen=True)
class Tuning:
    """The step size ε of each documented move, with R's names and defaults. The fast moves tune themselves.

    Parameters
    ----------
    a, b : float
        Half the width of the uniform step in one study's power of σ, for ν and for Δ. Between 0 and 1.
    rAndC2, rhoAndGamma2 : float
        The weight of the random correlation matrix that r, or ρ, steps towards or away from. Between 0 and 1.
    sigma2, phi : float
        A step multiplies one gene's σ², or φ, in one study by a factor between 1/(1 + ε) and 1 + ε.
    l, tAndL : float
        Likewise for the mean l and the variance t of a study's σ².
    lambda_, thetaAndLambda : float
        Likewise for the mean λ and the variance θ of a study's φ.
    tau2R, tau2Rho : float
        Likewise for one study's relative scale τ², of Δ and of ν; another study's is divided by that factor.
    nu, Delta, c2, gamma2, delta, xi : float
        Without effect, since these moves have no step size. They are accepted as in R.
    """

    nu: float = 0.01
    Delta: float = 0.01
    a: float = 0.04
    b: float = 0.04
    c2: float = 0.01
    gamma2: float = 0.01
    rAndC2: float = 0.01
    rhoAndGamma2: float = 0.01
    delta: float = 0.01
    xi: float = 0.01
    sigma2: float = 0.5
    tAndL: float = 0.1
    l: float = 0.04
    phi: float = 0.4
    thetaAndLambda: float = 0.1
    lambda_: float = 0.02
    tau2R: float = 0.04
    tau2Rho: float = 0.04

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            limit = 1 if name in ("a", "b", "rAndC2", "rhoAndGamma2") else math.inf
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < limit:
                wanted = "between 0 and 1" if limit == 1 else "above 0"
                raise ValueError(f"The tuning of {name.rstrip('_')} must be a number {wanted}, not {value!r}.")


@dataclass(frozen=True)
class Updates:
    """How often each documented move runs in an iteration, with R's names and defaults.

    Under both move sets, 0 freezes a parameter at its start. The fast moves treat all other counts alike.

    Parameters
    ----------
    nu, Delta : int
        Updates of the genes' mean expression ν, and of Δ, half the difference of their class means.
    a, b : int
        Updates of the powers of σ in the prior sds of ν and of Δ.
    c2, gamma2 : int
        Updates of the overall prior variances, c² of Δ and γ² of ν.
    rAndC2, rhoAndGamma2 : int
        Updates of the correlations between studies: r of Δ, jointly with c², and ρ of ν, jointly with γ².
        0 freezes only the correlations.
    delta, xi : int
        Updates of the indicators δ of differential expression, and of their probability ξ.
    sigma2, phi : int
        Updates of the genes' variances σ², and of φ, by which the classes' variances differ.
    l, tAndL : int
        Updates of the mean l, and of the variance t, of each study's σ².
    lambda_, thetaAndLambda : int
        Updates of the mean λ, and of the variance θ, of each study's φ.
    tau2R, tau2Rho : int
        Updates of the studies' relative scales τ², of Δ and of ν.
    """

    nu: int = 1
    Delta: int = 1
    a: int = 3
    b: int = 3
    c2: int = 1
    gamma2: int = 1
    rAndC2: int = 3
    rhoAndGamma2: int = 3
    delta: int = 1
    xi: int = 1
    sigma2: int = 1
    tAndL: int = 1
    l: int = 1
    phi: int = 1
    thetaAndLambda: int = 1
    lambda_: int = 1
    tau2R: int = 1
    tau2Rho: int = 1

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, bool) or not isinstance(value, int) or value < 0:
                raise ValueError(f"The updates of {name.rstrip('_')} must be a whole number, 0 or more, not {value!r}.")


class NormalSpec(NamedTuple):
    """The names and priors of a ``NormalLayer``, so that one move serves both ν and Δ."""

    name: str
    variance: str
    correlation: str
    tau2: str
    power: str
    variance_prior: tuple[float, float]  # inverse gamma (shape, scale)
    variance_max: float
    correlation_nu: float | None
    log_tau2_sd: float | None
    power_prior: PowerPrior
    indicator: str | None  # the δ that switches the layer on: "shared", "per-study", or None for ν

    @property
    def has_indicator(self) -> bool:
        return self.indicator is not None

    @property
    def has_shared_indicator(self) -> bool:
        """One δ per gene, which makes the layer's marginal likelihood a mixture of two."""
        return self.indicator == "shared"

    @property
    def has_study_indicators(self) -> bool:
        return self.indicator == "per-study"


class GammaSpec(NamedTuple):
    """The names and priors of a ``GammaLayer``, so that one move serves both σ² and φ."""

    name: str
    mean: str
    variance: str
    mean_prior: tuple[float, float] | None  # gamma (shape, rate), or flat
    variance_prior: tuple[float, float] | None

    def cells(self, data: Statistics) -> Any:
        """Where the layer has a value, as (study, gene)."""
        return phi_cells(data) if self.name == "phi" else data.present


@dataclass(frozen=True)
class KernelConfig:
    model: str = "shared"
    moves: str = "fast"
    priors: Priors = field(default_factory=Priors)
    tuning: Tuning = field(default_factory=Tuning)
    updates: Updates = field(default_factory=Updates)
    precision: str = "double"  # of the arrays over genes

    def __post_init__(self) -> None:
        for name, value, choices in (("model", self.model, MODELS), ("moves", self.moves, MOVE_SETS)):
            if value not in choices:
                raise ValueError(f"{name} must be {choices[0]!r} or {choices[1]!r}, not {value!r}.")
        if self.precision != "double" and not (self.moves == "fast" and self.free("nu", "Delta", "delta")):
            raise ValueError("Single precision is for the fast moves, with nu, Delta and delta not frozen. Use double.")

    @property
    def shared(self) -> bool:
        return self.model == "shared"

    def epsilon(self, parameter: str) -> float:
        return getattr(self.tuning, _field_name(parameter))

    def count(self, parameter: str) -> int:
        return getattr(self.updates, _field_name(parameter))

    def free(self, *parameters: str) -> bool:
        """Whether none of these parameters is frozen."""
        return all(self.count(parameter) > 0 for parameter in parameters)

    def for_data(self, data: Statistics) -> "KernelConfig":
        """The configuration with those parameters frozen of which the data say nothing.

        Their flat priors would let them drift.
        """
        unused: tuple[str, ...] = () if phi_cells(data).any() else ("phi", "lambda", "theta")
        unused += tuple(FLAT_NU) if lacks_levels(data) else ()
        return replace(self, updates=replace(self.updates, **dict.fromkeys(map(_field_name, unused), 0)))

    @property
    def nu(self) -> NormalSpec:
        p = self.priors
        names = ("nu", "gamma2", "rho", "tau2Rho", "a")
        return NormalSpec(*names, p.gamma2_prior or _FLAT, math.inf, p.nu_rho, p.log_tau2_sd, p.a, indicator=None)

    @property
    def Delta(self) -> NormalSpec:
        p = self.priors
        names = ("Delta", "c2", "r", "tau2R", "b")
        return NormalSpec(*names, _FLAT, p.c2max, p.nu_r, p.log_tau2_sd, p.b, indicator=self.model)

    @property
    def sigma2(self) -> GammaSpec:
        return GammaSpec("sigma2", "l", "t", self.priors.l_prior, self.priors.t_prior)

    @property
    def phi(self) -> GammaSpec:
        return GammaSpec("phi", "lambda", "theta", self.priors.lambda_prior, self.priors.theta_prior)


def documented_fallbacks(config: KernelConfig) -> tuple[str, ...]:
    """The parameters left to documented moves: a frozen ν, Δ or δ cannot be integrated out."""
    of_nu = () if config.free("nu") else ("a", "gamma2", "rho", "tau2Rho")
    of_Delta = () if config.free("Delta", "delta") else ("Delta", "b", "c2", "r", "delta", "xi", "tau2R")
    return of_nu + of_Delta


def _field_name(parameter: str) -> str:
    return "lambda_" if parameter == "lambda" else move_name(parameter)


HYPERPARAMETERS = ("xi", "c2", "gamma2", "a", "b", "r", "rho", "tau2R", "tau2Rho", "l", "t", "lambda", "theta")
GENE_PARAMETERS = ("nu", "Delta", "delta", "sigma2", "phi")
# In the order of the vignette's moves 1 to 17, and of the columns in R's logs.
PARAMETERS = (
    *("nu", "Delta", "a", "b", "c2", "gamma2", "r", "rho", "delta", "xi"),
    *("sigma2", "t", "l", "phi", "theta", "lambda", "tau2R", "tau2Rho"),
)
POTENTIAL_TERMS = ("expression", *PARAMETERS)
ACCEPTANCE_PREFIX = "acceptance_"


_LEAST_PADDED = 1000
_SIZES_PER_DOUBLING = 3  # which adds an eighth to the work, on average


def padded_size(genes: int) -> int:
    if genes < _LEAST_PADDED:
        return genes
    size = 2 ** (math.ceil(_SIZES_PER_DOUBLING * math.log2(genes) - 1e-9) / _SIZES_PER_DOUBLING)
    return 64 * math.ceil(size / 64)


def padded(data: Statistics, size: int) -> Statistics:
    return type(data)._make(np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - data.n_genes)]) for x in data)


def padded_sites(sites: dict[str, np.ndarray], size: int) -> dict[str, np.ndarray]:
    """Starting values for ``size`` genes, in which the dummy genes are copies of others."""
    rows = np.arange(size) % len(sites["nu"])
    return sites | {name: sites[name][rows] for name in GENE_PARAMETERS}

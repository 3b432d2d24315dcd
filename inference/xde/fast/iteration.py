"""One iteration of the fast moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import like
from crossde.inference.xde.config import KernelConfig, NormalSpec, documented_fallbacks
from crossde.inference.xde.documented.iteration import run_moves
from crossde.inference.xde.fast import variances
from crossde.inference.xde.fast.adaptation import Clock, Preconditioner
from crossde.inference.xde.fast.hamiltonian import CollapsedTarget, CovarianceBlock, HamiltonianTuning, move_covariance
from crossde.inference.xde.fast.prior_redraw import redraw_correlation
from crossde.inference.xde.fast.rescaling import rescale
from crossde.inference.xde.fast.study_sweep import FreeParts, StudySweep, Sweep, SweepAcceptance, SweepTuning
from crossde.inference.xde.fast.wishart import redraw_covariance
from crossde.inference.xde.gamma_layers import mean_where_used, where_used
from crossde.inference.xde.normal_layers import Evidence, marginal_shift_evidence, nu_evidence, shift_evidence
from crossde.inference.xde.parameters import NormalLayer, Parameters
from crossde.models.statistics import Statistics

Acceptance = dict[str, Array]  # by the name under which a move's rate is recorded

# Iterations from one move of a layer's hyperparameters to the next, by the layer's indicator.
PERIODS = {None: 3, "shared": 2, "per-study": 1}
MANY_STUDIES = 8  # from here on, the periods are halved
FEW_GENES = 1000  # below this, Δ's moves cost little beside the fixed cost of an iteration


def period(spec: NormalSpec, studies: int, genes: int) -> int:
    """A layer's hyperparameters mix faster than θ and cost more, so they move only every so many iterations.

    With many studies each move does less, and in the per-study model r and ξ must wait for δ.
    """
    usual = PERIODS[spec.indicator]
    is_halved = studies >= MANY_STUDIES or (spec.has_indicator and genes < FEW_GENES)
    return (usual + 1) // 2 if is_halved else usual


class LayerAcceptance(NamedTuple):
    """The mean acceptance probability of each move of a layer's hyperparameters, when it last ran."""

    covariance: Array  # the Hamiltonian move
    power: Array
    scale: Array  # with ξ, if the layer has one

    def recorded(self, block: CovarianceBlock) -> Acceptance:
        """The acceptance probabilities of the moves that are not frozen."""
        spec, free = block.spec, FreeParts.of(block.config, block.spec)
        rates = {}
        if block.sizes:
            rates[f"{spec.name}_covariance"] = self.covariance
        if free.power:
            rates[spec.power] = self.power
        if free.scale or free.xi:
            rates["xi_and_scale" if spec.has_indicator else f"{spec.name}_scale"] = self.scale
        return rates


class LayerTuning(NamedTuple):
    hamiltonian: HamiltonianTuning
    sweep: SweepTuning
    acceptance: Array  # a LayerAcceptance, stacked as checkpoints store it


class Adaptation(NamedTuple):
    nu: LayerTuning
    Delta: LayerTuning
    sigma2: Preconditioner
    phi: Preconditioner

    @classmethod
    def start(cls, parameters: Parameters, data: Statistics, config: KernelConfig) -> "Adaptation":
        genes, xi = data.n_genes, jnp.broadcast_to(parameters.xi, (data.n_studies,))

        def for_layer(layer: NormalLayer, spec: NormalSpec) -> LayerTuning:
            position = CovarianceBlock(config, spec, data.n_studies).encode(layer, parameters.xi)
            sweep = jax.vmap(lambda scale, xi: SweepTuning.start(scale, xi, genes))(layer.scale, xi)
            return LayerTuning(HamiltonianTuning.start(position, genes), sweep, jnp.ones(len(LayerAcceptance._fields)))

        return cls(
            for_layer(parameters.nu, config.nu),
            for_layer(parameters.Delta, config.Delta),
            variances.start_tuning(parameters.sigma2, genes),
            variances.start_tuning(parameters.phi, genes),
        )


def iterate(
    seed: Seed,
    parameters: Parameters,
    adaptation: Adaptation,
    data: Statistics,
    config: KernelConfig,
    clock: Clock,
) -> tuple[Parameters, Adaptation, Acceptance]:
    effects_seed, fallback_seed, variances_seed, rescale_seed = random.split(seed, 4)
    parameters, adaptation, of_effects = _update_effects(effects_seed, parameters, adaptation, data, config, clock)
    parameters, of_fallbacks = run_moves(fallback_seed, parameters, data, config, documented_fallbacks(config))
    parameters, adaptation, of_variances = _update_variances(
        variances_seed, parameters, adaptation, data, config, clock
    )
    if config.free("sigma2", "Delta"):
        parameters = rescale(rescale_seed, parameters, data)
    return parameters, adaptation, of_effects | of_fallbacks | of_variances


def _update_effects(
    seed: Seed,
    parameters: Parameters,
    adaptation: Adaptation,
    data: Statistics,
    config: KernelConfig,
    clock: Clock,
) -> tuple[Parameters, Adaptation, Acceptance]:
    """ν's hyperparameters with ν integrated out; then Δ's with δ, Δ and ν integrated out; then δ, Δ and ν."""
    nu_seed, Delta_seed, shift_seed, draw_seed, wishart_seed = random.split(seed, 5)
    acceptance: Acceptance = {}
    if config.free("nu"):
        evidence = nu_evidence(parameters, data)
        nu, tuning, acceptance = _update_layer(nu_seed, parameters, evidence, adaptation.nu, config.nu, config, clock)
        parameters, adaptation = parameters._replace(nu=nu.layer), adaptation._replace(nu=tuning)
        evidence = marginal_shift_evidence(parameters, data, nu.covariance)
    else:
        evidence = shift_evidence(parameters, data)

    if config.free("Delta", "delta"):
        Delta, tuning, of_Delta = _update_layer(
            Delta_seed, parameters, evidence, adaptation.Delta, config.Delta, config, clock
        )
        parameters = draw_shift(shift_seed, parameters, Delta, evidence, config)
        adaptation, acceptance = adaptation._replace(Delta=tuning), acceptance | of_Delta

    if config.free("nu"):
        values = nu.prior_sd * nu.conditional(nu_evidence(parameters, data)).draw(draw_seed)
        layer = nu.layer._replace(values=values)
        if config.free("gamma2", "rho", "tau2Rho"):
            layer = redraw_covariance(wishart_seed, layer, parameters.sigma2.log_values, config.nu)
        parameters = parameters._replace(nu=layer)
    return parameters, adaptation, acceptance


def _update_layer(
    seed: Seed,
    parameters: Parameters,
    evidence: Evidence,
    tuning: LayerTuning,
    spec: NormalSpec,
    config: KernelConfig,
    clock: Clock,
) -> tuple[Sweep, LayerTuning, Acceptance]:
    """Move a layer's hyperparameters when they are due. The genes' conditional is needed either way."""
    hamiltonian_seed, sweep_seed, redraw_seed = random.split(seed, 3)
    due, clock = clock.every(period(spec, *evidence.information.shape))
    layer: NormalLayer = getattr(parameters, spec.name)
    log_sigma2 = parameters.sigma2.log_values
    relative_sd = layer.sigma_power(log_sigma2)
    if spec.has_study_indicators:
        relative_sd = relative_sd * parameters.delta

    block = CovarianceBlock(config, spec, len(relative_sd))
    target = CollapsedTarget(block, layer, parameters.xi, evidence, relative_sd)
    position, last = block.encode(layer, parameters.xi), LayerAcceptance(*tuning.acceptance)
    hamiltonian, of_block = tuning.hamiltonian, last.covariance
    if position.size:
        position, of_block, hamiltonian = lax.cond(
            due,
            lambda: move_covariance(hamiltonian_seed, target, position, hamiltonian, clock),
            lambda: (position, of_block, hamiltonian),
        )
    point = block.decode(position, layer, parameters.xi)
    conditional, _, log_likelihood = target.posterior(point)
    if position.size:
        information = lax.cond(
            clock.exploring,
            lambda: clock.average(hamiltonian.information, target.information(position, conditional)),
            lambda: hamiltonian.information,
        )
        hamiltonian = lax.cond(
            due & clock.adapting, lambda: hamiltonian.learn(clock, position, of_block, information), lambda: hamiltonian
        )
    if spec.has_indicator:
        point, conditional = redraw_correlation(redraw_seed, target, point, conditional, log_likelihood, due)

    prior_sd = target.prior_sd(point.layer)
    state = Sweep(
        point.layer, point.xi, parameters.delta, prior_sd, conditional.covariance, conditional.log_bayes_factor
    )
    sweep = StudySweep(config, spec, point.correlation, evidence, log_sigma2)
    state, sweep_tuning, of_sweep = lax.cond(
        due,
        lambda: sweep.run(sweep_seed, state, tuning.sweep, clock),
        lambda: (state, tuning.sweep, SweepAcceptance(last.power, last.scale)),
    )
    acceptance = LayerAcceptance(covariance=of_block, power=of_sweep.power, scale=of_sweep.scale)
    return state, LayerTuning(hamiltonian, sweep_tuning, jnp.stack(acceptance)), acceptance.recorded(block)


def draw_shift(
    seed: Seed, parameters: Parameters, state: Sweep, evidence: Evidence, config: KernelConfig
) -> Parameters:
    """Δ and, in the shared model, δ. The per-study sweep has drawn its δ already."""
    delta_seed, Delta_seed = random.split(seed)
    conditional, delta = state.conditional(evidence), state.delta
    if config.shared:
        probability = jax.nn.sigmoid(conditional.log_bayes_factor + like(state.prior_sd, logit(state.xi)))
        delta = (random.uniform_like(delta_seed, probability) < probability)[None]
        conditional = conditional._replace(
            mean=delta * conditional.mean,
            covariance=jnp.where(
                delta, conditional.covariance, like(state.prior_sd, state.layer.correlation[:, :, None])
            ),
        )
    values = state.layer.sd(parameters.sigma2.log_values) * conditional.draw(Delta_seed)
    return parameters._replace(Delta=state.layer._replace(values=values), delta=delta, xi=state.xi)


def _update_variances(
    seed: Seed,
    parameters: Parameters,
    adaptation: Adaptation,
    data: Statistics,
    config: KernelConfig,
    clock: Clock,
) -> tuple[Parameters, Adaptation, Acceptance]:
    acceptance: Acceptance = {}
    moves = ((config.sigma2, variances.update_sigma2), (config.phi, variances.update_phi))
    for index, (spec, update_cells) in enumerate(moves):
        cells_seed, moments_seed = random.split(random.fold_in(seed, index))
        layer, tuning = getattr(parameters, spec.name), getattr(adaptation, spec.name)
        cells, before = spec.cells(data), (layer, tuning)
        if config.free(spec.name):
            layer, rates = update_cells(cells_seed, parameters, data, tuning, config)
            acceptance[spec.name] = mean_where_used(cells, rates.cells)
            if config.free(spec.mean) or config.free(spec.variance):
                acceptance[f"{spec.mean}_and_{spec.variance}"] = mean_where_used(cells, rates.moments)
                tuning = variances.learn(tuning, clock, layer, rates.moments)
        layer = variances.update_moments(moments_seed, layer, cells, spec, config)
        layer, tuning = where_used(cells, (layer, tuning), before)
        parameters = parameters.with_layer(spec.name, layer)
        adaptation = adaptation._replace(**{spec.name: tuning})
    return parameters, adaptation, acceptance

"""One iteration of the fast moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import like
from crossde.inference.xde.config import KernelConfig, NormalSpec
from crossde.inference.xde.documented.iteration import run_moves
from crossde.inference.xde.fast import variances
from crossde.inference.xde.fast.adaptation import Clock, Preconditioner
from crossde.inference.xde.fast.hamiltonian import CollapsedTarget, CovarianceBlock, HamiltonianTuning, move_covariance
from crossde.inference.xde.fast.prior_redraw import redraw_correlation
from crossde.inference.xde.fast.rescaling import rescale
from crossde.inference.xde.fast.study_sweep import StudySweep, Sweep, SweepTuning
from crossde.inference.xde.fast.wishart import redraw_covariance
from crossde.inference.xde.normal_layers import Evidence, marginal_shift_evidence, nu_evidence, shift_evidence
from crossde.inference.xde.parameters import NormalLayer, Parameters
from crossde.models.statistics import StudyStatistics

Acceptance = dict[str, Array]

MANY_STUDIES = 8


def period(spec: NormalSpec, config: KernelConfig, studies: int) -> int:
    """A layer's hyperparameters mix faster than θ and cost more, so they move only every so many iterations.

    With many studies each move does less, and in the per-study model r and ξ must wait for δ.
    """
    of_few = 4 if spec.name == "nu" else 2 if config.shared else 1
    return of_few if studies < MANY_STUDIES else max(of_few // 2, 1)


class LayerTuning(NamedTuple):
    hamiltonian: HamiltonianTuning
    sweep: SweepTuning
    acceptance: Array  # of the Hamiltonian, power and scale moves, when they last ran


class Adaptation(NamedTuple):
    nu: LayerTuning
    Delta: LayerTuning
    sigma2: Preconditioner
    phi: Preconditioner

    @classmethod
    def start(cls, parameters: Parameters, data: StudyStatistics, config: KernelConfig) -> "Adaptation":
        genes, xi = data.n_genes, jnp.broadcast_to(parameters.xi, (data.n_studies,))

        def for_layer(layer: NormalLayer, spec: NormalSpec) -> LayerTuning:
            position = CovarianceBlock(config, spec, data.n_studies).encode(layer, parameters.xi)
            sweep = jax.vmap(lambda scale, xi: SweepTuning.start(scale, xi, genes))(layer.scale, xi)
            return LayerTuning(HamiltonianTuning.start(position, genes), sweep, jnp.ones(3))

        return cls(
            for_layer(parameters.nu, config.nu),
            for_layer(parameters.Delta, config.Delta),
            variances.start_tuning(parameters.sigma2, genes),
            variances.start_tuning(parameters.phi, genes),
        )


def documented_stand_ins(config: KernelConfig) -> tuple[str, ...]:
    """The parameters left to documented moves: a frozen ν, Δ or δ cannot be integrated out."""
    of_nu = () if config.free("nu") else ("a", "gamma2", "rho", "tau2Rho")
    of_Delta = () if config.free("Delta", "delta") else ("Delta", "b", "c2", "r", "delta", "xi", "tau2R")
    return of_nu + of_Delta


def iterate(
    seed: Seed,
    parameters: Parameters,
    adaptation: Adaptation,
    data: StudyStatistics,
    config: KernelConfig,
    clock: Clock,
) -> tuple[Parameters, Adaptation, Acceptance]:
    effects_seed, stand_in_seed, variances_seed, rescale_seed = random.split(seed, 4)
    parameters, adaptation, of_effects = _update_effects(effects_seed, parameters, adaptation, data, config, clock)
    parameters, of_stand_ins = run_moves(stand_in_seed, parameters, data, config, documented_stand_ins(config))
    parameters, adaptation, of_variances = _update_variances(
        variances_seed, parameters, adaptation, data, config, clock
    )
    if config.free("sigma2", "Delta"):
        parameters = rescale(rescale_seed, parameters, data)
    return parameters, adaptation, of_effects | of_stand_ins | of_variances


def _update_effects(
    seed: Seed,
    parameters: Parameters,
    adaptation: Adaptation,
    data: StudyStatistics,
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
        values = nu.loading * nu.conditional(nu_evidence(parameters, data)).draw(draw_seed)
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
    due, clock = clock.every(period(spec, config, len(evidence.information)))
    layer: NormalLayer = getattr(parameters, spec.name)
    log_sigma2 = parameters.sigma2.log_values
    loading = layer.sigma_power(log_sigma2)
    if spec.name == "Delta" and not config.shared:
        loading = loading * parameters.delta

    target = CollapsedTarget(CovarianceBlock(config, spec, len(loading)), layer, parameters.xi, evidence, loading)
    position, of_block = target.block.encode(layer, parameters.xi), tuning.acceptance[0]
    hamiltonian = tuning.hamiltonian
    if position.size:
        position, of_block, hamiltonian = lax.cond(
            due,
            lambda: move_covariance(hamiltonian_seed, target, position, hamiltonian, clock),
            lambda: (position, of_block, hamiltonian),
        )
    point = target.block.decode(position, layer, parameters.xi)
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
    if spec.name == "Delta":
        point, conditional = redraw_correlation(redraw_seed, target, point, conditional, log_likelihood, due)

    state = Sweep(
        point.layer, point.xi, parameters.delta, like(loading, point.layer.scale[:, None]) * loading, *conditional[1:]
    )
    sweep = StudySweep(config, spec, point.correlation, evidence, log_sigma2)
    state, sweep_tuning, (of_power, of_scale) = lax.cond(
        due,
        lambda: sweep.run(sweep_seed, state, tuning.sweep, clock),
        lambda: (state, tuning.sweep, tuning.acceptance[1:]),
    )

    acceptance = {f"{spec.name}_covariance": of_block} if target.block.sizes else {}
    if config.free(spec.power):
        acceptance[spec.power] = of_power
    if spec.name == "Delta" and (config.free("xi") or config.free("c2", "tau2R")):
        acceptance["xi_and_scale"] = of_scale
    if spec.name == "nu" and config.free("gamma2", "tau2Rho"):
        acceptance["nu_scale"] = of_scale
    return (state, LayerTuning(hamiltonian, sweep_tuning, jnp.stack([of_block, of_power, of_scale])), acceptance)


def draw_shift(
    seed: Seed, parameters: Parameters, state: Sweep, evidence: Evidence, config: KernelConfig
) -> Parameters:
    """Δ and, in the shared model, δ. The per-study sweep has drawn its δ already."""
    delta_seed, Delta_seed = random.split(seed)
    conditional, delta = state.conditional(evidence), state.delta
    if config.shared:
        probability = jax.nn.sigmoid(conditional.log_bayes_factor + like(state.loading, logit(state.xi)))
        delta = (random.uniform_like(delta_seed, probability) < probability)[None]
        conditional = conditional._replace(
            mean=delta * conditional.mean,
            covariance=jnp.where(
                delta, conditional.covariance, like(state.loading, state.layer.correlation[:, :, None])
            ),
        )
    values = state.layer.sd(parameters.sigma2.log_values) * conditional.draw(Delta_seed)
    return parameters._replace(Delta=state.layer._replace(values=values), delta=delta, xi=state.xi)


def _update_variances(
    seed: Seed,
    parameters: Parameters,
    adaptation: Adaptation,
    data: StudyStatistics,
    config: KernelConfig,
    clock: Clock,
) -> tuple[Parameters, Adaptation, Acceptance]:
    acceptance: Acceptance = {}
    moves = ((config.sigma2, variances.update_sigma2), (config.phi, variances.update_phi))
    for index, (spec, update_cells) in enumerate(moves):
        cells_seed, moments_seed = random.split(random.fold_in(seed, index))
        layer, tuning = getattr(parameters, spec.name), getattr(adaptation, spec.name)
        if config.free(spec.name):
            layer, rates = update_cells(cells_seed, parameters, data, tuning, config)
            acceptance[spec.name] = rates[:, 0].mean()
            if config.free(spec.mean) or config.free(spec.variance):
                acceptance[f"{spec.mean}_and_{spec.variance}"] = rates[:, 1].mean()
                tuning = variances.learn(tuning, clock, layer, rates[:, 1])
        layer = variances.update_moments(moments_seed, layer, data.present, spec, config)
        parameters = parameters.with_layer(spec.name, layer)
        adaptation = adaptation._replace(**{spec.name: tuning})
    return parameters, adaptation, acceptance

"""One iteration of the fast moves."""

from dataclasses import dataclass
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
from crossde.inference.xde.fast.hamiltonian import CollapsedTarget, CovarianceBlock, HamiltonianTuning, move_covariance
from crossde.inference.xde.fast.redraws import redraw_correlation, redraw_covariance
from crossde.inference.xde.fast.study_sweep import FreeParts, StudySweep, Sweep, SweepAcceptance, SweepTuning
from crossde.inference.xde.fast.variances import rescale
from crossde.inference.xde.layers import (
    DataTerms,
    marginal_shift_evidence,
    mean_where_used,
    nu_evidence,
    shift_evidence,
    where_used,
)
from crossde.inference.xde.metropolis import Clock, Preconditioner
from crossde.inference.xde.parameters import NormalLayer, Parameters
from crossde.models.statistics import Statistics

Acceptance = dict[str, Array]  # by the name under which a move's rate is recorded

# Iterations from one move of a layer's hyperparameters to the next. Those of ν also have the Wishart move.
PERIODS = {"nu": 2, "Delta": 1}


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


@dataclass(frozen=True)
class Iteration:
    data: Statistics
    config: KernelConfig
    clock: Clock

    def run(
        self, seed: Seed, parameters: Parameters, adaptation: Adaptation
    ) -> tuple[Parameters, Adaptation, Acceptance]:
        effects_seed, fallback_seed, variances_seed, rescale_seed = random.split(seed, 4)
        parameters, adaptation, of_effects = self._update_effects(effects_seed, parameters, adaptation)
        parameters, of_fallbacks = run_moves(
            fallback_seed, parameters, self.data, self.config, documented_fallbacks(self.config)
        )
        parameters, adaptation, of_variances = self._update_variances(variances_seed, parameters, adaptation)
        if self.config.free("sigma2", "Delta"):
            parameters = rescale(rescale_seed, parameters, self.data)
        return parameters, adaptation, of_effects | of_fallbacks | of_variances

    def _update_effects(
        self, seed: Seed, parameters: Parameters, adaptation: Adaptation
    ) -> tuple[Parameters, Adaptation, Acceptance]:
        """ν's hyperparameters with ν integrated out; then Δ's with δ, Δ and ν integrated out; then δ, Δ and ν."""
        nu_seed, Delta_seed, shift_seed, draw_seed, wishart_seed = random.split(seed, 5)
        acceptance: Acceptance = {}
        if self.config.free("nu"):
            evidence = nu_evidence(parameters, self.data)
            nu, tuning, acceptance = self._update_layer(nu_seed, parameters, evidence, adaptation.nu, self.config.nu)
            parameters, adaptation = parameters._replace(nu=nu.layer), adaptation._replace(nu=tuning)
            evidence = marginal_shift_evidence(parameters, self.data, nu.covariance)
        else:
            evidence = shift_evidence(parameters, self.data)

        if self.config.free("Delta", "delta"):
            Delta, tuning, of_Delta = self._update_layer(
                Delta_seed, parameters, evidence, adaptation.Delta, self.config.Delta
            )
            parameters = draw_shift(shift_seed, parameters, Delta, evidence, self.config)
            adaptation, acceptance = adaptation._replace(Delta=tuning), acceptance | of_Delta

        if self.config.free("nu"):
            values = nu.prior_sd * nu.conditional(nu_evidence(parameters, self.data)).draw(draw_seed)
            layer = nu.layer._replace(values=values)
            if self.config.free("gamma2", "rho", "tau2Rho"):
                layer = redraw_covariance(wishart_seed, layer, parameters.sigma2.log_values, self.config.nu)
            parameters = parameters._replace(nu=layer)
        return parameters, adaptation, acceptance

    def _update_layer(
        self, seed: Seed, parameters: Parameters, evidence: DataTerms, tuning: LayerTuning, spec: NormalSpec
    ) -> tuple[Sweep, LayerTuning, Acceptance]:
        """Move a layer's hyperparameters when they are due. The genes' conditional is needed either way."""
        hamiltonian_seed, sweep_seed, redraw_seed = random.split(seed, 3)
        due, clock = self.clock.every(PERIODS[spec.name])
        layer: NormalLayer = getattr(parameters, spec.name)
        log_sigma2 = parameters.sigma2.log_values
        relative_sd = layer.sigma_power(log_sigma2)
        if spec.has_study_indicators:
            relative_sd = relative_sd * parameters.delta

        block = CovarianceBlock(self.config, spec, len(relative_sd))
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
                due & clock.adapting,
                lambda: hamiltonian.learn(clock, position, of_block, information),
                lambda: hamiltonian,
            )
        if spec.has_indicator:
            point, conditional = redraw_correlation(redraw_seed, target, point, conditional, log_likelihood, due)

        prior_sd = target.prior_sd(point.layer)
        state = Sweep(
            point.layer, point.xi, parameters.delta, prior_sd, conditional.covariance, conditional.log_bayes_factor
        )
        sweep = StudySweep(self.config, spec, point.correlation, evidence, log_sigma2)
        state, sweep_tuning, of_sweep = lax.cond(
            due,
            lambda: sweep.run(sweep_seed, state, tuning.sweep, clock),
            lambda: (state, tuning.sweep, SweepAcceptance(last.power, last.scale)),
        )
        acceptance = LayerAcceptance(covariance=of_block, power=of_sweep.power, scale=of_sweep.scale)
        return state, LayerTuning(hamiltonian, sweep_tuning, jnp.stack(acceptance)), acceptance.recorded(block)

    def _update_variances(
        self, seed: Seed, parameters: Parameters, adaptation: Adaptation
    ) -> tuple[Parameters, Adaptation, Acceptance]:
        acceptance: Acceptance = {}
        moves = ((self.config.sigma2, variances.update_sigma2), (self.config.phi, variances.update_phi))
        for index, (spec, update_cells) in enumerate(moves):
            cells_seed, moments_seed = random.split(random.fold_in(seed, index))
            layer, tuning = getattr(parameters, spec.name), getattr(adaptation, spec.name)
            cells, before = spec.cells(self.data), (layer, tuning)
            if self.config.free(spec.name):
                layer, rates = update_cells(cells_seed, parameters, self.data, tuning, self.config, self.clock)
                acceptance[spec.name] = mean_where_used(cells, rates.cells)
                if self.config.free(spec.mean) or self.config.free(spec.variance):
                    acceptance[f"{spec.mean}_and_{spec.variance}"] = mean_where_used(cells, rates.moments)
                    tuning = variances.learn(tuning, self.clock, layer, rates.moments)
            layer = variances.update_moments(moments_seed, layer, cells, spec, self.config)
            layer, tuning = where_used(cells, (layer, tuning), before)
            parameters = parameters.with_layer(spec.name, layer)
            adaptation = adaptation._replace(**{spec.name: tuning})
        return parameters, adaptation, acceptance


def draw_shift(
    seed: Seed, parameters: Parameters, state: Sweep, evidence: DataTerms, config: KernelConfig
) -> Parameters:
    """Δ and, in the shared model, δ. The per-study sweep has drawn its δ already."""
    delta_seed, Delta_seed = random.split(seed)
    conditional, delta = state.conditional(evidence), state.delta
    if config.shared:
        probability = jax.nn.sigmoid(conditional.log_bayes_factor + like(state.prior_sd, logit(state.xi)))
        delta = lax.optimization_barrier((random.uniform_like(delta_seed, probability) < probability)[None])
        conditional = conditional._replace(
            mean=delta * conditional.mean,
            covariance=jnp.where(
                delta, conditional.covariance, like(state.prior_sd, state.layer.correlation[:, :, None])
            ),
        )
    values = lax.optimization_barrier(state.layer.sd(parameters.sigma2.log_values) * conditional.draw(Delta_seed))
    return parameters._replace(Delta=state.layer._replace(values=values), delta=delta, xi=state.xi)

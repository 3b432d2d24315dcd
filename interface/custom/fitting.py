"""Carry out the plan of a fit with a user's model."""

import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from crossde.custom import draws
from crossde.custom.planning import CustomPlan, faults_explained
from crossde.custom.posterior import GROUP, CustomModel, Groups, in_data_units, mixtures_in, observed_and_replicated
from crossde.errors import InputError
from crossde.genes import model_check
from crossde.genes.assembly import Fitted, OfStudies, assembled, gene_columns
from crossde.genes.hyperparameters import summary_table
from crossde.genes.results import Results
from crossde.inference.compilation import Placement
from crossde.inference.cores import thread_pool
from crossde.inference.custom.density import Density
from crossde.inference.custom.genes import at_the_mode, summarise
from crossde.inference.custom.mode import find_mode
from crossde.inference.diagnostics import MAX_GENE_R_HAT
from crossde.inference.xde.gene_summary import s_values
from crossde.output.progress import ProgressBar, progress_bar
from crossde.runs.store.sampler_state import SamplerState
from crossde.settings.definition import Settings, thresholds
from crossde.studies.model_data import as_model_data, effects_group


def fit_custom(plan: CustomPlan, progress: bool) -> tuple[Results, SamplerState]:
    began, device, source = time.monotonic(), plan.placement.devices[0], plan.source
    with jax.enable_x64(True), thread_pool(1) as aside, progress_bar(progress) as bar:
        of_studies = aside.submit(OfStudies.answering, plan)
        if isinstance(source, Results):
            groups, permuted = source.groups, source.permuted_calls
        else:
            with faults_explained(source.model):
                groups = _inferred(source, plan.settings, bar)
                permuted = tuple(_listed_when_shuffled(plan, source, bar))
        fitted = _summarised(plan, groups)._replace(
            seconds=time.monotonic() - began, permuted_calls=permuted, device=Placement((device,), "threads").describe()
        )
        return assembled(plan, of_studies.result(), fitted), SamplerState(None, None, (), Path())


def _inferred(density: Density, settings: Settings, bar: ProgressBar) -> Groups:
    generator = np.random.default_rng(settings.seed)
    mode = find_mode(density, generator)
    if settings.quick:
        return draws.about_the_mode(density, mode, generator)
    return draws.sampled(density, mode, settings, generator, bar)


def _listed_when_shuffled(plan: CustomPlan, density: Density, bar: ProgressBar) -> Iterator[int]:
    """How many genes the model's own s-value lists, when all are wrong. Its mode is enough for a count."""
    settings = plan.settings
    for number, (aligned, generator) in enumerate(plan.shuffles()):
        bar.show("Shuffling the labels", number, settings.permutations)
        shuffled = Density(density.model, as_model_data(aligned), density.platform, dict(density.programs))
        yield int(np.sum(s_values(at_the_mode(shuffled, thresholds(settings), generator).lfsr) < settings.alpha))


def _summarised(plan: CustomPlan, groups: Groups) -> Fitted:
    settings, effects, stored = plan.settings, effects_group(plan.aligned), groups[GROUP]
    generator = np.random.default_rng([settings.seed, 1])
    with mixtures_in(groups | {"effects": effects}) as mixtures:
        replicates = mixtures.replicates(generator, model_check.replicate_count(*effects["se"].shape))
        check = model_check.checked(*observed_and_replicated(mixtures, replicates), list(plan.aligned.named))
        if settings.quick:
            at_mode = {name: stored[f"{name}_at_mode"].values[None, None] for name in ("weights", "covariances")}
            mixtures = mixtures._replace(**at_mode)
        genes, r_hat = summarise(mixtures, thresholds(settings), generator)
    if not np.isfinite(genes.effect + genes.effect_sd + genes.lfsr).all():
        raise InputError(f"The model {stored.attrs['model']} gave effects that are not finite. Narrow its priors.")
    unit, diagnoses = in_data_units(effects), draws.diagnosed(groups["posterior"])
    columns = gene_columns(genes._replace(diff=unit * genes.diff, diff_sd=unit * genes.diff_sd), r_hat)
    del columns["bes_S"]  # a statistic of R's XDE
    if settings.quick:
        converged = bool(stored.attrs["mode_is_reached"])
    else:
        is_sound = draws.has_mixed(diagnoses) and not draws.is_divergent(groups["sample_stats"])
        converged = is_sound and bool(np.all(r_hat <= MAX_GENE_R_HAT))
    return Fitted(
        CustomModel(stored.attrs["model"], settings.quick),
        columns,
        summary_table(groups["posterior"], diagnoses),
        groups | {model_check.GROUP: check},
        converged,
        0 if settings.quick else groups["posterior"].sizes["draw"],
        0.0,
    )

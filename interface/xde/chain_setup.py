"""The plan of a full fit: its kernel, and each chain's start, by method, from an earlier run or from the user."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from crossde.errors import InputError, some
from crossde.inference.xde.config import GENE_PARAMETERS, PARAMETERS, padded, padded_size
from crossde.inference.xde.driver import Driver, Run
from crossde.inference.xde.gene_summary import GeneSummary
from crossde.inference.xde.parameters import Sites, empirical_start, prior_start, with_unused_fixed
from crossde.inference.xde.quick.approximation import LEAST_GENES, Approximation, approximate
from crossde.models.priors import LOG_TAU2_BOUND
from crossde.output.replacing import settle
from crossde.runs.fit import Fit, last_states, require_xde_start
from crossde.runs.plan import Plan, aligned_for_fit
from crossde.runs.store.checkpoints import Checkpoint
from crossde.runs.store.earlier_states import EarlierStates
from crossde.runs.store.run_folder import START_FILE, RunFolder
from crossde.runs.store.stored_data import as_stored
from crossde.settings.definition import Settings, gene_chains, kernel_config, thresholds, with_defaults_filled
from crossde.settings.parsing import START_METHODS
from crossde.studies import origins
from crossde.studies.alignment import Aligned
from crossde.studies.audit.auditing import audit
from crossde.studies.study import AnyStudy
from crossde.xde import devices
from crossde.xde.compile_cache import TracedPrograms


def chain_starts(
    aligned: Aligned, settings: Settings, earlier: EarlierStates | None, quick: Approximation | None = None
) -> tuple[list[np.uint64], list[Sites]]:
    """A seed and a start for each chain. Those of a chain do not depend on the number of chains."""
    config = kernel_config(settings).for_data(aligned.statistics)
    seeds, starts = [], list[Sites]()
    for chain, sequence in enumerate(np.random.SeedSequence(settings.seed).spawn(settings.chains)):
        generator = np.random.default_rng(sequence)
        seeds.append(generator.integers(2**64, dtype=np.uint64))
        if earlier is not None:
            sites = earlier.of_chain(chain, aligned, settings.model)
        elif quick is not None and settings.start == "empirical":
            sites = quick.start(generator)
        else:
            method = prior_start if settings.start == "prior" else empirical_start
            sites = method(generator, aligned.statistics, config)
        sites = with_unused_fixed(sites, aligned.statistics)
        for name, value in settings.start_values.items():
            sites[name] = _shaped(name, value, sites[name].shape, aligned)
        if starts:  # chains frozen at different values would sample different posteriors
            sites |= {name: starts[0][name] for name in PARAMETERS if not config.free(name)}
        starts.append({name: _supported(name, np.asarray(sites[name], float), settings) for name in PARAMETERS})
    for spec in (config.nu, config.Delta):
        if not config.free(spec.name) and not starts[0][spec.name].any():
            moving = [name for name in (spec.power, spec.variance, spec.correlation, spec.tau2) if config.free(name)]
            if moving:
                raise InputError(
                    f"{spec.name} is frozen at 0, which leaves {some(moving)} without a proper posterior. "
                    "Freeze them too."
                )
    return seeds, starts


def _shaped(name: str, value: Any, shape: tuple[int, ...], aligned: Aligned) -> np.ndarray:
    """A start value in its parameter's shape.

    One number fills the whole shape. Gene-level rows are by gene id, or else in the order of the files.
    """
    by_gene = name in GENE_PARAMETERS
    if isinstance(value, Mapping):
        keys = aligned.genes_as_read if by_gene else aligned.studies["study"]
        if lacking := [key for key in keys if key not in value]:
            raise InputError(f"The start of {name} lacks {some(lacking)}. Give a value for each.")
        value = [value[key] for key in keys]
    try:
        array = np.asarray(value)
        numeric = array.dtype.kind in "biuf"
    except ValueError:
        numeric = False
    if not numeric:
        raise InputError(f"The start of {name} must be numbers, in rows of equal length.")
    studies = aligned.statistics.n_studies
    if array.ndim == 0:
        return np.full(shape, array, float)
    if name in ("r", "rho") and array.shape == (studies, studies):
        if not (np.allclose(array, array.T) and np.allclose(np.diag(array), 1)):
            raise InputError(f"The start of {name} must be symmetric, with 1 on its diagonal.")
        array = array[np.triu_indices(studies, 1)]
    if array.ndim == 1 and array.size == np.prod(shape):  # R's flat vectors run through studies within genes
        array = array.reshape(shape)
    if name in ("xi", "delta") and array.size == studies * np.prod(shape) and len(shape) == by_gene:
        repeats = array.reshape(*shape, studies)  # R repeats the shared model's value for each study
        array = repeats[..., 0] if (repeats == repeats[..., :1]).all() else array
    if array.shape != shape:
        axes = (
            "pair of studies" if name in ("r", "rho") else " and ".join(["gene", "study"][not by_gene :][: len(shape)])
        )
        wanted = f"shape {shape}, a value per {axes}" if shape else "one number"
        raise InputError(f"The start of {name} has shape {array.shape}, but needs {wanted}.")
    return array[aligned.genes_as_read.get_indexer(aligned.genes)] if by_gene else array


def _supported(name: str, value: np.ndarray, settings: Settings) -> np.ndarray:
    priors = settings.hyperparameters

    def require(holds: np.ndarray | bool, wanted: str) -> None:
        if not np.all(holds):
            found = value[~holds][0] if np.ndim(holds) else value.tolist()
            raise InputError(f"The start of {name} must be {wanted}, but has {found}.")

    require(np.isfinite(value), "finite")
    if name in ("a", "b"):
        require((value >= 0) & (value <= 1), "between 0 and 1")
        for spike, mass in enumerate(getattr(priors, name)[:2]):
            require((value != spike) | (mass > 0), f"other than {spike}, since p{spike}_{name} is 0")
    elif name == "xi":
        require((value > 0) & (value < 1), "above 0 and below 1")
    elif name == "delta":
        require((value == 0) | (value == 1), "0 or 1")
    elif name in ("r", "rho"):
        matrix = np.eye(round((1 + np.sqrt(1 + 8 * len(value))) / 2))
        matrix[np.triu_indices(len(matrix), 1)] = value
        require(np.linalg.eigvalsh(matrix, "U")[0] > 1e-10, "a positive definite correlation matrix")
    elif name not in ("nu", "Delta"):
        require(value > 0, "above 0")
    if name == "c2":
        require(value < priors.c2max, f"below c2max, which is {priors.c2max:g}")
    if name.startswith("tau2"):
        require(abs(np.log(value).sum()) < 0.01, "numbers whose product is 1")
        require(np.abs(np.log(value)) < LOG_TAU2_BOUND, f"between exp(-{LOG_TAU2_BOUND:g}) and exp({LOG_TAU2_BOUND:g})")
        return value / np.exp(np.log(value).mean())  # printed values multiply to 1 only up to their rounding
    return value


LEAST_EIGENVALUE_IN_SINGLE = 1e-3  # of r and ρ; there rounding errs by about 10⁻⁴ per gene
_LEAST_GENES_IN_SINGLE = 2000  # with fewer there is little to gain, and the correlations can roam far from their mode
# A start without factors takes longer, but allows a short warm-up and single precision, which saves far more.
_MOST_FREE_STUDIES = 20
_WARMUP_FROM_QUICK = 150


@dataclass(frozen=True)
class SamplingPlan(Plan):
    earlier: EarlierStates | None
    driver: Driver
    run: Run
    resumed: bool
    origins: list[str | None] | None  # for the checkpoint
    quick: GeneSummary | None  # of the quick fit, if one was made

    def on_its_device(self) -> AbstractContextManager[Any]:
        return self.driver.placement.as_default()

    @property
    def method(self) -> str:
        settings, where = self.settings, self.driver.placement.describe()
        length = (
            f"{settings.draws:,} draws each"
            if settings.draws
            else f"until converged or {settings.max_draws:,} draws each"
        )
        on = f"{where['devices']} × {where['kind']}" if where["devices"] > 1 else where["kind"]
        return f"Model {settings.model}, {settings.moves} moves, chains: {settings.chains}, {length}, on {on}."


def plan_sampling(
    studies: Sequence[AnyStudy],
    settings: Settings,
    earlier_fit: Fit | None,
    folder: RunFolder | None,
    resume: bool,
    device: str,
    shard_genes: bool,
    warn: Callable[[str], None],
) -> SamplingPlan:
    """``warn`` is told at once if the fit will be long, since even the plan of such a fit takes a while."""
    placement = devices.choose_placement(device, shard_genes)
    resumed = folder.latest if folder and resume else None
    checkpoint = Checkpoint.read(resumed.checkpoint) if resumed and resumed.checkpoint.exists() else None
    start, earlier = earlier_fit or settings.start, None
    if start not in START_METHODS:
        # A resumed run has its own copy; the earlier run may have moved or gone on since.
        with placement.as_default():
            earlier = _earlier_states(str(resumed.start) if resumed and resumed.start.exists() else start)
        settings = settings.replace(start=START_FILE)

    aligned = aligned_for_fit(studies, settings)
    if placement.layout == "threads":
        shape = len(aligned.genes), len(aligned.named)
        seconds = expected_seconds(settings, *shape, placement.workers, checkpoint.iteration if checkpoint else 0)
        if warning := long_fit_warning(seconds, *shape):
            warn(warning)
    is_usual = settings.moves == "fast" and kernel_config(settings).free(*PARAMETERS)
    quick = _quick_fit(aligned, settings) if is_usual and not checkpoint else None
    settings = _with_choices_made(settings, quick, checkpoint)
    size = aligned.statistics.n_genes
    sources: list[str | None] | None = origins.digests(aligned.as_given.values())
    if folder and checkpoint:
        stored = None if checkpoint.beginning.has_data_of(aligned) else as_stored(aligned, settings, checkpoint)
        checkpoint.beginning.require_same_run(None if stored else aligned, settings, folder.path)
        aligned, sources = stored or aligned, checkpoint.origins if stored else sources
        aligned, size = replace(aligned, statistics=checkpoint.statistics), checkpoint.padded_size
    elif is_usual and not gene_chains(settings) and not settings.logs:
        size = padded_size(size)
    driver = Driver(
        kernel_config(settings).for_data(aligned.statistics),
        padded(aligned.statistics, size),
        thresholds(settings),
        settings.warmup or 0,
        settings.thin,
        gene_chains(settings),
        placement,
        TracedPrograms.if_caching(),
    )
    with placement.as_default():
        run = driver.start(*chain_starts(aligned, settings, earlier, quick))
    if folder and checkpoint:
        run = checkpoint.restore(run)
        if run.n_draws > (limit := settings.draws or settings.max_draws or 0):
            raise InputError(
                f"{folder.path} already has {run.n_draws:,} draws per chain, more than the {limit:,} asked for. "
                f"Raise {'draws' if settings.draws else 'max_draws'}."
            )
    devices.require_agreement(repr((settings.to_dict(), list(aligned.genes), run.iteration)).encode())
    is_resumed, first_answer = checkpoint is not None, quick.genes if quick else None
    return SamplingPlan(
        aligned, audit(aligned), settings, folder, earlier, driver, run, is_resumed, sources, first_answer
    )


def _quick_fit(aligned: Aligned, settings: Settings) -> Approximation | None:
    if aligned.statistics.n_genes < LEAST_GENES:
        return None
    quick = approximate(aligned.statistics, kernel_config(settings), thresholds(settings), most_free=_MOST_FREE_STUDIES)
    return quick if quick.is_reached else None


def _with_choices_made(settings: Settings, quick: Approximation | None, checkpoint: Checkpoint | None) -> Settings:
    """The warm-up and the precision, where they were left open. A run that goes on keeps those that it had."""
    warmup, precision = None, "double"
    if checkpoint:
        warmup, precision = checkpoint.settings.warmup, checkpoint.settings.precision
    elif quick and not quick.factors:  # factors start the chains further off, and can hide a nearly singular r
        warmup = _WARMUP_FROM_QUICK if settings.start == "empirical" and not settings.start_values else None
        point = quick.coordinates.point(quick.mode.vector)
        least = min(np.linalg.eigvalsh(layer.correlation)[0] for layer in (point.Delta, point.nu) if layer)
        if least > 2 * LEAST_EIGENVALUE_IN_SINGLE and len(quick.genes.effect) >= _LEAST_GENES_IN_SINGLE:
            precision = "single"
    chosen = settings.replace(
        warmup=warmup if settings.warmup is None else settings.warmup,
        precision=precision if settings.precision == "auto" else settings.precision,
    )
    return with_defaults_filled(chosen)


def _earlier_states(start: "str | Fit") -> EarlierStates:
    if isinstance(start, Fit):
        return last_states(start)
    if Path(start).is_file():
        return EarlierStates.read(Path(start))
    settle(Path(start))
    folder = RunFolder(Path(start))
    folder = folder if folder.record.exists() else folder.latest
    if folder.checkpoint.exists():
        return Checkpoint.read(folder.checkpoint).last_states()
    if folder.settings.exists():
        require_xde_start(settings := Settings.from_toml(folder.settings))
        if settings.quick and folder.start.exists():
            return EarlierStates.read(folder.start)
    raise InputError(
        f"start must be 'empirical', 'prior' or the folder of an earlier run, but {start!r} is none of them."
    )


# Fitted to the timings and lengths of benchmarks/xde.py. It is meant to be right within a factor of about three.
_SECONDS_PER_GENE, _OF_STUDIES = 1.5e-6, 5  # of an iteration, on one core
_CUBIC_FROM = 20  # studies; with fewer, the cost grows with their square
_USUAL_DRAWS, _DRAWS_PER_STUDY = 1000, {"shared": 75, "per-study": 400}
_LONG_SECONDS = 3600


def expected_seconds(settings: Settings, genes: int, studies: int, cores: int, done: int = 0) -> float:
    """The time that the chains need on a CPU, beyond the ``done`` iterations of a run that is resumed."""
    settings = with_defaults_filled(settings)
    assert settings.warmup is not None and settings.max_draws is not None
    needed = max(_USUAL_DRAWS, _DRAWS_PER_STUDY[settings.model] * studies) if settings.moves == "fast" else math.inf
    iterations = settings.warmup + settings.thin * (settings.draws or min(needed, settings.max_draws))
    each = _SECONDS_PER_GENE * genes * max(1, studies / _OF_STUDIES) ** 2 * max(1, studies / _CUBIC_FROM)
    return max(iterations - done, 0) * each * math.ceil(settings.chains / cores)


def long_fit_warning(seconds: float, genes: int, studies: int) -> str | None:
    if seconds < _LONG_SECONDS:
        return None
    hours = max(2, round(seconds / 3600))
    length = f"{hours} hours" if hours < 48 else f"{round(hours / 24):,} days"
    return (
        f"A full fit of {genes:,} genes in {studies} studies is likely to take hours or more: roughly {length} on this "
        "machine. --quick (quick=True in Python) lists nearly the same genes in seconds or minutes."
    )

"""The start of each chain: by method, from an earlier run, or from the user's checked values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crossde.errors import InputError, some
from crossde.inference.xde.names import GENE_PARAMETERS, PARAMETERS
from crossde.inference.xde.quick.approximation import Approximation
from crossde.inference.xde.starts import Sites, empirical_start, prior_start, with_unused_fixed
from crossde.models.priors import LOG_TAU2_BOUND
from crossde.studies.alignment import Aligned
from crossde.xde.settings import Settings, kernel_config
from crossde.xde.store.earlier_states import EarlierStates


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

"""Everything that controls a fit, in one immutable object."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from crossde.errors import InputError
from crossde.inference.xde.config import (
    HYPERPARAMETERS,
    PARAMETERS,
    KernelConfig,
    Tuning,
    Updates,
    documented_fallbacks,
    move_name,
)
from crossde.inference.xde.gene_summary import Thresholds
from crossde.models.priors import Priors
from crossde.settings.parsing import (
    CUSTOM,
    GENE_CHAINS,
    SECTIONS,
    START_METHODS,
    checked_value,
    frozen,
    named_start_values,
    read_values,
    setting_named,
    settings_text,
    thawed,
    updated_section,
)

_DEFAULT_WARMUP = {"fast": 400, "documented": 5_000}
_DEFAULT_MAX_DRAWS = {"fast": 20_000, "documented": 50_000}
_OF_XDE_CHAINS = ("moves", "precision", "thin", "start", "start_values", "keep", "logs", "tuning", "updates")
_OF_CHAINS = ("chains", "warmup", "draws", "max_draws", *_OF_XDE_CHAINS)
OF_XDE = ("hyperparameters", *_OF_XDE_CHAINS)
_GIBBS_MOVES = ("nu", "Delta", "c2", "gamma2", "delta", "xi")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a fit. ``crossde.fit`` takes each as a keyword too, and ``crossde config`` prints them as TOML.

    Parameters
    ----------
    model : {"shared", "per-study", "custom"}
        Whether a gene differs in all studies or none, or has an indicator δ in each. A run has "custom" if
        ``crossde.fit`` was given a function.
    quick : bool
        An approximation in seconds, in place of the chains.
    moves : {"fast", "documented"}
        The sampler: moves that tune themselves, or the 17 of R's XDE. Both have the same posterior.
    precision : {"auto", "double", "single"}
        Of the arrays over genes. Single is faster, and "auto" takes it for many genes where it is safe.
    chains : int
        Convergence can be judged only with two or more.
    warmup : int, optional
        Iterations discarded from each chain. Unset: 150 from a quick fit, else 400, or 5,000 for the documented moves.
    draws : int, optional
        Draws kept per chain. Unset: sample until converged, or until ``max_draws``.
    max_draws : int, optional
        Unset: 20,000, or 50,000 for the documented moves.
    thin : int
        Iterations per kept draw.
    seed : int
        The same seed gives the same result.
    min_studies : int
        Fit the genes that this many studies measured.
    centre : {"study", "gene", "none"}
        Subtract each study's overall mean, each gene's mean in each study, or nothing.
    hidden_factors : int or "auto"
        Remove this many unrecorded batches from each study. It can remove real signal too.
    alpha : float
        The false discovery rate at which genes are ``called``.
    min_effect : float
        Calls and tail probabilities are about a pooled effect larger than this, in sds.
    min_fold_change : float
        Both lists and ``prob_general`` are about changes of more than so many fold, up or down, such as 1.5.
    by : str
        A column of the sheet of studies, or that of ``split``, on which the effects may depend.
    cluster : str
        A column of the sheet of studies. Those with equal values in it share samples, donors or a baseline.
    n_diff, n_conc : int
        ``prob_de`` needs a difference in ``n_diff`` studies, and ``prob_concordant`` needs ``n_conc`` that agree.
    permutations : int
        Shuffle the labels this often, to see how many calls chance alone gives.
    start : str
        "empirical", "prior", or the folder of an earlier run, to start from its last state.
    keep : list of str
        The chains to store. Unless changed, the 13 hyperparameters. "nu", "Delta", "delta", "sigma2", "phi" and
        "probDelta" are per gene, and go to the disk.
    logs : bool
        Also write the kept chains as text, with the names and layout of R's logs.
    notes : str
        Free text, shown in the report.
    study_names : list of str, optional
        Unset: the studies' own.
    hyperparameters : crossde.models.Priors or dict
        The priors. A dict names the entries to change, in R's spelling (alpha.a) or ours (alpha_a).
    tuning : crossde.inference.Tuning or dict
        The step size of each documented move.
    updates : crossde.inference.Updates or dict
        How often each documented move runs. Under both move sets, 0 freezes a parameter at its start.
    start_values : dict
        Starting values by parameter, such as ``{"b": 1}``. They replace those of ``start`` in every chain.
    """

    model: str = "shared"
    quick: bool = False
    moves: str = "fast"
    precision: str = "auto"
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    max_draws: int | None = None
    thin: int = 1
    seed: int = 0
    min_studies: int = 2
    centre: str = "study"
    hidden_factors: int | str = 0
    alpha: float = 0.05
    min_effect: float = 0.0
    min_fold_change: float = 1.0
    by: str = ""
    cluster: str = ""
    n_diff: int = 1
    n_conc: int = 2
    permutations: int = 0
    start: str = "empirical"
    keep: tuple[str, ...] = HYPERPARAMETERS
    logs: bool = False
    notes: str = ""
    study_names: tuple[str, ...] | None = None
    hyperparameters: Priors = field(default_factory=Priors)
    tuning: Tuning = field(default_factory=Tuning)
    updates: Updates = field(default_factory=Updates)
    start_values: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            object.__setattr__(self, name, checked_value(name, frozen(value)))

    def __reduce__(self) -> tuple:
        return partial(Settings, **self.to_dict()), ()  # a mapping proxy cannot be copied or sent to a process

    def replace(self, **changes: Any) -> "Settings":
        """A copy with some settings changed.

        Parameters
        ----------
        **changes : any
            Any field of ``Settings``. A dict changes only the entries that it names.

        Returns
        -------
        Settings
        """
        names = [entry.name for entry in dataclasses.fields(self)]
        merged = {}
        for key, value in changes.items():
            name = setting_named(key, names)
            if name in SECTIONS and isinstance(value, Mapping):
                value = updated_section(name, value, getattr(self, name))
            elif name == "start_values" and isinstance(value, Mapping):
                value = {**self.start_values, **named_start_values(frozen(value))}
            merged[name] = value
        return dataclasses.replace(self, **merged)

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain values, such as TOML or JSON holds.

        Returns
        -------
        dict
            By field. Those that are None are left out.
        """
        return thawed(self)

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Settings":
        """Read a settings file, such as ``crossde config`` prints and every run stores.

        Parameters
        ----------
        path : path
            A TOML file. Every key is optional, and a folder in ``start`` is relative to the file.

        Returns
        -------
        Settings
        """
        path = Path(path)
        values = read_values(path)
        try:
            settings = Settings().replace(**values)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return settings if settings.start in START_METHODS else settings.replace(start=path.parent / settings.start)

    def to_toml(self) -> str:
        """The settings as a file for ``from_toml`` and ``crossde fit --config``.

        Returns
        -------
        str
            TOML, with a comment on each setting.
        """
        return settings_text(list(vars(self)), self.to_dict())


def gene_chains(settings: Settings) -> tuple[str, ...]:
    """The kept chains that have a value per gene."""
    return tuple(name for name in settings.keep if name in GENE_CHAINS)


def kernel_config(settings: Settings) -> KernelConfig:
    controls = (settings.hyperparameters, settings.tuning, settings.updates)
    try:
        return KernelConfig(
            settings.model, settings.moves, *controls, "double" if settings.precision == "auto" else settings.precision
        )
    except ValueError as error:
        raise InputError(str(error)) from None


def thresholds(settings: Settings) -> Thresholds:
    return Thresholds(settings.min_effect, settings.n_diff, settings.n_conc)


def with_defaults_filled(settings: Settings) -> Settings:
    """The settings with every default filled in. A run stores these, to stay reproducible if a default changes."""
    return settings.replace(
        warmup=_DEFAULT_WARMUP[settings.moves] if settings.warmup is None else settings.warmup,
        max_draws=settings.max_draws or _DEFAULT_MAX_DRAWS[settings.moves],
    )


def changed_among(settings: Settings, names: Iterable[str], before: Settings | None = None) -> list[str]:
    """Those that differ from their defaults, or from what they were ``before``."""
    before = before or Settings()
    return [name for name in names if getattr(settings, name) != getattr(before, name)]


def ignored_settings(settings: Settings) -> list[str]:
    """A notice for each setting that differs from its default but has no effect, or an unexpected one."""
    if settings.quick:
        changed = changed_among(settings, _OF_CHAINS)
        return [f"A quick fit runs no chains, so it ignores {', '.join(changed)}."] if changed else []
    if settings.model == CUSTOM:
        return []
    config, default = kernel_config(settings), KernelConfig()
    documented = PARAMETERS if settings.moves == "documented" else documented_fallbacks(config)
    notices = []
    if settings.moves == "fast" and (slow := [name for name in documented if config.free(name)]):
        notices.append(
            f"A frozen nu, Delta or delta cannot be integrated out, so {', '.join(slow)} use the documented "
            "moves, which mix more slowly."
        )
    for name in PARAMETERS:
        move = move_name(name)
        if config.epsilon(name) != default.epsilon(name):
            if name not in documented:
                notices.append(f"tuning.{move} is ignored: the fast moves tune themselves.")
            elif name in _GIBBS_MOVES or not config.free(name):
                notices.append(
                    f"tuning.{move} is ignored: that move {'has no step size' if config.free(name) else 'is frozen'}."
                )
        if name not in documented and config.count(name) not in (0, default.count(name)):
            notices.append(
                f"updates.{move} = {config.count(name)} is ignored: the fast moves heed only 0, which freezes."
            )
    return notices

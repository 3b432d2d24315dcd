"""Everything that controls a fit, in one immutable object."""

import dataclasses
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import InputError, nearest
from crossde.inference.xde.config import MOVE_SETS, PRECISIONS, KernelConfig, Tuning, Updates, move_name
from crossde.inference.xde.fast.iteration import documented_stand_ins
from crossde.inference.xde.parameters import GENE_PARAMETERS, HYPERPARAMETERS, PARAMETERS
from crossde.models.priors import Priors
from crossde.models.xde import MODELS

SECTIONS = {"hyperparameters": Priors, "tuning": Tuning, "updates": Updates}
GENE_CHAINS = (*GENE_PARAMETERS, "probDelta")
START_METHODS = ("empirical", "prior")

_DEFAULT_WARMUP = {"fast": 400, "documented": 5_000}
_DEFAULT_MAX_DRAWS = {"fast": 20_000, "documented": 50_000}
_LEAST = {
    "chains": 1,
    "warmup": 0,
    "draws": 1,
    "max_draws": 1,
    "thin": 1,
    "seed": 0,
    "min_studies": 1,
    "permutations": 0,
    "n_diff": 1,
    "n_conc": 1,
}
_CHOICES = {"model": MODELS, "moves": MOVE_SETS, "precision": PRECISIONS, "centre": ("study", "gene", "none")}
_GIBBS_MOVES = ("nu", "Delta", "c2", "gamma2", "delta", "xi")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a fit; docs/settings.md explains each. ``crossde config`` prints them as TOML.

    ``hyperparameters``, ``tuning`` and ``updates`` also take a mapping, in R's spelling or ours.
    """

    model: str = "shared"
    moves: str = "fast"
    precision: str = "double"
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    max_draws: int | None = None
    thin: int = 1
    seed: int = 0
    min_studies: int = 2
    centre: str = "study"
    min_effect: float = 0.0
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
            object.__setattr__(self, name, _checked(name, _plain(value)))

    def __reduce__(self) -> tuple:
        return _from_plain, (self.to_dict(),)  # a mapping proxy cannot be copied or sent to a process

    def replace(self, **changes: Any) -> "Settings":
        """A copy with these settings changed. A mapping changes only the entries that it names."""
        names = [entry.name for entry in dataclasses.fields(self)]
        merged = {}
        for key, value in changes.items():
            name = _resolve_setting(key, names)
            if name in SECTIONS and isinstance(value, Mapping):
                value = _section(name, value, getattr(self, name))
            elif name == "start_values" and isinstance(value, Mapping):
                value = {**self.start_values, **_start_values(_plain(value))}
            merged[name] = value
        return dataclasses.replace(self, **merged)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as TOML or JSON holds them. Settings that are None are left out."""
        return _thawed(self)

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Settings":
        from crossde.xde.settings_file import read_settings

        return read_settings(Path(path))

    def to_toml(self) -> str:
        from crossde.xde.settings_file import settings_text

        return settings_text(self)


def kernel_config(settings: Settings) -> KernelConfig:
    controls = (settings.hyperparameters, settings.tuning, settings.updates)
    try:
        return KernelConfig(settings.model, settings.moves, *controls, settings.precision)
    except ValueError as error:
        raise InputError(str(error)) from None


def with_defaults_filled(settings: Settings) -> Settings:
    """A run stores these, so that it stays reproducible if a default changes."""
    return settings.replace(
        warmup=_DEFAULT_WARMUP[settings.moves] if settings.warmup is None else settings.warmup,
        max_draws=settings.max_draws or _DEFAULT_MAX_DRAWS[settings.moves],
    )


def ignored_settings(settings: Settings) -> list[str]:
    """A notice for each setting that differs from its default but has no effect, or an unexpected one."""
    config, default = kernel_config(settings), KernelConfig()
    documented = PARAMETERS if settings.moves == "documented" else documented_stand_ins(config)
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


def _from_plain(values: dict[str, Any]) -> Settings:
    return Settings(**values)


def _checked(name: str, value: Any) -> Any:
    if value is None and name in ("warmup", "draws", "max_draws", "study_names"):
        return None
    if name in _LEAST:
        return _require(
            name, value, type(value) is int and _LEAST[name] <= value < 2**63, f"a whole number, {_LEAST[name]} or more"
        )
    if name in _CHOICES:
        return _require(name, value, value in _CHOICES[name], " or ".join(map(repr, _CHOICES[name])))
    if name == "min_effect":
        return float(
            _require(name, value, type(value) in (int, float) and 0 <= value < math.inf, "a number, 0 or more")
        )
    if name == "logs":
        return _require(name, value, type(value) is bool, "true or false")
    if name in ("start", "notes"):
        return _require(name, value, isinstance(value, str), "text")
    if name in ("keep", "study_names"):
        _require(
            name,
            value,
            isinstance(value, tuple) and all(isinstance(x, str) and x.strip() for x in value),
            "a list of names",
        )
        if name == "study_names":
            return value
        kept = {_resolve(key, HYPERPARAMETERS + GENE_CHAINS, "keep") for key in value}
        return tuple(chain for chain in HYPERPARAMETERS + GENE_CHAINS if chain in kept)
    if name in SECTIONS and isinstance(value, SECTIONS[name]):
        return value
    _require(name, value, isinstance(value, Mapping), "a table of names and values")
    return _section(name, value, SECTIONS[name]()) if name in SECTIONS else MappingProxyType(_start_values(value))


def _require(name: str, value: Any, holds: bool, wanted: str) -> Any:
    if not holds:
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
    return value


def _section(section: str, values: Mapping[str, Any], base: Any) -> Any:
    fields = {name.rstrip("_"): name for name in vars(base)}
    changes = _renamed(values, fields, section)
    try:
        return dataclasses.replace(base, **{fields[name]: _plain(value) for name, value in changes.items()})
    except ValueError as error:
        raise InputError(str(error)) from None


def _start_values(values: Mapping[str, Any]) -> dict[str, Any]:
    if "DDelta" in values:  # R's list, in which Delta is the indicator
        values = {"delta" if name == "Delta" else name: value for name, value in values.items()}
    return _renamed(values, PARAMETERS, "start_values")


def _renamed(values: Mapping[str, Any], valid: Iterable[str], where: str) -> dict[str, Any]:
    renamed = {}
    for key, value in values.items():
        name = _resolve(key, valid, where)
        if name in renamed:
            raise InputError(f"{where} sets {name} twice, the second time as {key!r}. Remove one.")
        renamed[name] = value
    return renamed


def _resolve(key: str, valid: Iterable[str], where: str) -> str:
    """Letter case, dots and underscores do not matter, except between Delta and delta."""
    valid = list(valid)
    spelt = {"DDelta": "Delta"}.get(key, str(key))
    matches = [name for name in valid if name == spelt] or [name for name in valid if _bare(name) == _bare(spelt)]
    if len(matches) != 1:
        raise InputError(f"{where} has no {key!r}. Did you mean {nearest(spelt, valid)!r}?")
    return matches[0]


def _resolve_setting(key: str, names: list[str]) -> str:
    spelt = {"center": "centre", "firstmcmc": "start_values"}.get(_bare(key), key)
    if _bare(spelt) in map(_bare, names):
        return _resolve(spelt, names, "Settings")
    r_names = {"iterations": "draws", "burnin": "warmup", "output": "keep", "one.delta": "model"}
    in_sections = {
        name.rstrip("_"): f"{section}.{name.rstrip('_')}"
        for section, kind in reversed(SECTIONS.items())
        for name in vars(kind())
    }
    suggestions = in_sections | r_names | {name: name for name in names}
    raise InputError(f"There is no setting {key!r}. Did you mean {suggestions[nearest(key, suggestions)]!r}?")


def _bare(name: str) -> str:
    return re.sub(r"[._\- ]", "", name).lower()


def _plain(value: Any) -> Any:
    """Immutable built-in values. A table indexed by gene becomes a mapping from gene to row."""
    if isinstance(value, pd.DataFrame | pd.Series):
        value = dict(zip(value.index.astype(str), value.to_numpy(), strict=True))
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return MappingProxyType({key: _plain(entry) for key, entry in value.items()})
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _thawed(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        value = {name.rstrip("_"): entry for name, entry in vars(value).items() if entry is not None}
    if isinstance(value, Mapping):
        return {key: _thawed(entry) for key, entry in value.items()}
    return [_thawed(entry) for entry in value] if isinstance(value, tuple) else value

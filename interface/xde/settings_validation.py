"""Checking one setting's value, and finding the setting that a key means."""

import dataclasses
import math
import os
import re
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import InputError, nearest
from crossde.inference.xde.config import MOVE_SETS, PRECISIONS, Tuning, Updates
from crossde.inference.xde.names import GENE_PARAMETERS, HYPERPARAMETERS, PARAMETERS
from crossde.models.priors import MODELS, Priors

SECTIONS = {"hyperparameters": Priors, "tuning": Tuning, "updates": Updates}
GENE_CHAINS = (*GENE_PARAMETERS, "probDelta")
START_METHODS = ("empirical", "prior")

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
_CHOICES = {
    "model": MODELS,
    "moves": MOVE_SETS,
    "precision": ("auto", *PRECISIONS),
    "centre": ("study", "gene", "none"),
}


def checked_value(name: str, value: Any) -> Any:
    if value is None and name in ("warmup", "draws", "max_draws", "study_names"):
        return None
    if name in _LEAST:
        return _require(
            name, value, type(value) is int and _LEAST[name] <= value < 2**63, f"a whole number, {_LEAST[name]} or more"
        )
    if name in _CHOICES:
        return _require(name, value, value in _CHOICES[name], " or ".join(map(repr, _CHOICES[name])))
    if name == "hidden_factors":
        value = int(value) if isinstance(value, str) and value.isdecimal() else value
        return _require(name, value, value == "auto" or (type(value) is int and value >= 0), "a whole number or 'auto'")
    if name == "min_effect":
        return float(
            _require(name, value, type(value) in (int, float) and 0 <= value < math.inf, "a number, 0 or more")
        )
    if name == "alpha":
        return _require(name, value, type(value) is float and 0 < value < 1, "a rate between 0 and 1, such as 0.05")
    if name in ("logs", "quick"):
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
    return (
        updated_section(name, value, SECTIONS[name]())
        if name in SECTIONS
        else MappingProxyType(named_start_values(value))
    )


def _require(name: str, value: Any, holds: bool, wanted: str) -> Any:
    if not holds:
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
    return value


def updated_section(section: str, values: Mapping[str, Any], base: Any) -> Any:
    fields = {name.rstrip("_"): name for name in vars(base)}
    changes = _renamed(values, fields, section)
    try:
        return dataclasses.replace(base, **{fields[name]: frozen(value) for name, value in changes.items()})
    except ValueError as error:
        raise InputError(str(error)) from None


def named_start_values(values: Mapping[str, Any]) -> dict[str, Any]:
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
    """The valid name that a key means.

    Letter case, dots and underscores do not matter, except between Delta and delta.
    """
    valid = list(valid)
    spelt = {"DDelta": "Delta"}.get(key, str(key))
    matches = [name for name in valid if name == spelt] or [name for name in valid if _bare(name) == _bare(spelt)]
    if len(matches) != 1:
        raise InputError(f"{where} has no {key!r}. Did you mean {nearest(spelt, valid)!r}?")
    return matches[0]


def setting_named(key: str, names: list[str]) -> str:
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


def frozen(value: Any) -> Any:
    """Immutable built-in values. A table indexed by gene becomes a mapping from gene to row."""
    if isinstance(value, pd.DataFrame | pd.Series):
        value = dict(zip(value.index.astype(str), value.to_numpy(), strict=True))
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return MappingProxyType({key: frozen(entry) for key, entry in value.items()})
    if isinstance(value, list | tuple):
        return tuple(map(frozen, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def thawed(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        value = {name.rstrip("_"): entry for name, entry in vars(value).items() if entry is not None}
    if isinstance(value, Mapping):
        return {key: thawed(entry) for key, entry in value.items()}
    return [thawed(entry) for entry in value] if isinstance(value, tuple) else value

"""Settings as users write them: the spellings of keys, the checks of values, and the commented TOML file."""

import dataclasses
import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from crossde.errors import InputError, nearest, notify
from crossde.inference.xde.config import (
    GENE_PARAMETERS,
    HYPERPARAMETERS,
    MOVE_SETS,
    PARAMETERS,
    PRECISIONS,
    Tuning,
    Updates,
)
from crossde.models.priors import MODELS, Priors
from crossde.output.storage import require_version
from crossde.readers.files import File, Text

SECTIONS = {"hyperparameters": Priors, "tuning": Tuning, "updates": Updates}
GENE_CHAINS = (*GENE_PARAMETERS, "probDelta")
CUSTOM = "custom"  # the model of a run that was fitted with a user's function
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
    if name == "model" and value == CUSTOM:
        return value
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
    if name == "min_fold_change":
        wanted = "a fold change of 1 or more, such as 1.5, and not its logarithm"
        return float(_require(name, value, type(value) in (int, float) and 1 <= value < math.inf, wanted))
    if name == "alpha":
        return _require(name, value, type(value) is float and 0 < value < 1, "a rate between 0 and 1, such as 0.05")
    if name in ("logs", "quick"):
        return _require(name, value, type(value) is bool, "true or false")
    if name in ("start", "notes", "by", "cluster"):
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


FORMAT_VERSION = 3
_LARGEST_FILE = 10**8  # start values can have a number per gene and study
# Strings and comments are matched only so that they are passed over.
_RESPELLED = re.compile(
    r'''"""[\s\S]*?"""|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*|(?P<decimal>=[ \t]*[-−]?\d+,\d+(?=[ \t]*(?:#|$)))|[−\u00a0]''',
    re.MULTILINE,
)

_COMMENTS = {
    "model": '"shared": a gene differs in all studies or in none. "per-study": each study has its own indicator.',
    "quick": "An approximation in seconds, in place of the chains.",
    "moves": '"fast", or "documented" for the 17 moves of the XdeParameter vignette.',
    "precision": 'Of the arrays over genes: "double", the faster "single", or "auto" for single where it is safe.',
    "chains": "Convergence can be judged only with two or more.",
    "warmup": "R's burn-in, per chain. Unset: 150 from a quick fit, else 400, or 5000 for the documented moves.",
    "draws": "Draws kept per chain. Unset: sample until converged, or until max_draws.",
    "max_draws": "The cap when draws is unset. Unset: 20000, or 50000 for the documented moves.",
    "thin": "Iterations per kept draw.",
    "seed": "The same seed gives the same result.",
    "min_studies": "Fit the genes that this many studies measured.",
    "centre": 'Subtract each "study"\'s overall mean, each "gene"\'s mean in each study, or "none".',
    "hidden_factors": 'Remove this many unrecorded batches from each study, or "auto". It can remove real signal too.',
    "alpha": "The false discovery rate at which genes are called.",
    "min_effect": "The calls, q_value, prob_up and prob_down are about a pooled effect larger than this, in sds.",
    "min_fold_change": "Both lists and prob_general are about changes of more than so many fold, such as 1.5.",
    "by": "A column of the sheet of studies on which the effects may depend, such as the tissue.",
    "cluster": "A column of the sheet of studies. Those with equal values in it share samples, donors or a baseline.",
    "n_diff": "prob_de needs a difference in this many studies.",
    "n_conc": "prob_concordant needs this many studies that agree.",
    "permutations": "Shuffle the labels this often, to see how many calls chance alone gives.",
    "start": '"empirical", "prior", or the folder of an earlier run, to start from its last state.',
    "keep": "The chains to store. Gene-level ones are large: nu, Delta, delta, sigma2, phi and probDelta.",
    "logs": "Also write the kept chains as text, with the names and layout of R's logs.",
    "notes": "Free text, shown in the report.",
    "study_names": "Unset: the names of the files.",
    "hyperparameters": "As in the vignette; R's spellings, such as alpha.a, work too.",
    "nu_r": "Unset: the number of studies + 1. The same holds for nu_rho.",
    "gamma2_prior": "Unset priors are flat, as in the paper. This one is an inverse gamma (shape, scale).",
    "log_tau2_sd": "The sd of a normal prior on each log tau2.",
    "l_prior": "This and the next three are gamma (shape, rate).",
    "tuning": "The step size (epsilon) of each documented move. The fast moves tune themselves.",
    "updates": "Updates per iteration of each documented move. Under both move sets, 0 freezes a parameter\n"
    "# at its start. rAndC2 stands for r, rhoAndGamma2 for rho, tAndL for t, and thetaAndLambda for theta.",
    "start_values": "These replace the same parameters of the start. For example, b = 1 or b = [1, 1, 1].",
}
_EXAMPLES = {
    "warmup": 400,
    "draws": 1000,
    "max_draws": 20000,
    "study_names": ["first", "second"],
    "nu_r": 4,
    "nu_rho": 4,
}


def settings_text(names: list[str], values: Mapping[str, Any]) -> str:
    """The settings as TOML. One that has no value stands as a comment, with an example."""
    examples = _EXAMPLES | thawed(Priors().with_stand_ins())

    def entry(name: str, table: Mapping[str, Any]) -> str:
        comment = f"# {_COMMENTS[name]}\n" if name in _COMMENTS else ""
        return comment + (_assignment(name, table[name]) if name in table else f"# {_assignment(name, examples[name])}")

    lines = ["# Settings for crossde fit --config. Every key is optional.", f"format_version = {FORMAT_VERSION}", ""]
    lines += [entry(name, values) for name in names if name not in (*SECTIONS, "start_values")]
    for section in SECTIONS:
        lines += ["", f"# {_COMMENTS[section]}", f"[{section}]"]
        lines += [entry(name.rstrip("_"), values[section]) for name in vars(SECTIONS[section]())]
    lines += ["", f"# {_COMMENTS['start_values']}", tomli_w.dumps({"start_values": values["start_values"]})]
    return "\n".join(lines)


def _assignment(name: str, value: Any) -> str:
    def literal(value: Any) -> str:
        if isinstance(value, list):  # tomli_w would give each element a line
            return f"[{', '.join(map(literal, value))}]"
        return tomli_w.dumps({"x": value}).removeprefix("x = ").removesuffix("\n")

    return f"{name} = {literal(value)}"


def read_values(path: Path) -> dict[str, Any]:
    """The values in a settings file, not yet checked."""
    try:
        values = tomllib.loads(_toml_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. `crossde config` prints an example.") from None
    require_version(values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    for section in SECTIONS:
        if isinstance(values.get(section), dict):
            values[section] = _undotted(values[section])
    return values


def _toml_text(path: Path) -> str:
    """The file's text, with what editors and word processors do to it undone outside its quoted text."""
    file = File.at(path)
    for _ in file.chunks(_LARGEST_FILE):
        pass
    text = Text.of(file)
    for notice in text.doubts("save the file as UTF-8"):
        notify(notice)

    def plain(found: re.Match[str]) -> str:
        if found["decimal"]:
            return found[0].replace(",", ".").replace("−", "-")
        return {"−": "-", "\u00a0": " "}.get(found[0], found[0])

    return _RESPELLED.sub(plain, "".join(line.rstrip("\r\n") + "\n" for line in text.lines()))


def _undotted(table: dict[str, Any]) -> dict[str, Any]:
    """The table with dotted keys, since TOML reads R's alpha.a = 1 as a table alpha that holds a."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= {f"{key}.{inner}": entry for inner, entry in value.items()} if isinstance(value, dict) else {key: value}
    return flat

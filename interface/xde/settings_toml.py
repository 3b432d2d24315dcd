"""Settings as a commented TOML file."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from crossde.errors import InputError, notify
from crossde.models.priors import Priors
from crossde.output.storage import require_version
from crossde.readers.files import File, Text
from crossde.xde.settings_validation import SECTIONS, thawed

FORMAT_VERSION = 2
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
    for notice in text.notices:
        notify(notice.replace("name the code page with --encoding", "save the file as UTF-8"))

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

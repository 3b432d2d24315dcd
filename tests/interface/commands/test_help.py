import re
import shlex
import subprocess
import sys

import pytest
import typer

from crossde.cli import app
from crossde.output import flags as panels
from tests.helpers import command

COMMANDS = typer.main.get_command(app).commands
OF_FIT = [
    *(panels.EVERYDAY, panels.DESIGN, panels.GENE_IDS, panels.CALLS, panels.RESULT_TABLES),
    *(panels.SCALE, panels.FILES, panels.SAMPLER, panels.DEVICES),
]
PANELS = {"fit": OF_FIT, "check": OF_FIT, "fdr": [panels.EVERYDAY, panels.TESTS, panels.BAYESIAN_FDR, panels.FILES]}
PANELS["plan"] = [panels.EVERYDAY, panels.CHOSEN_GENES]
PANELS["confirm"] = [
    *PANELS["plan"][:2],
    panels.DESIGN,
    panels.GENE_IDS,
    panels.RESULT_TABLES,
    panels.SCALE,
    panels.FILES,
]


def help_of(name, monkeypatch, columns=80):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", columns)
    return re.sub(r"\x1b\[[\d;]*m", "", command(name, "--help").stdout)


@pytest.mark.parametrize("columns", [80, 120])
@pytest.mark.parametrize("name", PANELS)
def test_every_option_is_shown_whole_in_a_panel_and_the_everyday_ones_come_first(name, columns, monkeypatch):
    text = help_of(name, monkeypatch, columns)
    _, *parts = re.split(r"^[╭┌]─ (.*?) ─+[╮┐]$", text, flags=re.MULTILINE)
    shown = {
        title: re.findall(r"^│[ *]{1,4}(--[\w-]+)", body, re.MULTILINE)
        for title, body in zip(parts[::2], parts[1::2], strict=True)
    }
    assert list(shown) == ["Arguments", *PANELS[name]]
    flags = [flag.opts[0] for flag in COMMANDS[name].params if flag.param_type_name == "option"]
    assert sorted(flag for panel in shown.values() for flag in panel) == sorted([*flags, "--help"])
    assert "--out" in shown[panels.EVERYDAY] and max(map(len, shown.values())) <= 10
    assert "…" not in text and "<bool>" not in text


@pytest.mark.parametrize("name", PANELS)
def test_the_example_is_a_valid_command(name, monkeypatch):
    (example,) = re.findall(rf"^ +crossde {name} (.*)", help_of(name, monkeypatch), re.MULTILINE)
    context = COMMANDS[name].make_context(name, shlex.split(example))
    assert context.params[{"fdr": "column", "plan": "cases"}.get(name, "label")]


def test_a_mistyped_option_is_reported_in_plain_text():
    result = command("fit", "--lable", "stage")
    assert result.exit_code == 2 and re.search("^Error: No such option.*--label", result.stderr, re.MULTILINE)


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"]])
def test_help_imports_no_numerical_library(arguments):
    run = subprocess.run([sys.executable, "-X", "importtime", "-m", "crossde", *arguments], capture_output=True)
    imported = set(re.findall(r"\| +(\w+)", run.stderr.decode()))
    assert run.returncode == 0 and "typer" in imported
    assert not imported & {"jax", "numpy", "pandas", "scipy", "matplotlib"}

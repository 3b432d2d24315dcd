"""Programs written against a release must keep working. Add lines to public_interface.txt, and never remove one."""

import dataclasses
import importlib
import inspect
import re

import pytest
import typer

import crossde
from crossde.cli import app
from tests.helpers import ROOT

MODULES = [
    "",
    ".classical",
    ".datasets",
    ".discriminant",
    ".discriminant.plots",
    ".fdr",
    ".fdr.plots",
    ".inference",
    ".models",
    ".models.frequentist",
    ".plots",
]


def arguments(name, function):
    """With their places, if they can be given by position, and whether they are required."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if not parameter.name.startswith("_") and parameter.name != "self":
            position = f" at {place}" * (parameter.kind is parameter.POSITIONAL_OR_KEYWORD)
            yield f"{name}({parameter.name}{position}{'' if parameter.default is parameter.empty else ', optional'})"


def members(name, kind):
    is_result = dataclasses.is_dataclass(kind) and not hasattr(kind, "__post_init__")  # users never make one
    if is_result:
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind) if field.name[0] != "_")
    elif not issubclass(kind, Exception):
        yield from arguments(name, kind)
    for base in (base for base in kind.__mro__ if base.__module__.startswith("crossde")):
        for attribute, member in vars(base).items():
            if (
                attribute[0] != "_"
                and not attribute.startswith("set_")
                and isinstance(member, property | classmethod | type(members))
            ):
                yield f"{name}.{attribute}"
                if not isinstance(member, property):
                    yield from arguments(f"{name}.{attribute}", getattr(kind, attribute))


def offered():
    for module in (importlib.import_module(f"crossde{suffix}") for suffix in MODULES):
        for attribute in module.__all__:
            name, value = f"{module.__name__}.{attribute}", getattr(module, attribute)
            yield name
            if callable(value):
                yield from members(name, value) if inspect.isclass(value) else arguments(name, value)
    for name, subcommand in typer.main.get_command(app).commands.items():
        for parameter in subcommand.params:
            yield f"crossde {name} {parameter.opts[0]}{'' if parameter.required else ', optional'}"


def test_the_public_names_and_flags_are_those_pinned():
    pinned, found = set((ROOT / "tests" / "public_interface.txt").read_text().splitlines()), set(offered())
    # An argument that was required may become optional.
    required = {line.replace(", optional", "") for line in found}
    assert sorted(pinned - found - required) == [], "These were promised."
    assert sorted(found - pinned) == [], "Pin these, if they are meant to be public for good."


def test_the_manual_lists_every_public_name():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [name for suffix in MODULES for name in importlib.import_module(f"crossde{suffix}").__all__]
    assert [name for name in names if f"`{name}`" not in manual and f".{name}`" not in manual] == []


def explained(text):
    """The names that have an entry, as "name : type" or "first, second : type"."""
    return {name.strip("* ") for line in re.findall(r"^([\w*, ]+) :", text or "", re.M) for name in line.split(",")}


def documented_things():
    for module in (importlib.import_module(f"crossde{suffix}") for suffix in MODULES):
        for attribute in module.__all__:
            name, value = f"{module.__name__}.{attribute}", getattr(module, attribute)
            if callable(value):
                yield pytest.param(value, id=name)
            for line in members(name, value) if inspect.isclass(value) else ():
                if "(" not in line and inspect.isroutine(method := getattr(value, line.rpartition(".")[2], None)):
                    yield pytest.param(method, id=line)


@pytest.mark.parametrize("thing", list(documented_things()))
def test_help_explains_every_parameter_and_the_result(thing):
    text = inspect.getdoc(thing)
    assert text
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return
    signature = inspect.signature(thing)
    assert {name for name in signature.parameters if name[0] != "_" and name != "self"} <= explained(text)
    if not inspect.isclass(thing) and signature.return_annotation not in (None, "None"):
        assert "\nReturns\n" in text


def test_every_setting_is_a_keyword_of_fit():
    assert {field.name for field in dataclasses.fields(crossde.Settings)} <= set(
        inspect.signature(crossde.fit).parameters
    )

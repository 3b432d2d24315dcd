import ast
import dataclasses
import graphlib
import shutil
import subprocess
import sys
import zipfile

import pytest

import crossde
from tests.helpers import ROOT

PACKAGE_OF = {"interface": "crossde", "inference": "crossde/inference", "models": "crossde/models"}


def test_the_wheel_holds_every_source_file_and_nothing_else(tmp_path):
    expected = set()
    for folder, package in PACKAGE_OF.items():
        copy = shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
        expected |= {f"{package}/{file.relative_to(copy).as_posix()}" for file in copy.rglob("*") if file.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


PURE = ("collections", "dataclasses", "functools", "itertools", "math", "operator", "typing", "jax", "numpy")
MAY_IMPORT = {
    "models/*.py": (*PURE, "importlib", "sys", "types", "numpyro", "crossde.errors", "crossde.models"),
    "models/frequentist/**/*.py": (
        *PURE,
        "importlib",
        "numbers",
        "scipy",
        "crossde.errors",
        "crossde.lazy",
        "crossde.models",
    ),
    "inference/**/*.py": (
        *PURE,
        "concurrent",
        "os",
        "contextlib",
        "pathlib",  # for a container's quota of cores
        "tempfile",  # for the cache folder that ArviZ wants on import
        "threading",
        "threadpoolctl",
        "types",
        "warnings",
        "arviz",
        "numpyro",
        "scipy",
        "crossde.models",
        "crossde.errors",
        "crossde.inference",
        "crossde.lazy",
    ),
}


@pytest.mark.parametrize("files", MAY_IMPORT)
def test_lower_layers_import_only_what_the_architecture_allows(files):
    allowed = tuple(f"{name}." for name in MAY_IMPORT[files])
    for file in ROOT.glob(files):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for module in [node.module] if isinstance(node, ast.ImportFrom) else modules:
                assert f"{module}.".startswith(allowed), (file, module)
            assert not (isinstance(node, ast.Name) and node.id in ("print", "open")), file


def import_graph(sources):
    """Of every import, inside functions and under TYPE_CHECKING too. ``sources`` maps modules to their text."""
    graph = {}
    for module, text in sources.items():
        imported = set()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import, which this test cannot follow"
                parts = (f"{node.module}.{alias.name}" for alias in node.names)
                imported |= {part if part in sources else node.module for part in parts}
        graph[module] = imported & sources.keys()
    return graph


def package_sources():
    return {
        ".".join([*package.split("/"), *file.relative_to(ROOT / folder).with_suffix("").parts]).removesuffix(
            ".__init__"
        ): file.read_text(encoding="utf-8")
        for folder, package in PACKAGE_OF.items()
        for file in (ROOT / folder).rglob("*.py")
    }


def test_there_is_no_import_circle():
    graph = import_graph(package_sources())
    assert "crossde.genes.views.report" in graph["crossde.runs.fit"]
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("hidden", ["def f():\n    from p import a", "if TYPE_CHECKING:\n    from p.a import A"])
def test_a_hidden_circle_would_be_found(hidden):
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph({"p": "", "p.a": "import p.b", "p.b": hidden})).prepare()


@pytest.mark.parametrize(
    ("shared", "above"),
    [
        ("readers", ("studies", "genes", "runs", "xde", "fdr", "discriminant", "commands")),
        ("output", ("readers", "studies", "genes", "runs", "xde", "fdr", "discriminant", "commands")),
        ("genes", ("runs", "xde", "fdr", "discriminant", "commands")),
        ("studies", ("genes", "runs", "xde", "fdr", "discriminant", "commands")),
    ],
)
def test_the_shared_parts_know_no_product(shared, above):
    for module, imported in import_graph(package_sources()).items():
        if module.startswith(f"crossde.{shared}."):
            assert not [name for name in imported if name.split(".")[1:2] in ([part] for part in above)], module


def test_few_modules_lie_loose_and_only_its_own_modules_open_a_fit():
    assert len(list((ROOT / "interface").glob("*.py"))) <= 12
    private = {field.name for field in dataclasses.fields(crossde.Fit) if field.name.startswith("_")}
    touching = {
        module
        for module, text in package_sources().items()
        for node in ast.walk(ast.parse(text))
        if getattr(node, "attr" if isinstance(node, ast.Attribute) else "arg", None) in private
    }
    assert touching == {"crossde.genes.assembly", "crossde.genes.results", "crossde.runs.files", "crossde.runs.fit"}


def test_importing_is_light_and_leaves_jax_alone():
    program = """
import sys, crossde, crossde.cli
assert "jax" not in sys.modules and "pandas" not in sys.modules
for name in dir(crossde): getattr(crossde, name)
import jax
assert "arviz" not in sys.modules and not jax.config.read("jax_enable_x64")
jax.config.update("jax_num_cpu_devices", 3)  # refused once JAX has made an array
"""
    subprocess.run([sys.executable, "-c", program], check=True)

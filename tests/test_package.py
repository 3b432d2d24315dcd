import ast
import shutil
import subprocess
import sys
import zipfile

import pytest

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
    "models/*.py": (*PURE, "numpyro", "crossde.models"),
    "models/frequentist/*.py": (*PURE, "scipy", "crossde.models"),
    "inference/**/*.py": (
        *PURE,
        "concurrent",
        "os",
        "types",
        "warnings",
        "arviz",
        "numpyro",
        "scipy",
        "crossde.models",
        "crossde.inference",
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

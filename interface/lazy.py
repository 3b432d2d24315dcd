"""JAX, pandas, scikit-learn and matplotlib take seconds to import, so a package imports its names on first use."""

import ast
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any


def on_first_use(package: dict[str, Any]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """``__getattr__`` and ``__dir__`` for the package with these globals.

    Its names are those that it imports under ``if TYPE_CHECKING``, so type checkers and users see the same ones.
    """
    source = ast.parse(Path(package["__file__"]).read_text(encoding="utf-8"))
    imports = [line for block in source.body if isinstance(block, ast.If) for line in block.body]
    homes = {one.name: str(line.module) for line in imports if isinstance(line, ast.ImportFrom) for one in line.names}

    def named(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")
        is_submodule = homes[name] == package["__name__"]
        return import_module(f"{homes[name]}.{name}") if is_submodule else getattr(import_module(homes[name]), name)

    return named, lambda: sorted({*package["__all__"], *homes})

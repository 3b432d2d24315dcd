"""Keeps compiled kernels on the disk, so that a second run starts in seconds. The folder can be deleted at any time."""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jax
import numpy as np
import platformdirs

from crossde import inference, models


def use_compile_cache() -> None:
    """Turns on JAX's compile cache.

    The commands call this. It changes a setting of JAX, so in Python that choice is left to the user.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = Path(os.environ.get("CROSSDE_CACHE") or platformdirs.user_cache_dir("crossde"), "compiled")
        with suppress(OSError):  # without a cache it is only slower
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@dataclass(frozen=True)
class TracedPrograms:
    """JAX's cache spares the compiling but not the tracing, so the traced programs are kept beside it."""

    folder: Path

    @classmethod
    def if_caching(cls) -> "TracedPrograms | None":
        folder = jax.config.values["jax_compilation_cache_dir"]
        is_local = folder and jax.config.values["jax_enable_compilation_cache"] and "://" not in folder
        return cls(Path(folder, "crossde")) if is_local else None

    def get(self, description: str) -> bytes | None:
        try:
            stored = self._path(description).read_bytes()
        except OSError:
            return None
        checksum, program = stored[:32], stored[32:]
        return program if hashlib.sha256(program).digest() == checksum else None

    def put(self, description: str, program: bytes) -> None:
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            self._path(description).write_bytes(hashlib.sha256(program).digest() + program)

    def _path(self, description: str) -> Path:
        return self.folder / hashlib.sha256(_code_digest() + description.encode()).hexdigest()


@cache
def _code_digest() -> bytes:
    """A digest of the kernel's source and of JAX's version. Any change to them makes the stored programs useless."""
    digest = hashlib.sha256(f"{jax.__version__} {np.__version__}".encode())
    for package in (inference, models):
        for file in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.digest()

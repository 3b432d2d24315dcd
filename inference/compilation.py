"""Running well on a CPU: compiler options that suit the kernels, and the cores to use."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Chains already fill the cores. The barriers must survive, or XLA recomputes whole rows per element.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    # The library's reductions are up to 25 times slower than XLA's own on (study, gene) arrays.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@cache
def _options() -> dict[str, Any]:
    """Those that this JAX knows: they affect speed alone, and come and go between releases."""
    if jax.default_backend() != "cpu":
        return {}
    probe = jax.jit(lambda x: x).lower(0.0)
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            probe.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def tuned_jit(function: Callable[..., Any]) -> Any:
    return jax.jit(function, compiler_options=_options())


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

"""Compiled programs: the devices that run them, options that suit a CPU, and tracing only once."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding

from crossde.inference.cores import available_cores

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Chains already fill the cores. The barriers must survive, or XLA recomputes whole rows per element.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    # The default order is meant to run operations side by side. This one reuses arrays while they are in the cache.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # The library's reductions are up to 25 times slower than XLA's own on (study, gene) arrays.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@cache
def _cpu_options() -> dict[str, Any]:
    """The compiler's options that this JAX knows. They affect speed alone, and come and go between releases."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        probe = jax.jit(lambda x: x).lower(0.0)
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            probe.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def tuned_jit(function: Callable[..., Any], platform: str | None = None, **options: Any) -> Any:
    is_cpu = (platform or jax.default_backend()) == "cpu"
    return jax.jit(function, compiler_options=_cpu_options() if is_cpu else {}, **options)


class ProgramStore(Protocol):
    def __hash__(self) -> int: ...

    def get(self, description: str) -> bytes | None: ...

    def put(self, description: str, program: bytes) -> None: ...


class Program:
    """A function of arrays and trees of them, traced for the shapes of ``arguments`` and for one place.

    It must be compiled before it is called. Its result may hold only plain containers, which can be stored.
    ``name`` must tell it from any other function.
    """

    def __init__(
        self, function: Callable[..., Any], name: str, arguments: Any, place: Sharding, store: ProgramStore | None
    ) -> None:
        shapes, structure = jax.tree.flatten(arguments)
        device: Any = next(iter(place.device_set))
        platform = device.platform

        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        traced: Callable[..., Any] = flat
        if store is not None and len(place.device_set) == 1:
            description = f"{name} {platform} {structure} {shapes}"
            if (program := store.get(description)) is None:
                export = jax.export.export(jax.jit(flat), platforms=None if platform == "gpu" else [platform])
                program = bytes(export(*shapes).serialize())
                store.put(description, program)
            traced = jax.export.deserialize(bytearray(program)).call
        self._lowered = tuned_jit(traced, platform, in_shardings=place, out_shardings=place).lower(*shapes)
        self._compiled: Any = None

    def compile(self) -> "Program":
        if self._compiled is None:
            self._compiled, self._lowered = self._lowered.compile(), None
        return self

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*jax.tree.leaves(arguments))


@dataclass(frozen=True)
class Placement:
    """The devices of a run, and which of three layouts spreads the work over them.

    - "threads": a chain per core, which suits a CPU.
    - "chains": each device gets a share of the chains, and runs them as one batch.
    - "genes": each device, in any process, gets a share of the genes of all chains.
    """

    devices: tuple[Any, ...]
    layout: str

    @classmethod
    def on(cls, platform: str | None = None, shard_genes: bool = False) -> "Placement":
        """The placement on a platform: by default JAX's own choice, which is a GPU if there is one."""
        devices = tuple(jax.devices(platform))
        if shard_genes:
            return cls(devices, "genes")
        local = tuple(jax.local_devices(backend=platform))
        return cls(local[:1], "threads") if local[0].platform == "cpu" else cls(local, "chains")

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    def as_default(self) -> AbstractContextManager[Any]:
        """Keeps this thread's other work, such as the chains' start, on these devices too. JAX would take a GPU."""
        own = jax.process_index(self.platform)
        return jax.default_device(next(device for device in self.devices if device.process_index == own))

    @property
    def mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), ("gene",)) if self.layout == "genes" else None

    def groups(self, chains: int) -> list[tuple[Sharding, list[int]]]:
        """The chains that run together, and where."""
        if (mesh := self.mesh) is not None:
            return [(NamedSharding(mesh, PartitionSpec()), list(range(chains)))]
        if self.layout == "threads":
            return [(SingleDeviceSharding(self.devices[0]), [chain]) for chain in range(chains)]
        shares = np.array_split(np.arange(chains), min(chains, len(self.devices)))
        return [
            (SingleDeviceSharding(device), share.tolist()) for device, share in zip(self.devices, shares, strict=False)
        ]

    @property
    def workers(self) -> int:
        return available_cores() if self.layout == "threads" else len(self.devices)

    def describe(self) -> dict[str, Any]:
        processes = len({device.process_index for device in self.devices})
        kind = {"platform": self.platform, "kind": self.devices[0].device_kind}
        return kind | {"devices": len(self.devices), "processes": processes, "layout": self.layout}

"""Which device runs which chains."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding

from crossde.inference.cores import available_cores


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
